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

		{"other.example.org", false}: "", {"localhost.example.org", false}: "",
		{"", true}: "", {"a/b", true}: "", {"a@b", true}: "", {"a:99999", true}: "", {"a:b:c", true}: "",
	} {
		if got, err := sites.Resolve(given.host, given.tls); got != want || (err == nil) != (want != "") {
			t.Errorf("%v: got %q, %v; want %q", given, got, err, want)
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
	visit := Visit{Origin: "https://wiki.example.org"}
	visit.TakeCookies(header)
	if want := []string{`a="x y";b={"c":1}; my_gatehouse_x=1`, "flag"}; !slices.Equal(header["Cookie"], want) {
		t.Errorf("the application gets %q, want %q", header["Cookie"], want)
	}
	if visit.Cookie(SessionCookie) != "ours" || visit.Cookie(BindCookie) != "" {
		t.Errorf("we kept %q", visit.cookies)
	}
}

func TestCookieAttributes(t *testing.T) {
	for origin, want := range map[Origin]string{
		"https://wiki.example.org": "__Host-gatehouse_session=v; Path=/; HttpOnly; Secure; SameSite=Lax",
		"http://localhost:8080":    "gatehouse_session_8080=v; Path=/; HttpOnly; SameSite=Lax",
	} {
		recorder := httptest.NewRecorder()
		(&Visit{Origin: origin}).SetCookie(recorder, SessionCookie, "v", 0)
		if got := recorder.Header().Get("Set-Cookie"); got != want {
			t.Errorf("%s: got %q, want %q", origin, got, want)
		}
	}
}
