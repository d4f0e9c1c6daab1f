package engine

import (
	"encoding/base64"
	"encoding/json"
	"net/http"
	"net/url"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/coreos/go-oidc/v3/oidc"
	"golang.org/x/oauth2"

	"github.com/gatehouse-auth/gatehouse/delegate"
	"github.com/gatehouse-auth/gatehouse/internal/testenv/visitor"
	"github.com/gatehouse-auth/gatehouse/oauth"
)

const (
	issuer       = loginSite + "/oauth2"
	callback     = "https://client.example/callback"
	clientSecret = "s3cret+with:odd%41 characters"
)

func withClients(c *Config) {
	plain := oauth.Metadata{RedirectURIs: []string{callback, "http://127.0.0.1/callback"}}
	named := plain
	named.Name = "Other App"
	c.Issuer.Clients = []oauth.Client{
		{ID: "trusted", Secret: clientSecret, Metadata: plain, SkipConsent: true},
		{ID: "other", Secret: clientSecret, Metadata: named, Scopes: []string{"openid", "email"}},
		{ID: "native", Type: oauth.Public, Metadata: plain, SkipConsent: true},
	}
}

func authorizeURL(client string, parameters ...string) string {
	query := visitor.Form("client_id", client, "response_type", "code", "redirect_uri", callback, "scope", "openid", "state", "a b&c")
	for i := 0; i < len(parameters); i += 2 {
		query.Set(parameters[i], parameters[i+1])
	}
	return issuer + "/authorize?" + query.Encode()
}

// answer returns what a page sends back to the client.
func (r *rig) answer(page *visitor.Page) url.Values {
	r.t.Helper()
	location, err := url.Parse(page.Expect(303).Header.Get("Location"))
	r.must(err)
	query, err := url.ParseQuery(location.RawQuery + location.EscapedFragment())
	r.must(err)
	if query.Get("state") != "a b&c" || query.Get("iss") != issuer {
		r.t.Errorf("the answer %s lacks its state or issuer", location)
	}
	return query
}

func (r *rig) code(b *visitor.Browser, client string, parameters ...string) string {
	r.t.Helper()
	b.StopAt = "/callback"
	answer := r.answer(b.Open(authorizeURL(client, parameters...)))
	if answer.Get("code") == "" {
		r.t.Fatalf("no code: %v", answer)
	}
	return answer.Get("code")
}

func (r *rig) redeem(client, code string, fields ...string) *visitor.Page {
	form := visitor.Form("grant_type", "authorization_code", "code", code, "redirect_uri", callback, "client_id", client, "client_secret", clientSecret)
	if client == "native" {
		form.Del("client_secret")
	}
	for i := 0; i < len(fields); i += 2 {
		form.Set(fields[i], fields[i+1])
	}
	return r.browser().Send(http.MethodPost, issuer+"/token", form)
}

type tokens struct {
	Access  string `json:"access_token"`
	ID      string `json:"id_token"`
	Refresh string `json:"refresh_token"`
}

func (r *rig) tokensIn(page *visitor.Page) (found tokens) {
	r.t.Helper()
	r.must(json.Unmarshal([]byte(page.Expect(200).Body), &found))
	return found
}

func (r *rig) userinfo(token string) *visitor.Page {
	return r.browser().Send(http.MethodGet, issuer+"/userinfo", nil, "Authorization", "Bearer "+token)
}

func TestIDTokenVerifiesAfterARestartAndCarriesTheClaims(t *testing.T) {
	r := newRig(t, withTOTP, withLoginSite, withClients)
	loggedInAt := r.now()
	_, b := r.enrolled("alice")
	got := r.tokensIn(r.redeem("trusted", r.code(b, "trusted", "scope", "openid profile email groups", "nonce", "n-1")))
	r.restart()

	ctx := oidc.ClientContext(t.Context(), &http.Client{Transport: r.transport("192.0.2.9")})
	provider, err := oidc.NewProvider(ctx, issuer)
	r.must(err)
	token, err := provider.Verifier(&oidc.Config{ClientID: "trusted", Now: r.now}).Verify(ctx, got.ID)
	r.must(err)
	r.must(token.VerifyAccessToken(got.Access))
	var claims struct {
		Username    string `json:"preferred_username"`
		Email       string
		Groups, AMR []string
		AuthTime    int64 `json:"auth_time"`
	}
	r.must(token.Claims(&claims))
	if token.Subject != r.accountID("alice") || token.Nonce != "n-1" || claims.Username != "alice" || claims.Email != "alice@example.test" ||
		!slices.Equal(claims.Groups, []string{"Admins", "staff"}) || !slices.Contains(claims.AMR, "otp") || claims.AuthTime != loggedInAt.Unix() {
		t.Errorf("the ID token holds %+v and %+v", token, claims)
	}
	r.userinfo(got.Access).Expect(200, `"groups":["Admins","staff"]`, token.Subject)
	r.userinfo(got.ID).Expect(401, "invalid_token")
	r.browser().Fetch(issuer+"/userinfo/emails").Expect(404, `"error"`)
	if keys := r.browser().Fetch(issuer + "/jwks").Body; strings.Contains(keys, `"d"`) {
		t.Errorf("the JWKS holds a private key: %s", keys)
	}
}

func TestClaimsFollowTheScopes(t *testing.T) {
	r := newRig(t, withLoginSite, withClients)
	r.users.add("3", "carol")
	b := r.loggedIn("carol")
	subject := `"sub":"` + r.accountID("carol") + `"}`
	for scope, want := range map[string]string{"openid": "{" + subject, "groups openid": `{"groups":[],` + subject} {
		r.userinfo(r.tokensIn(r.redeem("trusted", r.code(b, "trusted", "scope", scope))).Access).Expect(200, want)
	}
	got := r.tokensIn(r.redeem("trusted", r.code(b, "trusted", "scope", "email")))
	if r.userinfo(got.Access).Expect(403, "insufficient_scope"); got.ID != "" {
		t.Error("an ID token was issued without the scope openid")
	}
}

func TestUnregisteredRedirectURIGetsAnErrorPage(t *testing.T) {
	r := newRig(t, withLoginSite, withClients)
	b := r.loggedIn("alice")
	for _, uri := range []string{
		"", callback + "/", callback + "?x=1", callback + "#x", "https://CLIENT.example/callback", "https://client.example:444/callback",
		"https://client.example.evil.example/callback", "http://127.0.0.1:80@evil.example/callback", "http://localhost:9/callback",
	} {
		b.Open(authorizeURL("trusted", "redirect_uri", uri)).Expect(400, "redirect_uri")
	}
	b.Open(authorizeURL("trusted")+"&redirect_uri=https://evil.example/").Expect(400, "repeated")
	r.code(b, "trusted", "redirect_uri", "http://127.0.0.1:49152/callback")
}

func TestBadAuthorizationRequestsAreSentBack(t *testing.T) {
	r := newRig(t, withLoginSite, withClients)
	b := r.loggedIn("alice")
	b.StopAt = callback
	challenge := oauth2.S256ChallengeFromVerifier("v")
	for address, want := range map[string]string{
		authorizeURL("native"):                              "invalid_request",
		authorizeURL("native", "code_challenge", challenge): "invalid_request",
		authorizeURL("native", "code_challenge", challenge, "code_challenge_method", "plain"): "invalid_request",
		authorizeURL("trusted", "response_type", "token"):                                     "unsupported_response_type",
		authorizeURL("trusted", "request", "e30.e30."):                                        "invalid_request_object",
		authorizeURL("other", "scope", "openid groups"):                                       "invalid_scope",
		authorizeURL("other", "prompt", "none"):                                               "consent_required",
	} {
		if answer := r.answer(b.Open(address)); answer.Get("error") != want || answer.Has("code") {
			t.Errorf("%s: got %v, want %s", address, answer, want)
		}
	}
}

func TestCodeIsBoundToItsRequest(t *testing.T) {
	r := newRig(t, withLoginSite, withClients)
	b := r.loggedIn("alice")
	verifier := oauth2.GenerateVerifier()
	pkce := []string{"code_challenge", oauth2.S256ChallengeFromVerifier(verifier), "code_challenge_method", "S256"}
	for _, page := range []*visitor.Page{
		r.redeem("native", r.code(b, "native", pkce...)),
		r.redeem("native", r.code(b, "native", pkce...), "code_verifier", oauth2.GenerateVerifier()),
		r.redeem("trusted", r.code(b, "trusted", pkce...)),
		r.redeem("trusted", r.code(b, "trusted"), "code_verifier", verifier),
		r.redeem("trusted", r.code(b, "trusted"), "redirect_uri", "http://127.0.0.1/callback"),
		r.redeem("other", r.code(b, "trusted")),
	} {
		page.Expect(400, "invalid_grant")
	}
	r.redeem("native", r.code(b, "native", pkce...), "code_verifier", verifier).Expect(200)

	first, second := r.code(b, "trusted"), r.code(b, "trusted")
	r.wait(time.Minute - time.Millisecond)
	got := r.tokensIn(r.redeem("trusted", first))
	r.wait(time.Millisecond)
	r.redeem("trusted", second).Expect(400, "invalid_grant")
	r.redeem("trusted", got.Access).Expect(400, "invalid_grant")
	r.userinfo(r.code(b, "trusted")).Expect(401)
}

func TestCodeWorksOnceAndItsReuseRevokes(t *testing.T) {
	r := newRig(t, withLoginSite, withClients)
	b := r.loggedIn("alice")
	code := r.code(b, "trusted")
	if n := together(20, func(int) bool { return r.redeem("trusted", code).Status == 200 }); n != 1 {
		t.Errorf("the code worked %d times", n)
	}
	code = r.code(b, "trusted")
	got := r.tokensIn(r.redeem("trusted", code))
	r.wait(2 * time.Minute)
	r.userinfo(got.Access).Expect(200)
	r.redeem("trusted", code).Expect(400)
	r.userinfo(got.Access).Expect(401)
}

func TestClientAuthentication(t *testing.T) {
	r := newRig(t, withLoginSite, withClients)
	b := r.loggedIn("alice")
	for secret, want := range map[string]int{clientSecret: 200, url.QueryEscape(clientSecret): 200, "": 401, clientSecret[1:]: 401} {
		form := visitor.Form("grant_type", "authorization_code", "code", r.code(b, "trusted"), "redirect_uri", callback)
		b.Send(http.MethodPost, issuer+"/token", form, "Authorization", "Basic "+base64.StdEncoding.EncodeToString([]byte("trusted:"+secret))).Expect(want)
	}
	r.redeem("trusted", r.code(b, "trusted"), "client_secret", "").Expect(401, "invalid_client")
}

func TestCodesAndTokensStopWithTheAccount(t *testing.T) {
	r := newRig(t, withLoginSite, withClients)
	b := r.loggedIn("alice")
	got := r.tokensIn(r.redeem("trusted", r.code(b, "trusted")))
	r.wait(5*time.Minute - time.Second)
	code := r.code(b, "trusted")
	r.users.edit("1", func(u *fakeUser) { u.refusal = delegate.AccountDisabled })
	r.wait(time.Second)
	r.redeem("trusted", code).Expect(400, "invalid_grant")
	r.userinfo(got.Access).Expect(401)
}

func TestConsentIsAskedOnceForEachScope(t *testing.T) {
	r := newRig(t, withLoginSite, withClients)
	b := r.loggedIn("alice")
	b.StopAt = callback
	page := b.Open(authorizeURL("other")).Expect(200, "Allow Other App?")
	if answer := r.answer(page.Submit("decision", "cancel")); answer.Get("error") != "access_denied" {
		t.Errorf("cancelling answered %v", answer)
	}
	b.Send(http.MethodPost, issuer+"/consent", visitor.Form("decision", "accept"), "Sec-Fetch-Site", "same-site").Expect(403)

	r.redeem("other", r.answer(b.Open(authorizeURL("other")).Submit("decision", "accept")).Get("code")).Expect(200)
	r.code(b, "other")
	page = b.Open(authorizeURL("other", "scope", "openid email")).Expect(200, "See your email address")

	b.Post(loginSite+"/.gatehouse/login", "username", "bob", "password", rightPassword)
	page.Submit("decision", "accept").Expect(200, "bob") // the page was alice's
}

func TestPromptAndMaxAgeAskOnce(t *testing.T) {
	r := newRig(t, withLoginSite, withClients)
	b := r.browser()
	b.StopAt = callback
	if answer := r.answer(b.Open(authorizeURL("trusted", "prompt", "none"))); answer.Get("error") != "login_required" {
		t.Errorf("prompt=none answered %v", answer)
	}
	for _, parameters := range [][]string{nil, {"prompt", "login"}, {"max_age", "5"}, {"max_age", "0"}} {
		page := b.Open(authorizeURL("trusted", parameters...))
		r.wait(10 * time.Second)
		r.redeem("trusted", r.answer(page.LogIn("alice", rightPassword)).Get("code")).Expect(200)
		r.wait(10 * time.Second)
	}
	r.code(b, "trusted", "max_age", "10", "prompt", "none")
}
