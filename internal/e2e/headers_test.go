package e2e

import (
	"crypto/rand"
	"io"
	"maps"
	"net/http"
	"slices"
	"strings"
	"testing"
	"time"

	"golang.org/x/net/websocket"

	"github.com/gatehouse-auth/gatehouse/internal/testenv/visitor"
)

// claims are a client's attempts at an identity, in each spelling.
var claims = []string{
	"Remote-User: forged", "remote-user: forged", "Remote_User: forged", "Remote.User: forged",
	"REMOTE-GROUPS: forged", "Remote_Groups: forged", "Remote-Email: forged", "Remote-Name: forged",
}

// identityIn returns the headers that an application could take for an identity.
func identityIn(r *http.Request) string {
	var found []string
	for _, name := range slices.Sorted(maps.Keys(r.Header)) {
		if strings.HasPrefix(strings.ToLower(name), "remote") {
			found = append(found, name+"="+strings.Join(r.Header[name], "|"))
		}
	}
	return strings.Join(found, " ")
}

func TestAClientCanNeitherSupplyNorDeleteAnIdentity(t *testing.T) {
	t.Parallel()
	sites := inWiki(`protect /private/* { | public /private/pub | } | reverse_proxy $APP { | header_up X-Who "[{http.auth.user.id}]" | }`)
	s := start(t, caddyfile("backend local", sites))
	s.addUser("alice")
	cookie := s.cookieLine(s.logIn(wiki+"/private/", "alice"))
	for name, global := range map[string]string{
		"by default":                    "",
		"where Caddy lets spellings in": "servers {\nexpected_underscore_headers Remote_User Remote_Groups\nexpected_dot_headers Remote.Email\n}",
	} {
		t.Run(name, func(t *testing.T) {
			s := s.in(t)
			must(t, s.reload(caddyfile("backend local", sites, global)))
			check := func(path, identity, placeholder string, lines ...string) {
				t.Helper()
				r := s.passes("GET "+path, lines...)
				if identityIn(r) != identity || r.Header.Get("X-Who") != placeholder {
					t.Errorf("%s %q: the application got %q and %q, want %q and %q", path, lines, identityIn(r), r.Header.Get("X-Who"), identity, placeholder)
				}
			}
			s.refuses("GET /private/", claims...)
			for _, path := range []string{"/private/pub", "/elsewhere"} {
				check(path, "", "[]")
				check(path, "", "[]", claims...)
			}
			// Alice has no name, email or roles, so nothing overwrites those claims.
			check("/private/", "Remote-User=alice", "[alice]", append(claims, "Remote.Email: forged", cookie)...)
			for _, connection := range []string{"Remote-User", "keep-alive, rEMOTE-uSER", "close,\tRemote-User ,Remote-Groups"} {
				check("/private/", "Remote-User=alice", "[alice]", cookie, "Connection: keep-alive", "Connection: "+connection)
			}
		})
	}
}

func TestTheIdentityReachesTheApplicationAsPlainText(t *testing.T) {
	t.Parallel()
	s := start(t, caddyfile("backend local", inWiki(`log | protect | reverse_proxy $APP { | `+
		`header_up X-All "{http.auth.user.id};{http.auth.user.name};{http.auth.user.email};{http.auth.user.roles}" | }`)))
	s.users(password, "add", "zoe", "--name", "Zoë {env.HOME}", "--email", "zoe@example.test", "--role", "ops,staff").expect(0)
	r := s.reaches(func() { s.logIn(wiki, "zoe") })
	if got, want := identityIn(r), "Remote-Email=zoe@example.test Remote-Groups=ops,staff Remote-Name=Zoë {env.HOME} Remote-User=zoe"; got != want {
		t.Errorf("got the headers %q, want %q", got, want)
	}
	if got, want := r.Header.Get("X-All"), "zoe;Zoë {env.HOME};zoe@example.test;ops,staff"; got != want {
		t.Errorf("got the placeholders %q, want %q", got, want)
	}
	eventually(t, "the access log names the user", func() bool { return len(s.logged("http.log.access", `"user_id":"zoe"`)) > 0 })
}

func TestOurCookiesStayBehindAndTheApplicationsCredentialsPass(t *testing.T) {
	t.Parallel()
	s := start(t, caddyfile("backend local", inWiki(`protect /private/* { | public /private/pub | } | reverse_proxy $APP`)))
	s.addUser("alice")
	ours := strings.TrimPrefix(s.cookieLine(s.logIn(wiki+"/private/", "alice")), "Cookie: ")
	const theirs, authorization = `prefs={"a": "b, c"}; my_gatehouse_note=1`, "Bearer the.applications.own"
	for _, path := range []string{"/private/", "/private/pub", "/elsewhere"} {
		r := s.passes("GET "+path, "Cookie: first=1; "+ours+"; "+theirs, "Authorization: "+authorization)
		if got, want := r.Header["Cookie"], []string{"first=1; " + theirs}; !slices.Equal(got, want) || r.Header.Get("Authorization") != authorization {
			t.Errorf("%s: the application got %q, want the cookies %q and its own Authorization", path, r.Header, want)
		}
		if got := s.passes("GET "+path, "Cookie: "+ours).Header["Cookie"]; got != nil {
			t.Errorf("%s: the application got the cookies %q", path, got)
		}
	}
}

func TestAWebSocketWorksWhileLoggedIn(t *testing.T) {
	t.Parallel()
	s := start(t, caddyfile("backend local", protectedWiki))
	s.addUser("alice")
	cookie := s.cookieLine(s.logIn(wiki, "alice"))
	config, err := websocket.NewConfig(s.fill("ws://wiki.localhost:$PORT/socket"), s.fill(wiki))
	must(t, err)
	config.Header.Set("Cookie", strings.TrimPrefix(cookie, "Cookie: "))
	config.Header.Set("Remote-User", "forged")
	r := s.reaches(func() {
		conn, err := dialLoopback(t.Context(), "tcp", config.Location.Host)
		must(t, err)
		defer conn.Close()
		must(t, conn.SetDeadline(time.Now().Add(patience)))
		socket, err := websocket.NewClient(config, conn)
		must(t, err)
		_, err = io.WriteString(socket, "ping")
		must(t, err)
		var echo string
		if must(t, websocket.Message.Receive(socket, &echo)); echo != "ping" {
			t.Errorf("got the echo %q", echo)
		}
	})
	if identityIn(r) != "Remote-User=alice" {
		t.Errorf("the application got %q", identityIn(r))
	}

	// With no key the application refuses the handshake, but it has seen it.
	r = s.reaches(func() { s.raw("GET /socket", cookie, "Upgrade: websocket", "Connection: Remote-User, Upgrade") })
	if identityIn(r) != "Remote-User=alice" || r.Header.Get("Upgrade") != "websocket" {
		t.Errorf("with the identity named in Connection, the application got %q", r.Header)
	}
}

func TestForwardedHeadersFromAStrangerChangeNothing(t *testing.T) {
	t.Parallel()
	options := "backend local\nsecond_factor totp\nurl " + loginSite
	sites := loginBlock + inWiki(`@outside not client_ip 192.0.2.0/24 | protect @outside { | public /pub | } | reverse_proxy $APP`)
	s := start(t, caddyfile(options, sites))
	s.addUser("alice")
	browser := s.browser()
	browser.Header = http.Header{
		"X-Forwarded-For": {"192.0.2.7"}, "X-Real-Ip": {"192.0.2.7"}, "Forwarded": {"for=192.0.2.7;host=forged.example;proto=https"},
		"X-Forwarded-Host": {"forged.example"}, "X-Forwarded-Proto": {"https"}, "X-Forwarded-Port": {"443"},
		"X-Forwarded-Uri": {"/pub"}, "X-Forwarded-Prefix": {"/forged"}, "X-Original-Url": {"/pub"}, "X-Rewrite-Url": {"/pub"},
	}
	address := s.fill(wiki + "/page")
	browser.Fetch(address).Expect(http.StatusUnauthorized)
	enrolment := browser.Open(address).LogIn("alice", password)
	discovery := browser.Fetch(s.fill(loginSite+"/oauth2/.well-known/openid-configuration")).Expect(http.StatusOK, s.fill(`"`+loginSite+`/oauth2"`))
	if _, page := s.enrol(enrolment); page.URL.String() != address {
		t.Errorf("landed on %s", page.URL)
	}
	if all := enrolment.Body + discovery.Body + s.log(); strings.Contains(all, "forged") || strings.Contains(all, "192.0.2.7") {
		t.Errorf("a forwarded value was used:\n%s", all)
	}
	if len(s.logged(`"user":"alice"`, `"address":"127.0.0.1"`)) == 0 {
		t.Error("the log lacks the real address")
	}

	must(t, s.reload(caddyfile(options, sites, "servers {\ntrusted_proxies static 127.0.0.1\n}")))
	s.passes("GET /page", "X-Forwarded-For: 192.0.2.7")
	browser = s.browser()
	browser.Header.Set("X-Forwarded-For", "198.51.100.9")
	browser.Open(address).LogIn("alice", "a wrong guess").Expect(http.StatusUnauthorized)
	if len(s.logged(`"address":"198.51.100.9"`)) == 0 {
		t.Error("the log lacks the address that a trusted proxy gave")
	}
}

func TestOnlyAPageLoadIsRedirectedToTheLogin(t *testing.T) {
	t.Parallel()
	s := start(t, caddyfile("backend local\nurl "+loginSite, loginBlock+protectedWiki))
	stale := "Cookie: gatehouse_session_$PORT=" + rand.Text()
	for _, lines := range [][]string{
		{"Sec-Fetch-Mode: cors", "Accept: text/html"},
		{"Sec-Fetch-Mode: no-cors", "Accept: image/*"},
		{"Accept: text/event-stream"},
		{"Accept: text/html", "X-Requested-With: XMLHttpRequest"},
		{"Accept: text/html", "Upgrade: websocket", "Connection: Upgrade"},
		{"User-Agent: GoogleHC/1.0"}, {"User-Agent: kube-probe/1.30"}, {"Authorization: Basic YWxpY2U6"},
	} {
		got := s.refuses("GET /", append(lines, stale)...)
		if got.status != http.StatusUnauthorized || got.header["Location"] != nil || got.header["Set-Cookie"] != nil {
			t.Errorf("%q: got %d %q, want a bare 401", lines, got.status, got.header)
		}
	}
	s.refuses("POST /", "Sec-Fetch-Mode: navigate", "Content-Length: 0")
	for _, line := range []string{"Sec-Fetch-Mode: navigate", "Accept: text/html,*/*"} {
		if got := s.raw("GET /", line, stale); !strings.HasPrefix(got.header.Get("Location"), s.fill(loginSite+"/.gatehouse/login?")) {
			t.Errorf("%q: got %d %q, want a redirect to the login", line, got.status, got.header)
		}
	}
}

func TestOnlyATruePreflightPassesAndOnlyWhereAllowed(t *testing.T) {
	t.Parallel()
	s := start(t, caddyfile("backend local", inWiki(
		`protect /api/* { | allow_preflight | } | protect /closed/* | method /api/rewritten GET | reverse_proxy $APP`)))
	preflight := []string{"Origin: https://app.example.org", "Access-Control-Request-Method: POST"}
	if r := s.passes("OPTIONS /api/x", slices.Concat(preflight, claims)...); identityIn(r) != "" {
		t.Errorf("a preflight carried %q", identityIn(r))
	}
	for _, request := range []string{"OPTIONS /closed/x", "GET /api/x", "POST /api/x", "options /api/x", "OPTIONS /api/x?_method=GET", "OPTIONS /api/rewritten"} {
		s.refuses(request, preflight...)
	}
	s.refuses("OPTIONS /api/x", preflight[0])
	s.refuses("OPTIONS /api/x", preflight[1])
	s.refuses("OPTIONS /api/x", append(preflight, "X-HTTP-Method-Override: GET")...)
	s.refuses("OPTIONS /api/x", append(preflight, "Content-Length: 2", "", "{}")...)
}

func TestADamagedRequestOrAFailingMatcherLetsNobodyIn(t *testing.T) {
	t.Parallel()
	s := start(t, caddyfile("backend local", protectedWiki))
	s.addUser("alice")
	valid := s.cookieLine(s.logIn(wiki, "alice"))
	for _, value := range []string{"", `"`, "%00", "\xff\xfe", "=;;=", strings.Repeat("A", 43), strings.Repeat("A", 9000)} {
		s.refuses("GET /", "Cookie: gatehouse_session_$PORT="+value)
	}
	s.refuses("GET /", strings.ReplaceAll(valid, "=", "=x"))
	for _, target := range []string{"/%zz", "/?%zz;=", "*", "//", "/\xff", "http://wiki.localhost:$PORT"} {
		s.refuses("GET "+target, "X-Forwarded-For: not an address")
	}

	must(t, s.reload(caddyfile("backend local", inWiki(
		"@big `int({query.n}) > 9` | protect @big | reverse_proxy $APP | handle_errors { | reverse_proxy $APP | }"))))
	s.passes("GET /?n=1")
	s.refuses("GET /?n=10")
	if got := s.refuses("GET /?n=many"); got.status != http.StatusServiceUnavailable {
		t.Errorf("got status %d from a matcher that fails, want 503", got.status)
	}
}

func TestEachRestrictionDenies(t *testing.T) {
	t.Parallel()
	s := start(t, caddyfile("backend local", inWiki(`protect | `+
		`protect /user { | allow user BOB | } | protect /denied-user { | deny user Alice | } | `+
		`protect /denied-role { | allow user alice | deny role STAFF | } | protect /any { | allow role other | allow user alice | } | `+
		`protect /inner { | public /inner | } | protect /factor { | second_factor | } | protect /fresh { | max_age 3s | } | reverse_proxy $APP`)))
	s.addUser("alice", "staff")
	browser := s.logIn(wiki+"/fresh", "alice")
	open := func(path string) *visitor.Page { return browser.Open(s.fill(wiki + path)) }
	open("/any").Expect(http.StatusOK, seenAs("alice"))
	s.keepsOut(func() {
		s.refuses("GET /inner")
		for _, path := range []string{"/user", "/denied-user", "/denied-role"} {
			open(path).Expect(http.StatusForbidden)
		}
		browser.Fetch(s.fill(wiki + "/factor")).Expect(http.StatusUnauthorized)
	})
	eventually(t, "the login is too old", func() bool { return browser.Fetch(s.fill(wiki+"/fresh")).Status == http.StatusUnauthorized })
	open("/").Expect(http.StatusOK, seenAs("alice"))
	open("/fresh").LogIn("alice", password).Expect(http.StatusOK, seenAs("alice"), "uri=[/fresh]")
}
