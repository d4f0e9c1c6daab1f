package e2e

import (
	"maps"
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

// startTraefik runs the manual's Traefik for a host, at a port, until the test ends. It trusts
// whatever comes from loopback, as it would a balancer.
func (s *server) startTraefik(host, port string) {
	s.t.Helper()
	name, _, _ := strings.Cut(host, ":")
	routes := strings.ReplaceAll(s.fromTheManual("http:\n  routers:", host), "Host(`"+host, "Host(`"+name)
	testenv.StartTraefik(s.t, port, routes, "--entryPoints.web.forwardedHeaders.trustedIPs=127.0.0.0/8")
	eventually(s.t, "Traefik has its routes", func() bool { return s.browser().Fetch("http://"+name+":"+port).Status != http.StatusNotFound })
}

// question is what a proxy would ask about a path of a host.
func question(host, uri string) []string {
	return []string{"X-Forwarded-For: 192.0.2.7", "X-Forwarded-Host: " + host, "X-Forwarded-Method: GET", "X-Forwarded-Uri: " + uri}
}

func TestOtherProxiesGetTheSameRulesHeadersAndHandOff(t *testing.T) {
	t.Parallel()
	hosts := map[string]string{
		"nginx": "wiki.localhost:" + unusedPort(t), "caddy": "crm.localhost:" + unusedPort(t),
		"traefik": "shop.localhost:" + unusedPort(t), "envoy": "blog.localhost:" + unusedPort(t),
	}
	origins := "backend local\norigins http://" + strings.Join(slices.Collect(maps.Values(hosts)), " http://")
	sidecar := func(directives string) string { return lines(`:$PORT { | log | ` + directives + ` | } | `) }
	s := start(t, caddyfile(origins+"\nurl "+loginSite, lines(loginSite+` { | protect /notes/* | gatehouse | } | `)+sidecar(
		`protect { | basic | bearer | public /open/* | } | protect /admin/* { | basic | allow role admins | } | `+
			`@write method DELETE | protect @write { | allow role admins | } | gatehouse_forward_auth 127.0.0.1`), "debug"))
	s.addUser("alice", "staff")
	s.startNginx(hosts["nginx"])
	s.imitateEnvoy(hosts["envoy"])
	start(t, "{\nadmin off\ndefault_bind 127.0.0.1\n}\nhttp://"+s.fromTheManual("crm.example.net {", hosts["caddy"]))
	secrets := []string{password, strings.TrimPrefix(basicAuth("alice", password), "Basic ")}

	// Traefik starts in its own subtest, so that only that is skipped where it is missing.
	through := func(t *testing.T, proxy string) *server {
		if _, port, _ := strings.Cut(hosts[proxy], ":"); proxy == "traefik" {
			s.in(t).startTraefik(hosts[proxy], port)
		}
		return s.in(t)
	}

	for proxy, host := range hosts {
		t.Run(proxy, func(t *testing.T) {
			s, site := through(t, proxy), "http://"+host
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
				browser.Fetch(site + "/status").Expect(401)
				browser.Fetch(site + "/forward-auth/envoy/open/x").Expect(401)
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
				for _, other := range []string{hosts["nginx"], hosts["caddy"]} {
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
				form = browser.Send(http.MethodPost, site+"/items/7/delete", visitor.Form("a", "b"), "Accept", "text/html", "Referer", site+"/items/7")
			})
			form.Expect(401, "was not passed on").Follow("Log in").LogIn("alice", password).Expect(200, "uri=[/items/7]")

			long := "/discover?" + strings.Repeat("a=(b:'c'),%22&", 280)
			s.browser().Open(site+long).LogIn("alice", password).Expect(200, "uri=["+long+"]")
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
	asEnvoy := []string{"Host: " + host, "X-Forwarded-For: 192.0.2.7"}
	expect(200, "/forward-auth/envoy/open/x", asEnvoy...)
	expect(403, "/forward-auth/envoy/open/x", asEnvoy[0])
	expect(403, "/forward-auth/envoy/open/x", append(open, "Host: other.localhost")...)
	for _, path := range []string{"/forward-auth/open/x", "/forward-auth/envoy", "/forward-auth/envoy%2Fopen/x", "/forward-auth/envoy/.gatehouse/logout"} {
		expect(403, path, asEnvoy...)
	}
	// A proxy takes this for a path under /.gatehouse/, and would show a visitor the answer.
	expect(403, "/forward-auth/envoy/x%2F..%2F..%2F..%2F.gatehouse/a", asEnvoy...)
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
	for proxy, host := range hosts {
		t.Run(proxy+" with no login site", func(t *testing.T) { through(t, proxy).logIn("http://"+host+"/a", "bob") })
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

func TestVisitorsKeepTheirOwnAddressesThroughBalancersAndTraefik(t *testing.T) {
	t.Parallel()
	outer, inner, traefik := unusedPort(t), unusedPort(t), unusedPort(t)
	host := "wiki.localhost:" + outer
	config := func(global string) string {
		return caddyfile("backend local\norigins http://"+host, lines(`:$PORT { | protect { | basic | } | gatehouse_forward_auth 127.0.0.1 | }`), global)
	}
	s := start(t, config(""))
	s.addUser("alice")
	s.startTraefik(host, traefik)
	testenv.StartHAProxy(t, outer, lines(
		`listen inner | bind 127.0.0.1:`+inner+` | option forwardfor | server traefik 127.0.0.1:`+traefik+` source 127.0.0.11 | `+
			`listen outer | bind 127.0.0.1:`+outer+` | option forwardfor | server inner 127.0.0.1:`+inner+` source 127.0.0.10`))

	for global, want := range map[string]string{
		"": "127.0.0.11", "servers {\ntrusted_proxies static 127.0.0.10/31\n}": "127.0.0.1",
	} {
		must(t, s.reload(config(global)))
		browser := s.browser()
		browser.Header.Set("X-Forwarded-For", "192.0.2.66")
		browser.Send(http.MethodGet, "http://"+host, nil, "Authorization", basicAuth("nobody", "wrong")).Expect(http.StatusUnauthorized)
		browser.Open("http://"+host).LogIn("alice", password).Expect(http.StatusOK, seenAs("alice"))
		for _, event := range []string{`"msg":"login_refused"`, `"msg":"login"`} {
			if got := s.logged(event, `"address":"`+want+`"`); len(got) != 1 {
				t.Errorf("with %q, got %q, want one from %s", global, s.logged(event), want)
			}
		}
	}
}
