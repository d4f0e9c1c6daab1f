package e2e

import (
	"net/http"
	"net/url"
	"strings"
	"testing"

	"golang.org/x/oauth2"
	"golang.org/x/oauth2/clientcredentials"

	"github.com/gatehouse-auth/gatehouse/internal/testenv"
	"github.com/gatehouse-auth/gatehouse/internal/testenv/visitor"
)

// nodeProvider is npm's oidc-provider, which is certified, and a Gatehouse that trusts it.
type nodeProvider struct {
	*server
	url string
}

const nodeAPI = "http://api.localhost:$PORT"

func (p nodeProvider) config(rules string) string {
	options := "url " + loopbackLogin + "\nsession {\nrecheck 1s\n}\n"
	for name, issuer := range map[string]string{"plain": "/plain", "online": "/plain", "picky": "/plain", "strict": "/strict"} {
		scopes := "profile email groups"
		if name != "online" {
			scopes += " offline_access"
		}
		options += lines(`provider ` + name + ` ` + p.url + issuer + ` { | client_id ` + name + ` | client_secret "` + oddSecret + `" | scopes ` + scopes + ` | ` + rules + ` | } | `)
	}
	return caddyfile(options, lines(loopbackLogin+` { | log | gatehouse | } | `+
		nodeAPI+` { | protect { | bearer plain | allow role editors | allow client plain@plain | } | reverse_proxy $APP | } | `)+
		inWiki(`protect | protect /edit { | allow role editors | } | reverse_proxy $APP`), "debug")
}

func (p nodeProvider) setUser(name, claims string) {
	p.t.Helper()
	request, err := http.NewRequestWithContext(p.t.Context(), http.MethodPost, p.url+"/users/"+name, strings.NewReader(claims))
	must(p.t, err)
	response, err := p.transport().RoundTrip(request)
	must(p.t, err)
	must(p.t, response.Body.Close())
}

func (p nodeProvider) addUser(name, group string) {
	p.setUser(name, `{"name":"Dr `+name+`","email":"`+name+`@example.test","email_verified":true,"groups":["`+group+`"]}`)
}

func (p nodeProvider) logInAt(provider, user string) (*visitor.Browser, *visitor.Page) {
	browser := p.browser()
	return browser, browser.Open(p.fill(wiki)).Submit("provider", provider).Expect(200, "At the provider").Submit("user", user)
}

func (p nodeProvider) loggedInAt(provider, user string) *visitor.Browser {
	p.addUser(user, "eng")
	browser, page := p.logInAt(provider, user)
	page.Expect(200, seenAs(user+"@example.test@"+provider))
	return browser
}

func (p nodeProvider) answered(event string) int {
	return strings.Count(p.browser().Open(p.url+"/events").Body, event)
}

func TestACertifiedProviderVouchesForUsersAndTokens(t *testing.T) {
	t.Parallel()
	port := unusedPort(t)
	p := nodeProvider{install(t), "http://127.0.0.1:" + port}
	testenv.StartNodeServer(t, "testdata/oidc-provider", port, p.fill(loopbackLogin), p.fill(nodeAPI), oddSecret)
	const rules = "admit email_domain example.test | role groups eng editors"
	p.configure(p.config(rules))
	p.start()

	t.Log("claims that only userinfo has; pushed requests, Ed25519 and a secret in the body")
	for _, provider := range []string{"plain", "picky", "strict"} {
		want := "Remote-Email=ann@example.test Remote-Groups=editors Remote-Name=Dr ann Remote-User=ann@example.test@" + provider
		if got := identityIn(p.reaches(func() { p.loggedInAt(provider, "ann") })); got != want {
			t.Errorf("got %s, want %s", got, want)
		}
	}

	t.Log("refusals")
	p.setUser("eve", `{"email":"eve@example.test","email_verified":false}`)
	p.keepsOut(func() {
		for _, user := range []string{"eve", "nobody"} {
			_, page := p.logInAt("plain", user)
			page.Expect(401, "was not accepted")
		}
		for _, change := range []func(url.Values){func(q url.Values) { q.Del("iss") }, func(q url.Values) { q.Set("code", "made-up") }} {
			browser := p.browser()
			browser.StopAt = "/callback/"
			back, err := url.Parse(browser.Open(p.fill(wiki)).Submit("provider", "plain").Submit("user", "ann").Header.Get("Location"))
			must(t, err)
			query := back.Query()
			change(query)
			back.RawQuery = query.Encode()
			browser.Open(back.String()).Expect(401)
		}
	})
	if n := p.answered("authorization_code invalid_grant"); n != 1 {
		t.Errorf("a refused code was sent %d times", n)
	}
	for _, cause := range []string{"nobody here has that name", "the answer has no iss", "grant request is invalid"} {
		if len(p.logged(cause)) == 0 {
			t.Errorf("%q is not in the log", cause)
		}
	}

	t.Log("re-checks, with a new refresh token each time")
	bob := p.loggedInAt("picky", "bob")
	for _, step := range []struct {
		group  string
		status int
	}{{"sales", 403}, {"eng", 200}} {
		p.addUser("bob", step.group)
		p.awaitStatus(bob, wiki+"/edit", step.status)
	}
	if n := p.answered("refresh_token invalid"); n != 0 {
		t.Errorf("%d refreshes failed", n)
	}
	p.setUser("bob", "null")
	p.awaitStatus(bob, wiki, 401)

	t.Log("back-channel logout, by sid and by sub")
	for _, provider := range []string{"plain", "online"} {
		desk, phone := p.loggedInAt(provider, "cy"), p.loggedInAt(provider, "cy")
		desk.Open(p.url+"/plain/session/end").Submit("logout", "yes").Expect(200, "Logged out")
		desk.Fetch(p.fill(wiki)).Expect(401)
		phone.Fetch(p.fill(wiki)).Expect(map[string]int{"plain": 200, "online": 401}[provider])
	}

	t.Log("bearer tokens")
	resource := url.Values{"resource": {p.fill(nodeAPI)}}
	robot, err := (&clientcredentials.Config{ClientID: "plain", ClientSecret: oddSecret, TokenURL: p.url + "/plain/token", EndpointParams: resource}).Token(t.Context())
	must(t, err)
	p.call(p.fill(nodeAPI), "Bearer "+robot.AccessToken).Expect(401) // no admit line holds for a client
	app := oauth2.Config{
		ClientID: "plain", ClientSecret: oddSecret, RedirectURL: p.fill(loopbackLogin + "/elsewhere"), Scopes: []string{"openid", "read"},
		Endpoint: oauth2.Endpoint{AuthURL: p.url + "/plain/auth", TokenURL: p.url + "/plain/token"},
	}
	forAPI := oauth2.SetAuthURLParam("resource", p.fill(nodeAPI))
	tokens, err := app.Exchange(t.Context(), p.browser().Open(app.AuthCodeURL("s", forAPI)).Submit("user", "ann").URL.Query().Get("code"), forAPI)
	must(t, err)
	p.call(p.fill(nodeAPI), "Bearer "+tokens.AccessToken).Expect(200, seenAs("ann@example.test@plain"))
	idToken, _ := tokens.Extra("id_token").(string)
	p.call(p.fill(nodeAPI), "Bearer "+idToken).Expect(401)

	t.Log("a reload applies to a session that has no refresh token")
	dee := p.loggedInAt("online", "dee")
	must(t, p.reload(p.config("admit email_domain example.test | role groups sales editors")))
	dee.Fetch(p.fill(wiki + "/edit")).Expect(403)
	must(t, p.reload(p.config("admit claim groups sales | admit claim sub plain")))
	dee.Fetch(p.fill(wiki)).Expect(401)
	if got := identityIn(p.reaches(func() { p.call(p.fill(nodeAPI), "Bearer "+robot.AccessToken) })); got != "Remote-Client=plain@plain" {
		t.Errorf("for a client's token the API got %s", got)
	}
	p.keepsSecret(oddSecret, robot.AccessToken)
}
