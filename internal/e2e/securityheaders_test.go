package e2e

import (
	"fmt"
	"net/http"
	"net/url"
	"slices"
	"strings"
	"testing"

	"github.com/gatehouse-auth/gatehouse/internal/testenv"
)

// A window is what a journey needs of Chromium or Firefox. Each method but evaluate
// returns once the next page has loaded.
type window interface {
	visit(address string)
	send(fields ...string)
	press(text string)
	evaluate(script string) string
}

func (b *tab) visit(address string)  { b.open(address) }
func (b *tab) send(fields ...string) { b.submit(fields...) }
func (b *tab) press(text string)     { b.click(text) }

// estate is a login site, a wiki on another domain, and an OAuth client. Browsers reach the
// first two either at Caddy itself or through HAProxy, which ends TLS on another port.
type estate struct {
	*server
	login, wiki string
	proxied     bool
	authority   *testenv.Authority
	users       int
}

var estateHosts = []string{"login.example.com", "wiki.example.org"}

// startEstate starts Caddy, and HAProxy if there are rules for it.
func startEstate(t *testing.T, scheme string, proxyRules ...string) *estate {
	t.Helper()
	e := &estate{server: install(t), proxied: len(proxyRules) > 0, authority: testenv.NewAuthority(t)}
	var certificates string
	for _, host := range estateHosts {
		e.issue(e.authority, host, host)
		e.write(host+".both", e.read(host+".pem")+e.read(host+".key"))
		certificates += " crt " + e.Path(host+".both")
	}
	port := e.fill("$PORT")
	if e.proxied {
		port = unusedPort(t)
		bind := "bind 127.0.0.1:" + port
		if scheme == "https" {
			bind += " ssl" + certificates
		}
		testenv.StartHAProxy(t, port, e.fill(strings.Join(append([]string{
			"listen front", bind, "option forwardfor", "option http-server-close", "server caddy 127.0.0.1:$PORT",
		}, proxyRules...), "\n")))
	}
	e.login, e.wiki = scheme+"://login.example.com:"+port, scheme+"://wiki.example.org:"+port
	e.configure(e.caddyfile(""))
	e.start()
	return e
}

// caddyfile gives both sites some directives.
func (e *estate) caddyfile(directives string) string {
	site := func(host, own string) string {
		if e.proxied {
			return fmt.Sprintf("http://%s:$PORT {\n%s\n%s\n}\n", host, lines(directives), own)
		}
		return fmt.Sprintf("https://%[1]s:$PORT {\ntls $DIR/%[1]s.pem $DIR/%[1]s.key\n%s\n%s\n}\n", host, lines(directives), own)
	}
	options := "backend local\nsecond_factor totp passkey\norigins " + e.wiki + "\n" + strings.Replace(issuerOptions, loginSite, e.login, 1)
	if strings.HasPrefix(e.login, "http:") {
		options = strings.Replace(options, "second_factor totp passkey", "second_factor totp\ninsecure_allow_http", 1)
	}
	return caddyfile(options, site(estateHosts[0], "gatehouse")+site(estateHosts[1], "protect\nreverse_proxy $APP"), "servers {\nprotocols h1 h2\n}")
}

func (e *estate) newUser() string {
	e.users++
	name := fmt.Sprint("user", e.users)
	e.addUser(name)
	return name
}

func (e *estate) expect(w window, texts ...string) {
	e.t.Helper()
	if text := w.evaluate("document.body.innerText"); !containsAll(text, texts) {
		e.t.Fatalf("%s does not show %q:\n%s", w.evaluate("location.href"), texts, text)
	}
}

// journey takes a new user through login, enrolment, the hand-off, consent, logout, and a
// second login with a code.
func (e *estate) journey(w window) {
	e.t.Helper()
	user, address := e.newUser(), e.wiki+deepLink
	arrives := func() {
		e.t.Helper()
		e.expect(w, seenAs(user))
		if got := w.evaluate("location.href"); got != address {
			e.t.Fatalf("the login led to %s, want %s", got, address)
		}
	}
	logOut := func() {
		e.t.Helper()
		w.visit(e.wiki + "/.gatehouse/logout")
		w.press("Log out")
		e.expect(w, "You are logged out")
	}
	w.visit(address)
	w.send("username", user, "password", password)
	e.expect(w, "Set up your authenticator")
	key := w.evaluate(`document.getElementById("key").innerText`)
	w.send("code", e.code(key, 0))
	w.press("I have saved them: continue")
	arrives()

	// The client is on another site, and links to the issuer.
	w.visit("http://" + e.app.address + "/client")
	w.evaluate(fmt.Sprintf(`document.body.innerHTML = '<a href="%s">Log in here</a>'`, e.login+"/oauth2/authorize?"+url.Values{
		"client_id": {"notes"}, "response_type": {"code"}, "scope": {"openid"}, "state": {"s"}, "redirect_uri": {"http://" + e.app.address + "/callback"},
	}.Encode()))
	w.press("Log in here")
	e.expect(w, "Allow Team notes?")
	e.app.take()
	w.press("Accept")
	e.expect(w, "uri=[/callback?code=")
	if got := e.app.take(); len(got) != 1 {
		e.t.Errorf("the client got %d requests, want one", len(got))
	}

	logOut()
	w.visit(address)
	w.send("username", user, "password", password)
	w.send("code", e.code(key, 1))
	arrives()
	logOut()
}

// harshHeaders sets, in each form that the directive has, what would stop a login.
const harshHeaders = `header { | ` +
	`Strict-Transport-Security max-age=60 | X-Frame-Options SAMEORIGIN | Referrer-Policy no-referrer | ` +
	`Cross-Origin-Opener-Policy same-origin | Cross-Origin-Embedder-Policy require-corp | Cross-Origin-Resource-Policy same-origin | ` +
	`Content-Security-Policy "default-src 'none'; form-action 'none'; require-trusted-types-for 'script'" | -Server | } | ` +
	`header { | defer | +Content-Security-Policy sandbox | } | header >Set-Cookie SameSite=Lax SameSite=Strict | ` +
	`header ?Permissions-Policy "camera=(), publickey-credentials-get=(), publickey-credentials-create=()" | ` +
	`@ours not path /docs/* | header @ours { | defer | Clear-Site-Data "\"cookies\"" | Cache-Control "public, max-age=3600" | }`

// harshProxy has HAProxy add to our headers, and replace them.
var harshProxy = []string{
	`http-response add-header Content-Security-Policy "default-src 'self'; form-action 'self'; frame-ancestors 'none'; require-trusted-types-for 'script'"`,
	`http-response set-header Referrer-Policy no-referrer`,
	`http-response set-header Cache-Control "public, max-age=3600" unless { res.hdr(Via) -m found }`, // which only the application's responses have
	`http-response replace-header Set-Cookie (.*)SameSite=Lax(.*) "\1SameSite=Strict\2; HttpOnly"`,
	`http-response set-header Cross-Origin-Opener-Policy same-origin`,
	`http-response set-header Cross-Origin-Embedder-Policy require-corp`,
	`http-response set-header Cross-Origin-Resource-Policy same-origin`,
	`http-response set-header Permissions-Policy "camera=(), publickey-credentials-create=()"`,
	`http-response set-header Clear-Site-Data "\"storage\""`,
}

func TestInChromiumNoHeaderOfASiteBreaksTheLogin(t *testing.T) {
	t.Parallel()
	b, e := chromium(t).newLenientTab(), startEstate(t, "https")
	must(t, e.reload(e.caddyfile(harshHeaders)))
	e.journey(b)

	b.plugIn()
	user := e.newUser()
	b.open(e.wiki+"/docs/").logIn(user, password).click("Use a passkey").click("Create passkey").click("I have saved them: continue").shows(seenAs(user))
}

func TestInChromiumNoHeaderOfAProxyBreaksTheLogin(t *testing.T) {
	t.Parallel()
	b := chromium(t).newLenientTab()
	startEstate(t, "http", harshProxy...).journey(b)
	e := startEstate(t, "https", harshProxy...)
	e.journey(b)

	// A policy that forbids passkeys cannot be got around, so the page names it.
	b.plugIn()
	b.open(e.wiki+"/docs/").logIn(e.newUser(), password).click("Use a passkey")
	b.clickInPlace("Create passkey")
	eventually(t, "the page names the policy", func() bool { return strings.Contains(b.evaluate("document.body.innerText"), "Permissions-Policy") })

	// A page with no content leaves the page before it on the screen.
	b.click("Start again").open(e.wiki+"/no-content").logIn(e.newUser(), password)
	b.submit("code", e.code(b.evaluate(`document.getElementById("key").innerText`), 0)).clickInPlace("I have saved them: continue")
	eventually(t, "the application has answered", func() bool {
		return slices.ContainsFunc(e.app.take(), func(r *http.Request) bool { return r.URL.Path == "/no-content" })
	})
	b.fits("onward")
}

func TestInChromiumAProxysPolicyAgainstScriptsLeavesALoginOrNamesTheFix(t *testing.T) {
	t.Parallel()
	b := chromium(t).newLenientTab()
	e := startEstate(t, "https", append(slices.Clone(harshProxy),
		`http-request set-var(txn.query) query`,
		`http-response add-header Content-Security-Policy "default-src 'none'"`,
		`http-response set-header Clear-Site-Data "\"cookies\"" if { var(txn.query) -m sub no-cookies }`,
		`http-response add-header Content-Security-Policy "sandbox" if { var(txn.query) -m sub no-forms }`,
		`http-response add-header Content-Security-Policy "sandbox allow-forms" if { var(txn.query) -m sub no-origin }`)...)
	const advice = "keep the proxy’s Content-Security-Policy"
	b.open(e.login + "/.gatehouse/login?reloaded&no-forms").shows(advice)
	b.open(e.login+"/.gatehouse/login?reloaded&no-origin").logIn("alice", password).shows("did not say which site", advice)

	user := e.newUser()
	b.open(e.wiki+"/no-cookies").logIn(user, password).shows("did not keep the cookie")
	link, _, _ := strings.Cut(e.wiki+deepLink, "#")
	b.open(link).logIn(user, password).click("Use a passkey").click("Create passkey").shows("script did not run", advice).click("Use an authenticator app")
	b.submit("code", e.code(b.evaluate(`document.getElementById("key").innerText`), 0)).click("I have saved them: continue").shows(seenAs(user)).isAt(link)
}

func TestInFirefoxAUserGoesFromFirstLoginToLogout(t *testing.T) {
	t.Parallel()
	w := firefox(t, estateHosts...)
	direct := startEstate(t, "https")
	direct.journey(w)
	must(t, direct.reload(direct.caddyfile(harshHeaders)))
	direct.journey(w)
	startEstate(t, "https", harshProxy...).journey(w)
}

func TestASitesHeadersStayOnItsOwnPagesAndWhereTheyDoNoHarm(t *testing.T) {
	t.Parallel()
	s := start(t, caddyfile("backend local", inWiki(`header { | Strict-Transport-Security max-age=60 | Content-Security-Policy sandbox | `+
		`Permissions-Policy "publickey-credentials-get=(), camera=()" | Cache-Control public | -Set-Cookie | } | `+
		`header /.gatehouse/logout >Clear-Site-Data "\"storage\"" | protect | reverse_proxy $APP`)))
	s.addUser("alice")
	browser := s.browser()
	form := browser.Open(s.fill(wiki))
	application := form.LogIn("alice", password).Expect(http.StatusOK, seenAs("alice"))
	for _, c := range []struct {
		header     http.Header
		name, want string
	}{
		{form.Header, "Strict-Transport-Security", "max-age=60"}, {form.Header, "Permissions-Policy", "camera=()"}, {form.Header, "Cache-Control", "no-store"},
		{browser.Open(s.fill(wiki + "/.gatehouse/logout")).Header, "Clear-Site-Data", `"storage"`},
		{application.Header, "Content-Security-Policy", "sandbox"}, {application.Header, "Cache-Control", "public"},
		{application.Header, "Permissions-Policy", "publickey-credentials-get=(), camera=()"},
	} {
		if got := strings.Join(c.header.Values(c.name), "|"); got != c.want {
			t.Errorf("%s is %q, want %q", c.name, got, c.want)
		}
	}
}
