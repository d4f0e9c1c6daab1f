package e2e

import (
	"net/http"
	"os"
	"strings"
	"testing"

	"golang.org/x/oauth2"
)

func TestASecondGatehouseVouchesForUsersAndTokens(t *testing.T) {
	t.Parallel()
	s, upstream := install(t), install(t)
	partner, api := upstream.fill("https://id.localhost:$PORT"), s.fill("http://api.localhost:$PORT")
	upstream.configure(caddyfile("backend local\ndisplay_name Partner\nurl "+partner+s.fill(lines(
		` | oauth { | access_token_format jwt | audiences `+api+` | `+robotClient+
			`client notes { | secret `+clientSecret+` | skip_consent | redirect_uri `+loginSite+`/.gatehouse/callback/partner http://$APP/callback | } | }`)),
		lines(partner+` { | gatehouse | }`), "servers {\nprotocols h1 h2\n}"))
	upstream.start()
	upstream.awaitCertificates("id.localhost")
	upstream.addUser("alice", "eng", "admins")
	upstream.addUser("bob", "sales")
	upstream.stop()
	root, err := os.ReadFile(upstream.Path("home/data/caddy/pki/authorities/local/root.crt"))
	must(t, err)
	s.write("partner.pem", string(root))

	provider := func(name, label string) string {
		return lines(`provider ` + name + ` ` + partner + `/oauth2 { | label "` + label + `" | client_id notes | client_secret {env.SECRET} | ca_file partner.pem | ` +
			`scopes profile groups | username_claim preferred_username | admit claim groups eng | admit claim sub robot | role groups eng editors | } | `)
	}
	sites := lines(loginSite+` { | log | gatehouse | } | `+api+` { | log | protect { | bearer partner { | scopes read | } | `+
		`allow role editors | allow client robot@partner | } | reverse_proxy $APP | } | `) +
		inWiki(`protect /recent/* { | max_age 1m | } | protect | protect /admin/* { | allow user alice | allow role admins | } | reverse_proxy $APP`)
	s.Env = []string{"SECRET=" + clientSecret}
	s.configure(caddyfile("backend local\nurl "+loginSite+"\n"+provider("partner", "Partner Corp")+provider("other", "Example University"), sites, "debug"))
	s.start()
	s.addUser("alice")
	// The browsers of this test trust the partner's authority.
	s.write("home/data/caddy/pki/authorities/local/root.crt", string(root))

	s.logIn(wiki, "alice")
	s.browser().Open(s.fill(wiki)).Submit("provider", "partner").Expect(http.StatusServiceUnavailable, "Partner Corp cannot be reached", "Password")
	upstream.start()
	upstream.awaitCertificates("id.localhost")
	eventually(t, "the provider is tried again", func() bool {
		return s.browser().Open(s.fill(wiki)).Submit("provider", "partner").Status == http.StatusOK
	})

	browser := s.browser()
	r := s.reaches(func() {
		browser.Open(s.fill(wiki+"/a?b")).Submit("provider", "partner").LogIn("alice", password).Expect(200, "uri=[/a?b]")
	})
	if got := identityIn(r); got != "Remote-Groups=editors Remote-User=alice@partner" {
		t.Errorf("the application got %s", got)
	}
	s.keepsOut(func() {
		browser.Open(s.fill(wiki + "/admin/")).Expect(403)
		s.browser().Open(s.fill(wiki)).Submit("provider", "partner").LogIn("bob", password).Expect(401, "Partner Corp was not accepted")
	})
	browser.Post(s.fill(wiki + "/.gatehouse/logout"))
	browser.Open(s.fill(wiki)).Submit("provider", "partner").Expect(200, seenAs("alice@partner"))
	browser.Post(s.fill(wiki + "/.gatehouse/logout"))
	browser.Open(s.fill(wiki+"/recent/")).Submit("provider", "partner").Expect(200, "password again").LogIn("alice", password).Expect(200, seenAs("alice@partner"))

	rp := s.relyingPartyAt(partner)
	rp.config.Scopes = append(rp.config.Scopes, "read")
	tokens, err := rp.redeem(browser.Open(rp.loginURL(oauth2.SetAuthURLParam("resource", api))).URL.Query().Get("code"))
	must(t, err)
	robot := s.clientToken(partner, api, "read")
	if got := identityIn(s.reaches(func() { s.call(api, "Bearer "+robot) })); got != "Remote-Client=robot@partner Remote-Scopes=read" {
		t.Errorf("for a client's token the API got %s", got)
	}
	if got := identityIn(s.reaches(func() { s.call(api, "Bearer "+tokens.AccessToken).Expect(200) })); !containsAll(got, []string{"Remote-User=alice@partner", "Remote-Client=notes@partner"}) {
		t.Errorf("for a user's token the API got %s", got)
	}
	idToken, _ := tokens.Extra("id_token").(string)
	s.keepsOut(func() {
		s.call(api, "Bearer "+idToken).Expect(401)
		s.call(api, "Bearer "+s.clientToken(partner, api, "write")).Expect(403)
	})
	s.keepsSecret(clientSecret, robot, tokens.AccessToken, idToken[strings.LastIndexByte(idToken, '.'):])

	t.Run("in Chromium", func(t *testing.T) {
		s, tab := s.in(t), chromium(t)
		tab.open(s.fill(wiki+"/a")).fits("providers").click("Continue with Partner Corp").logIn("bob", password).shows("not accepted").fits("provider-refused")
		tab.open(partner + "/.gatehouse/logout").click("Log out")
		must(t, s.reload(caddyfile("url "+loginSite+"\n"+provider("partner", "Partner Corp"), sites)))
		tab.open(s.fill(wiki+"/a")).fits("provider-alone").click("Continue with Partner Corp").logIn("alice", password).shows(seenAs("alice@partner")).isAt(s.fill(wiki + "/a"))
		tab.open(s.fill(loginSite)).shows("alice@partner").fits("provider-account")
	})
}
