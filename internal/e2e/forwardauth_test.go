package e2e

import (
	"net/http"
	"net/url"
	"os"
	"regexp"
	"slices"
	"strings"
	"testing"

	"github.com/gatehouse-auth/gatehouse/internal/testenv"
	"github.com/gatehouse-auth/gatehouse/internal/testenv/visitor"
)

// fromTheManual returns the fenced block of docs/forward-auth.md that starts with a
// text, for a proxy at a host in front of this server.
func (s *server) fromTheManual(start, host string) string {
	s.t.Helper()
	manual, err := os.ReadFile(repository + "/docs/forward-auth.md")
	must(s.t, err)
	block := regexp.MustCompile("(?s)\n(" + regexp.QuoteMeta(start) + ".*?)```").FindSubmatch(manual)
	if block == nil {
		s.t.Fatalf("the manual has no block that starts with %q", start)
	}
	return s.fill(strings.NewReplacer(
		"127.0.0.1:9091", "127.0.0.1:$PORT", "127.0.0.1:3000", "$APP", "wiki.example.org", host, "crm.example.net", host,
	).Replace(string(block[1])))
}

// startNginx runs the manual's nginx at a host and port until the test ends.
func (s *server) startNginx(host string) {
	s.t.Helper()
	_, port, _ := strings.Cut(host, ":")
	testenv.StartNginx(s.t, port, "server {\nlisten 127.0.0.1:"+port+";\n"+s.fromTheManual("proxy_buffer_size", host)+"}\n")
}

// question is what a proxy would ask about a path of a host.
func question(host, uri string) []string {
	return []string{"X-Forwarded-For: 192.0.2.7", "X-Forwarded-Host: " + host, "X-Forwarded-Method: GET", "X-Forwarded-Uri: " + uri}
}

func TestOtherProxiesGetTheSameRulesHeadersAndHandOff(t *testing.T) {
	t.Parallel()
	hosts := map[string]string{"nginx": "wiki.localhost:" + unusedPort(t), "caddy": "crm.localhost:" + unusedPort(t)}
	origins := "backend local\norigins http://" + hosts["nginx"] + " http://" + hosts["caddy"]
	sidecar := func(directives string) string { return lines(`:$PORT { | log | ` + directives + ` | } | `) }
	s := start(t, caddyfile(origins+"\nurl "+loginSite, lines(loginSite+` { | protect /notes/* | gatehouse | } | `)+sidecar(
		`protect { | basic | bearer | public /open/* | } | protect /admin/* { | basic | allow role admins | } | `+
			`@write method DELETE | protect @write { | allow role admins | } | gatehouse_forward_auth 127.0.0.1`), "debug"))
	s.addUser("alice", "staff")
	s.startNginx(hosts["nginx"])
	start(t, "{\nadmin off\ndefault_bind 127.0.0.1\n}\nhttp://"+s.fromTheManual("crm.example.net {", hosts["caddy"]))
	secrets := []string{password, strings.TrimPrefix(basicAuth("alice", password), "Basic ")}

	for proxy, host := range hosts {
		t.Run(proxy, func(t *testing.T) {
			s, site := s.in(t), "http://"+host
			browser := s.browser()
			for _, name := range []string{"Remote-User", "Remote_User", "Remote-Email", "Remote-Client", "X-Forwarded-For", "X-Forwarded-Host", "X-Forwarded-Method"} {
				browser.Header[name] = []string{"forged"}
			}
			browser.Header.Set("X-Forwarded-Uri", "/open/x")
			browser.SetCookies(site, &http.Cookie{Name: "theme", Value: "dark"})
			if r := s.reaches(func() { browser.Open(site + "/open/x") }); identityIn(r) != "" {
				t.Errorf("an anonymous request carried %q", identityIn(r))
			}
			var form *visitor.Page
			s.keepsOut(func() {
				browser.Fetch(site + "/a").Expect(401)
				browser.Fetch(site + "/open/%2e%2e/a").Expect(401)
				browser.Fetch(site + "/forward-auth").Expect(401)
				browser.Fetch(site + "/.gatehouse/%2e%2e/forward-auth")
				form = browser.Open(site+"/a%20b?c=d&e").Expect(200, "Log in", host)
			})
			r := s.reaches(func() { form.LogIn("alice", password).Expect(200, "uri=[/a%20b?c=d&e]") })
			if identityIn(r) != "Remote-Groups=staff Remote-User=alice" || r.Header.Get("Cookie") != "theme=dark" {
				t.Errorf("the application got %q", r.Header)
			}
			if r := s.reaches(func() { browser.Send("POST", site, visitor.Form("a", "b"), "Connection", "remote-GROUPS") }); r.Header.Get("Remote-Groups") != "staff" {
				t.Errorf("with Connection the application got %q", r.Header)
			}
			if page := browser.Open(site + "/.gatehouse/login?next=" + url.QueryEscape("//evil.example/")); page.URL.String() != site+"/" {
				t.Errorf("a foreign target led to %s", page.URL)
			}
			if r := s.reaches(func() { s.call(site, basicAuth("alice", password)) }); r.Header.Get("Remote-User") != "alice" || r.Header["Authorization"] != nil {
				t.Errorf("with Basic the application got %q", r.Header)
			}

			copied, elsewhere := browser.Clone(site), s.browser()
			for _, cookie := range browser.Cookies(site) {
				secrets = append(secrets, cookie.String())
				for _, other := range hosts {
					if _, port, _ := strings.Cut(other, ":"); other != host {
						elsewhere.SetCookies("http://"+other, &http.Cookie{Name: regexp.MustCompile(`\d+$`).ReplaceAllString(cookie.Name, port), Value: cookie.Value})
						s.keepsOut(func() { elsewhere.Fetch("http://" + other).Expect(401) })
					}
				}
			}
			s.keepsOut(func() {
				if offered := s.call(site, "").Expect(401).Header.Values("WWW-Authenticate"); !containsAll(strings.Join(offered, ","), []string{"Basic ", "Bearer "}) {
					t.Errorf("a program is offered %q", offered)
				}
				browser.Open(site + "/ADMIN/x").Expect(403)
				browser.Send(http.MethodDelete, site, nil).Expect(403)
				browser.Open(site+"/.gatehouse/logout").Submit().Expect(200, "You are logged out")
				copied.Fetch(site).Expect(401)
			})
		})
	}

	host := hosts["nginx"]
	expect := func(status int, path string, headers ...string) reply {
		t.Helper()
		got := s.raw("GET "+path, headers...)
		if got.status != status {
			t.Errorf("%s %q: got %d, want %d: %s", path, headers, got.status, status, got.body)
		}
		return got
	}
	open := question(host, "/open/x")
	expect(200, "/forward-auth", open...)
	expect(403, "/open/x", open...)
	for i := range open {
		expect(403, "/forward-auth", slices.Delete(slices.Clone(open), i, i+1)...)
	}
	expect(403, "/forward-auth", append(open, "X-Forwarded-Uri: /a")...)
	expect(403, "/forward-auth", question("other.localhost", "/open/x")...)
	expect(403, "/forward-auth", question(host, "/.gatehouse/logout")...)
	expect(403, "/forward-auth", question(host, "/%zz")...)
	expect(401, "/forward-auth", question("login.localhost:$PORT2", "/oauth2/jwks")...)

	for _, guess := range []string{"a", "b", "c", "d", password} {
		expect(401, "/forward-auth", append(question(host, "/a"), "Authorization: "+basicAuth("alice", guess))...)
	}
	if len(s.logged("login_refused", "account_locked", "192.0.2.7", host)) != 1 {
		t.Error("the throttled guess was not audited with the visitor's address")
	}
	s.keepsSecret(secrets...)

	// With no login site, the pages come through the proxy.
	must(t, s.reload(caddyfile(origins, sidecar(`protect | gatehouse_forward_auth 127.0.0.1`))))
	s.addUser("bob")
	for _, host := range hosts {
		s.logIn("http://"+host+"/a", "bob")
	}
	if got := expect(302, "/forward-auth", append(question(host, "/a"), "Accept: text/html")...); !strings.HasPrefix(got.header.Get("Location"), "http://"+host+"/") {
		t.Errorf("the proxy was told to redirect to %q", got.header.Get("Location"))
	}

	const anyone = `protect { | public /* | } | `
	for _, directives := range []string{
		anyone + `gatehouse_forward_auth 192.0.2.0/24`,
		`protect /other/* | gatehouse_forward_auth 127.0.0.1`,
		`handle /other/* { | ` + anyone + `gatehouse_forward_auth 127.0.0.1 | }`,
		`handle /other/* { | ` + anyone + `gatehouse_forward_auth 127.0.0.1 | } | respond 200`,
		anyone + `error /open/* 500 | handle_errors { | respond 200 | } | gatehouse_forward_auth 127.0.0.1`,
	} {
		must(t, s.reload(caddyfile(origins, sidecar(directives))))
		expect(403, "/forward-auth", open...)
	}
	for directives, advice := range map[string]string{
		`protect | respond 200 | gatehouse_forward_auth 127.0.0.1`:                    "the only handler that answers",
		`protect | gatehouse_forward_auth 127.0.0.1 | gatehouse_forward_auth 0.0.0.0`: "write it once",
		`route { | protect | gatehouse_forward_auth 127.0.0.1 | protect /admin/* | }`: "move protect",
	} {
		wantError(t, s.reload(caddyfile(origins, sidecar(directives))), advice)
	}
}
