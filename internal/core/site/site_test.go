package site

import (
	"net/http"
	"net/http/httptest"
	"net/url"
	"slices"
	"strings"
	"testing"
)

func testSites(t testing.TB) *Sites {
	sites, err := NewSites("https://login.example.com", []Origin{"https://wiki.example.org"}, false)
	if err != nil {
		t.Fatal(err)
	}
	return sites
}

func TestResolve(t *testing.T) {
	sites := testSites(t)
	for given, want := range map[hostHeader]Origin{
		{"WIKI.example.org.:443", true}: "https://wiki.example.org",
		{"wiki.example.org", false}:     "https://wiki.example.org", // declared, so behind a load balancer
		{"my_app.corp:08443", true}:     "https://my_app.corp:8443",
		{"bücher.example", true}:        "https://xn--bcher-kva.example",
		{"app.localhost:80", false}:     "http://app.localhost",
		{"[0:0::1]:8080", false}:        "http://[::1]:8080",
		{"127.0.0.9", false}:            "http://127.0.0.9",
		{"-a-.ab--c.corp", true}:        "https://-a-.ab--c.corp",
		{"-bü--cher-.corp", true}:       "https://xn---b--cher--r9a.corp",
		{"faß.example", true}:           "https://xn--fa-hia.example",
		{"XN--O28H.example", true}:      "https://xn--o28h.example",
		{"intranet", true}:              "https://intranet",
		{"192.0.2.1.", true}:            "https://192.0.2.1",
		{"wiki.example.org:443", false}: "https://wiki.example.org",

		{"*.example.org", true}: "", {".", true}: "",
		{"other.example.org", false}: "", {"localhost.example.org", false}: "",
		{"", true}: "", {"a/b", true}: "", {"a@b", true}: "", {"a:99999", true}: "", {"a:b:c", true}: "",
	} {
		if got, err := sites.Resolve(given.host, given.tls); got != want || (err == nil) != (want != "") {
			t.Errorf("%v: got %q, %v; want %q", given, got, err, want)
		}
	}
}

func TestResolveFollowsTheDeclaredOrigins(t *testing.T) {
	var declared []Origin
	for _, text := range []string{
		"https://ported.example:8443", "https://twice.example:8443", "https://twice.example:9443", "https://direct.example:8443",
		"https://Dotted.example.", "https://both.example", "https://both.example.", "https://*.Bücher.example:8443",
	} {
		origin, err := ParseOriginOrWildcard(text)
		if err != nil {
			t.Fatal(err)
		}
		declared = append(declared, origin)
	}
	sites, err := NewSites("https://login.xn--bcher-kva.example:8443", declared, false)
	if err != nil || sites.Add("https://direct.example", true) != nil {
		t.Fatal(err)
	}
	for given, want := range map[hostHeader]string{
		{"ported.example", false}:      "https://ported.example:8443",
		{"PORTED.example.", true}:      "https://ported.example:8443",
		{"ported.example:9443", true}:  "https://ported.example:9443",
		{"ported.example:8080", false}: "does not have the port of https://ported.example:8443,",
		{"twice.example", false}:       "https://twice.example:8443 or https://twice.example:9443",
		{"direct.example", true}:       "https://direct.example",

		{"DOTTED.example.", false}: "https://dotted.example.",
		{"dotted.example", true}:   "https://dotted.example",
		{"BOTH.example.", true}:    "https://both.example.",
		{"BOTH.example", true}:     "https://both.example",

		{"a.xn--bcher-kva.example:8443", false}:   "https://a.xn--bcher-kva.example:8443",
		{"a.xn--bcher-kva.example", false}:        "https://a.xn--bcher-kva.example:8443",
		{"a.b.xn--bcher-kva.example:8443", false}: "would send passwords",
		{"xn--bcher-kva.example:8443", false}:     "would send passwords",
		{"*.xn--bcher-kva.example:8443", true}:    "is not a host name",
	} {
		if got, err := sites.Resolve(given.host, given.tls); err == nil && string(got) != want || err != nil && !strings.Contains(err.Error(), want) {
			t.Errorf("%v: got %q, %v; want %q", given, got, err, want)
		}
	}
	for origin, want := range map[Origin]bool{
		"https://a.xn--bcher-kva.example:8443": true, "https://a.xn--bcher-kva.example": false, "http://a.xn--bcher-kva.example:8443": false,
		"https://.xn--bcher-kva.example:8443": false, "https://axn--bcher-kva.example:8443": false, sites.Login(): false,
	} {
		if got := sites.IsApplication(origin); got != want {
			t.Errorf("%s is an application: %t, want %t", origin, got, want)
		}
	}
	for _, text := range []string{"https://*", "https://*.", "https://a.*.example", "https://a*.example", "https://*.*.example"} {
		if origin, err := ParseOriginOrWildcard(text); err == nil {
			t.Errorf("%s was read as %q", text, origin)
		}
	}
}

func FuzzTargetStaysOnConfiguredOrigins(f *testing.F) {
	for _, link := range []string{
		"/a?b#c", "https://wiki.example.org/x", "HTTPS://wiki.example.org", "//evil.example", `/\evil.example`, "/\n/evil.example",
		"https://wiki.example.org@evil.example/", `https://evil.example\@wiki.example.org/`, "https://wiki.example.org//evil.example",
		"https://wiki.example.org?@evil.example/", "https:/evil.example", "data://wiki.example.org/", " /x", "",
	} {
		f.Add(link)
	}
	sites, here := testSites(f), Origin("https://login.example.com")
	f.Fuzz(func(t *testing.T, link string) {
		target, ok := sites.ParseTarget(here, link)
		if !ok {
			return
		}
		// As a browser would read it. Escapes are hidden, since Go refuses bad ones.
		location := strings.NewReplacer(`\`, "/", "\t", "", "\n", "", "\r", "", "%", "_").Replace(target.From(here))
		u, err := (&url.URL{Scheme: "https", Host: here.Host()}).Parse(location)
		if err != nil || !sites.Knows(Origin(u.Scheme+"://"+u.Host)) {
			t.Errorf("%q leads to %v (%v)", link, u, err)
		}
	})
}

func TestTakeCookiesLeavesTheApplicationsAsTheyWere(t *testing.T) {
	header := http.Header{"Cookie": {
		`__Host-gatehouse_session=ours; a="x y";b={"c":1}; gatehouse_session_8081=other; my_gatehouse_x=1`, "gatehouse_bind=z", "flag",
	}}
	req := Request{Origin: "https://wiki.example.org"}
	req.TakeCookies(header)
	if want := []string{`a="x y";b={"c":1}; my_gatehouse_x=1`, "flag"}; !slices.Equal(header["Cookie"], want) {
		t.Errorf("the application gets %q, want %q", header["Cookie"], want)
	}
	if req.Cookie(SessionCookie) != "ours" || req.Cookie(BindCookie) != "" {
		t.Errorf("we kept %q", req.cookies)
	}
}

func TestCookieAttributes(t *testing.T) {
	for origin, want := range map[Origin]string{
		"https://wiki.example.org": "__Host-gatehouse_session=v; Path=/; HttpOnly; Secure; SameSite=Lax",
		"http://localhost:8080":    "gatehouse_session_8080=v; Path=/; HttpOnly; SameSite=Lax",
	} {
		recorder := httptest.NewRecorder()
		(&Request{Origin: origin}).SetCookie(recorder, SessionCookie, "v", 0)
		if got := recorder.Header().Get("Set-Cookie"); got != want {
			t.Errorf("%s: got %q, want %q", origin, got, want)
		}
	}
}

func FuzzNoCookieOfOursIsLeftForTheApplication(f *testing.F) {
	for _, line := range []string{
		"__Host-gatehouse_session=a; b=c", "b=c;__Host-gatehouse_session=a", " \t__Host-gatehouse_session=a ;;", `b="; gatehouse_login=a"`,
		"gatehouse_", "=;=", "__Host-gatehouse_session =a", "b=gatehouse_session=a",
	} {
		f.Add(line)
	}
	f.Fuzz(func(t *testing.T, line string) {
		sent, r := &http.Request{Header: http.Header{"Cookie": {line}}}, &http.Request{Header: http.Header{"Cookie": {line}}}
		(&Request{Origin: "https://wiki.example.org"}).TakeCookies(r.Header)
		isOurs := func(c *http.Cookie) bool {
			return strings.HasPrefix(strings.TrimPrefix(c.Name, hostPrefix), cookiePrefix)
		}
		for _, c := range sent.Cookies() {
			if left := len(r.CookiesNamed(c.Name)) > 0; left == isOurs(c) {
				t.Errorf("of %q the application gets %q", line, r.Header["Cookie"])
			}
		}
	})
}

func FuzzAHostResolvesToOneSpelling(f *testing.F) {
	for _, host := range []string{"WIKI.example.org.:443", "[::1]:80", "[::ffff:1.2.3.4]", "bücher.example", "a@b", "a:", "[a]", "a\r\nb", "[fe80::1%x]"} {
		f.Add(host)
	}
	sites := testSites(f)
	f.Fuzz(func(t *testing.T, host string) {
		origin, err := sites.Resolve(host, true)
		if err != nil {
			return
		}
		if u, err := url.Parse(string(origin)); err != nil || "https://"+u.Host != string(origin) || strings.ToLower(u.Host) != u.Host || u.Port() != origin.Port() {
			t.Errorf("%q resolves to %q (%v)", host, origin, err)
		}
	})
}
