package e2e

import (
	"crypto/rand"
	"net/url"
	"strings"
	"testing"

	"github.com/chromedp/chromedp"

	"github.com/gatehouse-auth/gatehouse/internal/testenv"
)

// deepLink has all that a careless redirect would alter.
const deepLink = "/docs/a%2Fb%20c/caf%C3%A9;v=1?q=x%26y+z&next=%2F%2Fother&empty=&q=2#part/2?x=%20"

// enrolByPhone scans the QR code and confirms it. It returns the key.
func (b *tab) enrolByPhone(user string) string {
	b.t.Helper()
	link, err := url.Parse(b.shows("Set up your authenticator").scan())
	must(b.t, err)
	key := link.Query().Get("secret")
	if link.Scheme != "otpauth" || !strings.HasSuffix(link.Path, ":"+user) || b.evaluate(`document.getElementById("key").innerText`) != key {
		b.t.Fatalf("the QR code holds %s, which is not the user and key on the page", link)
	}
	b.submit("code", oathtool(b.t, key, "now")).shows("Save your recovery codes")
	return key
}

func oathtool(t *testing.T, key, when string) string {
	t.Helper()
	return outputOf(t, "oathtool", "--totp", "--base32", "--now", when, key)
}

func TestInChromiumADirectoryUserGoesFromFirstLoginToLogout(t *testing.T) {
	t.Parallel()
	for _, c := range []struct {
		name, options, sites string
		directory            func(*testing.T) *testenv.Directory
	}{
		{"OpenLDAP with no login site", "", "", func(t *testing.T) *testenv.Directory { return testenv.StartOpenLDAP(t).Directory }},
		{"389 with no login site", "", "", func(t *testing.T) *testenv.Directory { return testenv.Shared389(t).Directory }},
		{"Active Directory with a login site", "url " + loginSite, loginBlock, func(t *testing.T) *testenv.Directory { return testenv.SharedActiveDirectory(t).Directory }},
	} {
		t.Run(c.name, func(t *testing.T) {
			t.Parallel()
			testenv.Need(t, "chromium", "zbarimg", "oathtool")
			directory := c.directory(t)
			user := "new" + strings.ToLower(rand.Text()[:6])
			directory.AddUser(t, testenv.User{Name: user, Groups: []string{"engineers"}, MustChange: true})
			s := start(t, caddyfile(ldapBackend(directory)+"second_factor totp\n"+c.options, c.sites+inWiki(`protect RULE | reverse_proxy $APP`)))
			address := s.fill(wiki + deepLink)
			const second, third = "Second-choice-77", "Third-choice-88"
			change := func(b *tab, to string) *tab {
				t.Helper()
				return b.shows("Change your password").submit("new_password", to, "confirm_password", to)
			}
			logOut := func(b *tab) *tab {
				t.Helper()
				return b.open(s.fill(wiki + "/.gatehouse/logout")).click("Log out").shows("You are logged out").open(address).shows("User name")
			}

			b := chromium(t).open(address).logIn(user, "a wrong guess").shows("not accepted")
			b.submit("password", password).fits("new-password")
			change(b, "short").shows("Change your password")
			if b.evaluate(`document.getElementById("error")?.innerText ?? ""`) == "" {
				t.Error("the directory's refusal of a weak password is not explained")
			}
			key := change(b, second).enrolByPhone(user)
			codes := strings.Fields(b.reload().evaluate(`document.querySelector(".codes").innerText`))
			if len(codes) != 10 {
				t.Fatalf("got the recovery codes %q, want ten", codes)
			}
			s.keepsOut(func() { b.reload().shows(codes...) })
			b.click("I have saved them: continue").shows(seenAs(user)).isAt(address)

			// An existing factor comes before a forced change.
			directory.ExpirePassword(t, user)
			code := oathtool(t, key, "now + 30 seconds")
			logOut(b).logIn(strings.ToUpper(user), second).shows("Enter your code").submit("code", code[:3]+" "+code[3:])
			change(b, third).shows(seenAs(user)).isAt(address)

			recoverWith := func(code string) *tab {
				t.Helper()
				get(b, chromedp.Click(chromedp.CSS("summary")))
				return b.submit("recovery", code)
			}
			logOut(b).logIn(user, third)
			recoverWith(codes[0]).shows(seenAs(user)).isAt(address)
			logOut(b).logIn(user, third)
			recoverWith(codes[0]).shows("That code was not accepted")
		})
	}
}

func TestInChromiumLoggingInWorksTheWayPeopleUseBrowsers(t *testing.T) {
	t.Parallel()
	const secureWiki, secureLogin = "https://wiki.example.org:$PORT", "https://login.example.com:$PORT"
	for _, c := range []struct{ name, origin, options, sites string }{
		{"no login site", wiki, "", protectedWiki},
		{"a login site on another domain, over HTTPS", secureWiki, "url " + secureLogin,
			lines(secureLogin + ` { | gatehouse | } | ` + secureWiki + ` { | protect | reverse_proxy $APP | }`)},
	} {
		t.Run(c.name, func(t *testing.T) {
			t.Parallel()
			first := chromium(t)
			s := start(t, caddyfile("backend local\n"+c.options, c.sites, "servers {\nprotocols h1 h2\n}"))
			s.addUser("alice")
			if c.origin == secureWiki {
				s.awaitCertificates("wiki.example.org", "login.example.com")
			}
			at := func(uri string) string { return s.fill(c.origin + uri) }

			bookmark := first.open(at(deepLink)).fits("login").location()
			second, third := first.newTab().open(at("/second?x=1#two")), first.newTab().open(at("/third"))
			first.reload().logIn("alice", "a wrong guess").shows("not accepted").fits("login-error")
			first.submit("password", password).shows(seenAs("alice")).isAt(at(deepLink))
			first.reload().shows(seenAs("alice")).isAt(at(deepLink))

			// The other tabs still show a form: one is reloaded, the other sent.
			second.reload().shows(seenAs("alice")).isAt(at("/second?x=1#two"))
			third.logIn("alice", password).shows(seenAs("alice")).isAt(at("/third"))
			third.back().shows(seenAs("alice")).isAt(at("/third"))
			first.reload().shows(seenAs("alice"))

			second.open(bookmark).shows(seenAs("alice")).isAt(at(deepLink))
			second.open(at("/.gatehouse/logout")).click("Log out").shows("You are logged out")
			first.reload().shows("User name")

			// The next day the bookmark is opened with no cookies, after a restart.
			s.restart()
			fresh := chromium(t)
			fresh.open(bookmark).logIn("alice", password).shows(seenAs("alice")).isAt(at(deepLink))
			fresh.open(at("/.gatehouse/login")).shows(seenAs("alice")).isAt(at("/"))
		})
	}
}

func TestInChromiumEveryPageWorksAndFitsAPhone(t *testing.T) {
	t.Parallel()
	testenv.Need(t, "chromium", "zbarimg", "oathtool")
	s := start(t, caddyfile("backend local {\nsetup_link\n}\nsecond_factor totp\n"+issuerOptions, loginBlock+inWiki(`protect RULE | reverse_proxy $APP`)))
	const name = "Ada <b>Lovelace</b>"
	b := chromium(t).open(s.setupLinks()[0]).fits("setup")
	b.submit("username", "ada", "full_name", name, "email", "ada.lovelace@analytical-engines.example.org", "new_password", password, "confirm_password", password)

	get(b, chromedp.Click(chromedp.CSS(".reveal")))
	if got := b.evaluate(`document.getElementById("password").type`); got != "text" {
		t.Errorf("after Show, the password field has the type %s", got)
	}
	key := b.shows("has been created").logIn("ada", password).fits("enrolment").enrolByPhone("ada")
	b.fits("recovery-codes").click("I have saved them: continue").shows("Your account", name).fits("account")
	b.open(s.fill(wiki)).shows("No access").fits("forbidden")
	b.click("Log out").fits("logout").click("Log out").fits("logged-out")

	rp := s.relyingParty()
	b.open(rp.loginURL()).logIn("ada", password).fits("code")
	b.submit("code", oathtool(t, key, "now + 30 seconds")).shows("Allow Team notes?").fits("consent")
	callback, err := url.Parse(b.click("Accept").location())
	must(t, err)
	_, err = rp.redeem(callback.Query().Get("code"))
	must(t, err)
}
