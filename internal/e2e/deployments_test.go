package e2e

import (
	"crypto/tls"
	"fmt"
	"net"
	"net/http"
	"net/http/httptest"
	"net/url"
	"os"
	"strings"
	"testing"

	"github.com/gatehouse-auth/gatehouse/internal/testenv"
	"github.com/gatehouse-auth/gatehouse/internal/testenv/visitor"
)

// example returns a file under examples/ with each old text, which must be in it,
// replaced by the new one after it. A Caddyfile is kept on loopback.
func example(t *testing.T, name string, replacements ...string) string {
	t.Helper()
	content, err := os.ReadFile(repository + "/examples/" + name)
	must(t, err)
	for i := 0; i < len(replacements); i += 2 {
		if !strings.Contains(string(content), replacements[i]) {
			t.Fatalf("%s does not hold %q", name, replacements[i])
		}
	}
	return strings.NewReplacer(append(replacements,
		"\n{\n", "\n{\nadmin $ADMIN\ndefault_bind 127.0.0.1\nlocal_certs\nskip_install_trust\nauto_https disable_redirects\ngrace_period 1s\n",
	)...).Replace(string(content))
}

// issue writes name.pem and name.key.
func (s *server) issue(authority *testenv.Authority, name, host string) {
	certificate, key := authority.Issue(s.t, host)
	s.write(name+".pem", string(certificate))
	s.write(name+".key", string(key))
}

func inDirectory(d *testenv.Directory, more ...string) []string {
	return append(more, "ldaps://dc1.corp.example.com", d.URL, "svc-proxy@corp.example.com", d.BindDN, "/etc/ssl/corp/ca.pem", d.CAFile)
}

func TestTheLoadBalancerExampleServesOneLoginFromTwoNodes(t *testing.T) {
	t.Parallel()
	testenv.Need(t, "nginx")
	database, front, authority := testenv.StartPostgres(t), unusedPort(t), testenv.NewAuthority(t)
	nodes := []*server{install(t), install(t)}
	for _, node := range nodes {
		node.Env = []string{"DATABASE_URL=" + database.URL, "GATEHOUSE_KEY=" + strings.Repeat("k", 32)}
		node.configure(example(t, "load-balancer/Caddyfile", "8080", "$PORT", "9180", "$PORT2", "localhost:3000", "$APP", "10.0.0.10", "127.0.0.10",
			"https://login.example.com", "https://login.example.com:"+front, "https://wiki.example.com", "https://wiki.example.com:"+front))
		node.start()
	}
	a, b := nodes[0], nodes[1]
	a.issue(authority, "front", "*.example.com")
	testenv.StartNginx(t, front, example(t, "load-balancer/nginx.conf", "443", "127.0.0.1:"+front, "/etc/ssl/example.com", a.Path("front"),
		"10.0.0.21:8080", a.fill("127.0.0.1:$PORT"), "10.0.0.22:8080", b.fill("127.0.0.1:$PORT"), "proxy_pass", "proxy_bind 127.0.0.10; proxy_pass"))
	a.addUser("alice")

	transport := a.transport()
	transport.TLSClientConfig = authority.ClientConfig()
	seen := &witness{RoundTripper: transport}
	browser, address := visitor.New(t, seen), "https://wiki.example.com:"+front+"/page"
	browser.Header.Set("X-Forwarded-For", "192.0.2.66")
	browser.Open(address).LogIn("alice", password).Expect(http.StatusOK, seenAs("alice"))
	browser.Fetch(address).Expect(http.StatusOK, seenAs("alice"))
	checkSecureCookies(t, seen.cookies())
	if len(a.app.take()) != 1 || len(b.app.take()) != 1 {
		t.Error("the two requests were not served by a node each")
	}
	if logins := append(a.logged(`"msg":"login"`), b.logged(`"msg":"login"`)...); len(logins) != 1 || !strings.Contains(logins[0], `"address":"127.0.0.1"`) {
		t.Errorf("got %q, want one login from the client's own address", logins)
	}

	a.run("", "auth", "status", "--address", "$ADMIN").expect(0, "postgres at 127.0.0.1")
	a.run("", "auth", "backup", "--address", "$ADMIN", "backup.db").expect(1, "pg_dump")
	const health = "http://127.0.0.1:$PORT2/"
	a.browser().Fetch(a.fill(health)).Expect(http.StatusOK, "ready")
	database.Stop()
	a.awaitStatus(a.browser(), health, http.StatusServiceUnavailable)
	if output := a.run("", "auth", "status", "--address", "$ADMIN").expect(1, "down: store postgres").output; strings.Contains(output, "Tr0ubadour") {
		t.Errorf("the status holds the database's password:\n%s", output)
	}
	database.Restart(t)
	a.awaitStatus(a.browser(), health, http.StatusOK)
}

func TestTheIntranetExampleWorksWithPrivateAuthoritiesAlone(t *testing.T) {
	t.Parallel()
	directory, s := testenv.StartOpenLDAP(t), install(t)
	s.issue(directory.Authority, "login", "login.corp.example.com")
	s.Env = []string{"LDAP_PASSWORD=" + password}
	s.configure(example(t, "intranet-certificates/Caddyfile", inDirectory(directory.Directory, "/etc/ssl/corp/login", "$DIR/login", "localhost:3000", "$APP",
		"//login.corp.example.com", "//login.corp.example.com:$PORT", "//wiki.corp.example.com", "//wiki.corp.example.com:$PORT")...))
	s.start()
	s.awaitCertificates("wiki.corp.example.com")
	transport := s.transport()
	transport.TLSClientConfig.RootCAs.AddCert(directory.Authority.Certificate)
	visitor.New(t, transport).Open(s.fill("https://wiki.corp.example.com:$PORT/")).LogIn("alice", password).Expect(http.StatusOK, seenAs("alice"))

	status := s.run("", "auth", "status", "--strict", "--json", "--address", "$ADMIN")
	for _, name := range []string{directory.URL, "https://login.corp.example.com:$PORT", "https://wiki.corp.example.com:$PORT"} {
		status.expect(0, s.fill(`{"kind":"certificate","name":"`+name+`","condition":"ok"`))
	}
}

// Twilio is a mock. The proxy is real, and the only one who knows the mock's name.
func TestTheOutboundProxyExampleSendsItsTextsThroughTheProxy(t *testing.T) {
	t.Parallel()
	const gatewayHost = "twilio.localhost"
	directory, proxy, s := testenv.StartOpenLDAP(t), testenv.StartOutboundProxy(t, gatewayHost), install(t)
	directory.Set(t, directory.UserDN("alice"), "mobile", "+447400123456")
	texts := make(chan string, 1)
	gateway := httptest.NewUnstartedServer(http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		if r.Method == http.MethodPost {
			texts <- r.FormValue("Body")
			fmt.Fprint(w, `{"sid": "SM1", "status": "queued"}`)
		}
	}))
	identity, err := tls.X509KeyPair(directory.Authority.Issue(t, gatewayHost))
	must(t, err)
	gateway.TLS = &tls.Config{Certificates: []tls.Certificate{identity}}
	gateway.StartTLS()
	defer gateway.Close()
	gatewayAddress := fmt.Sprintf("%s:%d", gatewayHost, gateway.Listener.Addr().(*net.TCPAddr).Port)

	s.write("proxy.env", example(t, "outbound-proxy/proxy.env", "proxy.corp.example.com:3128", proxy.Address))
	s.Env = []string{"LDAP_PASSWORD=" + password, "TWILIO_SID=AC1", "TWILIO_TOKEN=token"}
	for line := range strings.Lines(s.read("proxy.env")) {
		if !strings.HasPrefix(line, "#") && strings.Contains(line, "=") {
			s.Env = append(s.Env, strings.TrimSpace(line))
		}
	}
	s.configure(example(t, "outbound-proxy/Caddyfile", inDirectory(directory.Directory,
		"api.twilio.com", gatewayAddress, "https://wiki.corp.example.com", wiki, "app.corp.example.com:3000", "$APP")...))
	s.start()

	page := s.browser().Open(s.fill(wiki)).LogIn("alice", password).Expect(http.StatusOK, "We texted a code")
	page.Submit("code", textedCode(t, <-texts)).Expect(http.StatusOK, seenAs("alice"))
	s.run("", "auth", "status", "--address", "$ADMIN").expect(0, "answers; last worked")
	eventually(t, "the proxy has logged the text and the check", func() bool { return strings.Count(proxy.Log(), "CONNECT "+gatewayAddress) == 2 })
	s.wantMetrics(`gatehouse_sms_total{outcome="sent",sender="twilio"} 1`)
}

func (s *server) read(name string) string {
	s.t.Helper()
	content, err := os.ReadFile(s.Path(name))
	must(s.t, err)
	return string(content)
}

func TestTheLogFilterExampleKeepsEveryCodeAndTicketOut(t *testing.T) {
	t.Parallel()
	options := strings.Replace(issuerOptions, "http://$APP/callback", wiki+"/callback", 1)
	s := install(t)
	s.configure(example(t, "access-log/Caddyfile", "url https://login.example.com", options, "https://login.example.com", loginSite,
		"https://wiki.example.com", wiki, "/var/log/caddy", "$DIR",
		// The callback fails, to be written to the log of errors too.
		"reverse_proxy localhost:3000", "error /callback 502\nreverse_proxy $APP\nlog unfiltered {\noutput file $DIR/unfiltered.log\n}"))
	s.start()
	s.addUser("alice")
	seen := &witness{RoundTripper: s.transport()}
	browser := visitor.New(t, seen)
	browser.Open(s.fill(wiki)).LogIn("alice", password).Expect(http.StatusOK, seenAs("alice"))
	client := s.relyingParty()
	client.config.RedirectURL = s.fill(wiki + "/callback")
	callback := browser.Open(client.loginURL()).Submit("decision", "accept").Expect(http.StatusBadGateway).URL.String()
	browser.Send(http.MethodGet, s.fill(wiki+"/style.css"), nil, "Referer", callback, "X-Forwarded-Uri", callback)
	s.stop()

	filtered, secrets := s.read("login.log")+s.read("wiki.log")+s.log(), 0
	for _, response := range seen.responses {
		location, err := url.Parse(response.Header.Get("Location"))
		must(t, err)
		for _, name := range []string{"ticket", "code"} {
			if value := location.Query().Get(name); value != "" {
				secrets++
				if !strings.Contains(s.read("unfiltered.log"), value) || strings.Contains(filtered, value) {
					t.Errorf("the %s must be in the unfiltered log and in no other:\n%s", name, filtered)
				}
			}
		}
	}
	if secrets != 2 || !strings.Contains(s.read("wiki.log"), `"user_id":"alice"`) || len(s.logged("http.log.error", "/callback?REDACTED")) == 0 {
		t.Errorf("saw %d secrets, want 2, and logs that are still of use:\n%s", secrets, filtered)
	}
}
