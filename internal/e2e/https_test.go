package e2e

import (
	"context"
	"crypto/tls"
	"net"
	"net/http"
	"net/http/httptest"
	"net/http/httputil"
	"net/url"
	"strings"
	"testing"

	"github.com/gatehouse-auth/gatehouse/internal/testenv"
	"github.com/gatehouse-auth/gatehouse/internal/testenv/visitor"
)

// witness keeps every response, redirects included.
type witness struct {
	http.RoundTripper
	responses []*http.Response
}

func (w *witness) RoundTrip(r *http.Request) (*http.Response, error) {
	response, err := w.RoundTripper.RoundTrip(r)
	if err == nil {
		w.responses = append(w.responses, response)
	}
	return response, err
}

func (w *witness) cookies() []*http.Cookie {
	var cookies []*http.Cookie
	for _, response := range w.responses {
		cookies = append(cookies, response.Cookies()...)
	}
	return cookies
}

func checkSecureCookies(t *testing.T, cookies []*http.Cookie) {
	t.Helper()
	if len(cookies) == 0 {
		t.Error("no cookie was set")
	}
	for _, c := range cookies {
		if !strings.HasPrefix(c.Name, "__Host-") || !c.Secure || !c.HttpOnly || c.SameSite != http.SameSiteLaxMode || c.Domain != "" || c.Path != "/" {
			t.Errorf("the cookie %s is not locked to its host", c.Raw)
		}
	}
}

// awaitCertificates waits for HTTPS at $PORT, which Caddy sets up after it has started.
func (s *server) awaitCertificates(hosts ...string) {
	s.t.Helper()
	for _, host := range hosts {
		eventually(s.t, host+" has a certificate", func() bool {
			conn, err := tls.Dial("tcp", s.fill("127.0.0.1:$PORT"), &tls.Config{ServerName: host, RootCAs: s.transport().TLSClientConfig.RootCAs})
			return err == nil && conn.Close() == nil
		})
	}
}

func TestOneLoginOverHTTPSOpensUnrelatedDomains(t *testing.T) {
	t.Parallel()
	const first, second = "https://wiki.example.org:$PORT/a?b=c", "https://shop.example.net:$PORT/"
	s := start(t, caddyfile("backend local\nurl https://login.example.com:$PORT", lines(
		`login.example.com:$PORT { | gatehouse | } | wiki.example.org:$PORT, shop.example.net:$PORT { | protect | reverse_proxy $APP | }`),
		"servers {\nprotocols h1 h2\n}"))
	s.addUser("alice")
	s.awaitCertificates("login.example.com", "wiki.example.org", "shop.example.net")
	seen := &witness{RoundTripper: s.transport()}
	browser := visitor.New(t, seen)
	browser.Header.Set("Remote-Groups", "forged")
	r := s.reaches(func() {
		browser.Open(s.fill(first)).Expect(http.StatusOK, "wiki.example.org").LogIn("alice", password).Expect(http.StatusOK, "uri=[/a?b=c]")
	})
	if identityIn(r) != "Remote-User=alice" || r.Header["Cookie"] != nil {
		t.Errorf("the application got %q", r.Header)
	}
	if got := seen.responses[0].Proto; got != "HTTP/2.0" {
		t.Errorf("the protocol was %s", got)
	}
	browser.Open(s.fill(second)).Expect(http.StatusOK, seenAs("alice"))
	checkSecureCookies(t, seen.cookies())

	// A sibling domain can plant a cookie only under a name with no prefix.
	planted := s.browser()
	for _, c := range browser.Cookies(s.fill(first)) {
		planted.SetCookies(s.fill(first), &http.Cookie{Name: strings.TrimPrefix(c.Name, "__Host-"), Value: c.Value})
	}
	planted.Fetch(s.fill(first)).Expect(http.StatusUnauthorized)

	browser.Open(s.fill(second+".gatehouse/logout")).Submit().Expect(http.StatusOK, "You are logged out")
	browser.Fetch(s.fill(first)).Expect(http.StatusUnauthorized)
}

func TestCaddysRedirectToHTTPSStillLeadsToTheLogin(t *testing.T) {
	t.Parallel()
	config := caddyfile("backend local", lines(`wiki.example.org { | protect | reverse_proxy $APP | }`),
		"https_port $PORT", "http_port $PORT2", "servers {\nprotocols h1 h2\n}")
	s := start(t, strings.Replace(config, "auto_https disable_redirects", "", 1))
	s.addUser("alice")
	s.awaitCertificates("wiki.example.org")
	browser := s.browser()
	browser.StopAt = "https://"
	if location := browser.Open(s.fill("http://wiki.example.org:$PORT2/a")).Header.Get("Location"); !strings.HasPrefix(location, "https://wiki.example.org") {
		t.Errorf("plain HTTP was sent to %q", location)
	}
	s.logIn("https://wiki.example.org:$PORT/a", "alice")

	// From outside, a port mapping leads from 443 to https_port.
	must(t, s.reload(caddyfile("backend local\nurl https://login.example.com", lines(
		`login.example.com { | gatehouse | } | wiki.example.org { | protect | reverse_proxy $APP | }`), "https_port $PORT", "servers {\nprotocols h1 h2\n}")))
	s.awaitCertificates("wiki.example.org", "login.example.com")
	mapped := s.transport()
	mapped.DialContext = func(ctx context.Context, network, _ string) (net.Conn, error) {
		return dialLoopback(ctx, network, s.fill(":$PORT"))
	}
	visitor.New(t, mapped).Open("https://wiki.example.org/a").LogIn("alice", password).Expect(http.StatusOK, seenAs("alice"))
}

func TestPlainHTTPBeyondLoopbackIsRefusedUnlessAllowed(t *testing.T) {
	t.Parallel()
	const address = "http://wiki.example.org:$PORT"
	named := lines(address + ` { | protect | reverse_proxy $APP | }`)
	s := start(t, caddyfile("backend local", lines(`:$PORT { | protect | reverse_proxy $APP | }`)))
	s.addUser("alice")
	s.keepsOut(func() {
		browser := s.browser()
		browser.Header.Set("X-Forwarded-Proto", "https")
		browser.Open(s.fill(address)).Expect(http.StatusForbidden, "unencrypted", "origins https://wiki.example.org")
		browser.Post(s.fill(address+"/.gatehouse/login"), "username", "alice", "password", password).Expect(http.StatusForbidden)
	})
	wantError(t, s.reload(caddyfile("backend local", named)), "unencrypted", "insecure_allow_http")
	wantError(t, s.reload(caddyfile("backend local\nurl http://login.example.com", protectedWiki)), "unencrypted")

	must(t, s.reload(caddyfile("backend local\ninsecure_allow_http", named)))
	s.logIn(address, "alice")
}

func TestOriginsServeSitesBehindALoadBalancer(t *testing.T) {
	t.Parallel()
	s := install(t)
	inner, err := url.Parse(s.fill("http://127.0.0.1:$PORT"))
	must(t, err)
	authority := testenv.NewAuthority(t)
	certificate, err := tls.X509KeyPair(authority.Issue(t, "*.example.org"))
	must(t, err)
	balancer := httptest.NewUnstartedServer(httputil.NewSingleHostReverseProxy(inner))
	balancer.TLS = &tls.Config{Certificates: []tls.Certificate{certificate}}
	balancer.StartTLS()
	t.Cleanup(balancer.Close)
	outer, err := url.Parse(balancer.URL)
	must(t, err)
	publicWiki, publicLogin := "https://wiki.example.org:"+outer.Port(), "https://login.example.org:"+outer.Port()

	s.configure(caddyfile("backend local\nurl "+publicLogin+"\norigins "+publicWiki, lines(
		`http://login.example.org:$PORT { | gatehouse | } | http://wiki.example.org:$PORT { | protect | reverse_proxy $APP | }`)))
	s.start()
	s.addUser("alice")
	transport := s.transport()
	transport.TLSClientConfig = authority.ClientConfig()
	seen := &witness{RoundTripper: transport}
	page := visitor.New(t, seen).Open(publicWiki+"/a?b=c").LogIn("alice", password).Expect(http.StatusOK, seenAs("alice"))
	if page.URL.String() != publicWiki+"/a?b=c" {
		t.Errorf("landed on %s", page.URL)
	}
	checkSecureCookies(t, seen.cookies())
	s.browser().Open(s.fill("http://wiki.example.org:$PORT/")).Expect(http.StatusForbidden, "unencrypted")
}
