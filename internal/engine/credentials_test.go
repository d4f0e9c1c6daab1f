package engine

import (
	"encoding/base64"
	"net/http"
	"net/http/httptest"
	"net/netip"
	"strings"
	"testing"
	"time"

	"github.com/gatehouse-auth/gatehouse/delegate"
	"github.com/gatehouse-auth/gatehouse/internal/core/mfa"
	"github.com/gatehouse-auth/gatehouse/internal/core/site"
	"github.com/gatehouse-auth/gatehouse/internal/testenv/visitor"
	"github.com/gatehouse-auth/gatehouse/internal/web/gate"
	"github.com/gatehouse-auth/gatehouse/oauth"
)

func (r *rig) call(address, authorization string) *visitor.Page {
	return r.browser().Send(http.MethodGet, address, nil, "Authorization", authorization)
}

func basic(username, password string) string {
	return "Basic " + base64.StdEncoding.EncodeToString([]byte(username+":"+password))
}

func expectChallenge(t *testing.T, page *visitor.Page, status int, want string) {
	t.Helper()
	if got := strings.Join(page.Expect(status).Header.Values("WWW-Authenticate"), "; "); !strings.Contains(got, want) {
		t.Errorf("the challenge is %q, want %q", got, want)
	}
}

func TestBasicIsOptInAndKeepsThePasswordFromTheApplication(t *testing.T) {
	r := newRig(t)
	right := basic("Alice", rightPassword)
	if r.call(wiki, right).Expect(401); r.users.triedPasswords() != 0 {
		t.Fatal("a password was tried where Basic is off")
	}
	r.rules["/"] = &gate.Rule{Basic: true}
	r.rules["/admin"] = &gate.Rule{}
	expectChallenge(t, r.call(wiki, ""), 401, `Basic realm="Gatehouse"`)
	r.browser().Open(wiki).Expect(200, "Log in")
	r.call(wiki+"/admin", right).Expect(401)

	for _, page := range []*visitor.Page{r.call(wiki, right), r.loggedIn("alice").Send(http.MethodGet, wiki, nil, "Authorization", right)} {
		if got := page.Expect(200, "user=alice;").Header.Get("Got-Authorization"); got != "" {
			t.Errorf("the application got %q", got)
		}
	}
	r.rules["/"].PassCredentials = true
	if got := r.call(wiki, right).Header.Get("Got-Authorization"); got != right {
		t.Errorf("with pass_credentials the application got %q", got)
	}
	for _, malformed := range []string{"Basic", "Basic !", basic("alice", ""), "Basic YWxpY2U=", "Basic " + strings.Repeat("QUFB", 5000)} {
		r.call(wiki, malformed).Expect(401)
	}
}

func TestBasicAsksTheBackendOnceInAWhile(t *testing.T) {
	r := newRig(t)
	r.rules["/"] = &gate.Rule{Basic: true}
	right := basic("alice", rightPassword)
	if n := together(30, func(int) bool { return r.call(wiki, right).Status == 200 }); n != 30 || r.users.triedPasswords() > 2 {
		t.Errorf("%d of 30 requests passed, on %d logins", n, r.users.triedPasswords())
	}
	r.call(wiki, basic("alice", rightPassword+" ")).Expect(401)
	r.call(wiki, basic("alic", "e"+rightPassword)).Expect(401)

	r.must(r.Admin.Disable(t.Context(), "test", "alice"))
	r.call(wiki, right).Expect(401)
	r.must(r.Admin.Enable(t.Context(), "test", "alice"))
	r.call(wiki, right).Expect(200)

	r.users.edit("1", func(u *fakeUser) { u.password = "pässword" })
	r.wait(2 * time.Minute)
	r.call(wiki, right).Expect(401)
	r.call(wiki, basic("alice", "p\xe4ssword")).Expect(200)
	r.users.setDown(true)
	r.call(wiki, basic("bob", rightPassword)).Expect(503)
}

func TestBasicSharesTheBrowsersLimitsAndSecondFactor(t *testing.T) {
	r := newRig(t)
	r.rules["/"] = &gate.Rule{Basic: true}
	r.rules["/admin"] = &gate.Rule{Basic: true, SecondFactor: true}
	r.call(wiki+"/admin", basic("bob", rightPassword)).Expect(401)
	for _, guess := range []string{"a", "b", "c", "d"} {
		r.call(wiki, basic("alice@example.test", guess)).Expect(401)
	}
	r.try("alice", rightPassword).Expect(401)

	r.reload(withTOTP)
	r.call(wiki, basic("bob", rightPassword)).Expect(401)
	r.expectAudit("login_refused bob access_denied the user needs a second factor")
	r.reload(func(c *Config) {
		c.Policy.Everyone, c.Policy.DisabledServices = false, []delegate.Service{delegate.Basic}
	})
	r.call(wiki, basic("bob", rightPassword)).Expect(401)
	r.expectAudit("login_refused bob service_disabled")
}

func TestPersonalAccessToken(t *testing.T) {
	for name, end := range map[string]func(*rig, *visitor.Browser){
		"expires": func(r *rig, _ *visitor.Browser) { r.wait(7 * 24 * time.Hour) },
		"is revoked": func(r *rig, b *visitor.Browser) {
			tokens, err := r.state.store.AccessTokensOf(r.t.Context(), r.accountID("alice"), r.now())
			r.must(err)
			b.Open(loginSite+"/.gatehouse/account").Expect(200, "my <laptop>").Submit("revoke_token", tokens[0].SessionID)
		},
		"dies with the password": func(_ *rig, b *visitor.Browser) {
			b.Open(loginSite+"/.gatehouse/account/password").
				Submit("password", rightPassword, "new_password", "a longer password", "confirm_password", "a longer password").Expect(200, "has been changed")
		},
		"dies with the account": func(r *rig, _ *visitor.Browser) {
			r.users.edit("1", func(u *fakeUser) { u.refusal = delegate.AccountDisabled })
			r.wait(5 * time.Minute)
		},
	} {
		t.Run(name, func(t *testing.T) {
			rule := &gate.Rule{Basic: true}
			r := newRig(t, withTOTP, withLoginSite, func(c *Config) { c.RulesOn = func(site.Origin) []*gate.Rule { return []*gate.Rule{rule} } })
			r.rules["/"], r.rules["/admin"] = rule, &gate.Rule{Basic: true, MaxAge: 2 * time.Minute}
			_, b := r.enrolled("alice")
			form := b.Open(loginSite + "/.gatehouse/account").Follow("New access token")
			form.Submit("name", "x", "days", "7", "application", "https://evil.example").Expect(422, "at least one", `value="7" selected`)
			form.Submit("name", "x", "days", "366", "application", wiki).Expect(422, "up to a year", wiki+`" checked`)
			token := form.Submit("name", "my <laptop>", "days", "7", "application", wiki).Texts("code")[0]

			for _, authorization := range []string{basic("git", token), basic(token, ""), "Bearer " + token} {
				if page := r.call(wiki+"/admin", authorization).Expect(200, "user=alice;"); page.Header.Get("Got-Authorization") != "" {
					t.Error("the token reached the application")
				}
			}
			r.call(crm, basic("alice", token)).Expect(401)
			r.call(wiki, basic("alice", token+"x")).Expect(401)
			r.wait(time.Minute)
			r.call(wiki+"/admin", basic("alice", token)).Expect(401) // its login is too old now
			r.restart()
			r.call(wiki, basic("alice", token)).Expect(200)

			end(r, b)
			if r.call(wiki, basic("alice", token)).Expect(401); strings.Contains(r.logged(), token[len(token)-20:]) {
				t.Error("the token is in the log")
			}
		})
	}
}

func withAPI(c *Config) {
	c.Issuer.Audiences = []string{wiki, crm}
	c.Issuer.Scopes = []oauth.Scope{{Name: "read"}, {Name: "write"}}
	c.Issuer.Clients = append(c.Issuer.Clients, oauth.Client{ID: "robot", Secret: clientSecret, Metadata: oauth.Metadata{GrantTypes: []string{oauth.GrantClientCredentials}}})
}

func (r *rig) wikiToken(b *visitor.Browser) tokens {
	return r.tokensIn(r.redeem("trusted", r.code(b, "trusted", "resource", wiki, "scope", "openid read")))
}

func TestBearerTokenNeedsItsAudienceAndScopes(t *testing.T) {
	r := newRig(t, withLoginSite, withClients, withAPI)
	b := r.loggedIn("alice")
	got := r.wikiToken(b)
	r.call(wiki, "Bearer "+got.Access).Expect(401)

	r.rules["/"] = &gate.Rule{Bearers: []gate.Bearer{{Scopes: []string{"read"}}}}
	r.rules["/edit"] = &gate.Rule{Bearers: []gate.Bearer{{Scopes: []string{"read", "write"}}}}
	page := r.call(wiki, "bearer "+got.Access).Expect(200, "user=alice; groups=Admins,staff;")
	if page.Header.Get("Got-Authorization") != "" || page.Header.Get("Got-Remote-Client") != "trusted" {
		t.Errorf("the application got %v", page.Header)
	}
	if page := r.call(wiki, ""); page.Header.Get("WWW-Authenticate") != `Bearer realm="Gatehouse"` {
		t.Errorf("with no token the challenge is %q", page.Header.Get("WWW-Authenticate"))
	}
	expectChallenge(t, r.call(wiki+"/edit", "Bearer "+got.Access), 403, `error="insufficient_scope", scope="read write"`)
	expectChallenge(t, r.call(crm, "Bearer "+got.Access), 401, `error="invalid_token"`)
	r.call(wiki, "Bearer "+got.ID).Expect(401)
	if page := b.Send(http.MethodGet, wiki, nil, "Authorization", "Bearer the-application's"); page.Header.Get("Got-Authorization") == "" {
		t.Error("beside a cookie, the application's own token was taken away")
	}

	b.Post(wiki + "/.gatehouse/logout")
	r.call(wiki, "Bearer "+got.Access).Expect(401)
}

func TestBearerTokenKeepsTheStrengthAndTimeOfItsLogin(t *testing.T) {
	r := newRig(t, withLoginSite, withClients, withAPI)
	bearer := []gate.Bearer{{}}
	r.rules = map[string]*gate.Rule{
		"/": {Bearers: bearer}, "/admin": {Bearers: bearer, SecondFactor: true}, "/recent": {Bearers: bearer, MaxAge: 5 * time.Minute},
		"/keys": {Bearers: bearer, SecondFactor: true, Methods: mfa.MethodsOf(mfa.Passkey)},
	}
	b := r.loggedIn("alice")
	weak := "Bearer " + r.wikiToken(b).Access
	r.enrol(b.Open(wiki + "/admin"))
	strong := "Bearer " + r.wikiToken(b).Access

	expectChallenge(t, r.call(wiki+"/admin", weak), 401, `error="insufficient_user_authentication", acr_values=`)
	r.call(wiki+"/admin", strong).Expect(200)
	r.call(wiki+"/keys", strong).Expect(401)
	r.call(wiki+"/recent", strong).Expect(200)
	r.wait(5 * time.Minute)
	b.Open(wiki+"/recent").LogIn("alice", rightPassword).Expect(200, "user=alice;")
	expectChallenge(t, r.call(wiki+"/recent", strong), 401, `max_age="300"`)
}

func TestClientsOwnTokenIsNoUser(t *testing.T) {
	r := newRig(t, withLoginSite, withClients, withAPI)
	own := "Bearer " + r.tokensIn(r.browser().Send(http.MethodPost, issuer+"/token", visitor.Form(
		"grant_type", "client_credentials", "client_id", "robot", "client_secret", clientSecret, "scope", "read", "resource", wiki))).Access
	users := "Bearer " + r.wikiToken(r.loggedIn("bob")).Access
	for name, c := range map[string]struct {
		rule       gate.Rule
		own, users int
	}{
		"no allow":      {gate.Rule{}, 403, 200},
		"a user's name": {gate.Rule{Allow: gate.NewPeople([]string{"robot", "client:robot"}, []string{"read"})}, 403, 403},
		"the client":    {gate.Rule{Allow: gate.People{Clients: []string{"robot", "trusted"}}}, 200, 403},
		"a scope":       {gate.Rule{Allow: gate.People{Scopes: []string{"read"}}}, 200, 403},
		"denied":        {gate.Rule{Deny: gate.People{Clients: []string{"trusted"}}}, 403, 403},
		"second factor": {gate.Rule{Allow: gate.People{Clients: []string{"robot"}}, SecondFactor: true}, 401, 403},
	} {
		c.rule.Bearers = []gate.Bearer{{}}
		r.rules["/"] = &c.rule
		page := r.call(wiki, own)
		if got := r.call(wiki, users).Status; page.Status != c.own || got != c.users || page.Header.Get("Got-Remote-User") != "" {
			t.Errorf("%s: the client's token got %d and the user's %d", name, page.Status, got)
		}
	}
}

func TestRulesMustAgreeOnOneCaller(t *testing.T) {
	r := newRig(t)
	b := r.loggedIn("bob")
	r.rules["/api"] = &gate.Rule{Basic: true, DisabledServices: []delegate.Service{delegate.Browser}}
	b.Send(http.MethodGet, wiki+"/api", nil, "Authorization", basic("bob", rightPassword)).Expect(200, "user=bob;")
	b.Send(http.MethodGet, wiki+"/api", nil, "Authorization", basic("alice", rightPassword)).Expect(403)
}

func TestRememberedPasswordCannotBeGuessedPastTheThrottle(t *testing.T) {
	r := newRig(t)
	r.rules["/"] = &gate.Rule{Basic: true}
	right := basic("alice", rightPassword)
	r.call(wiki, right).Expect(200)
	for _, guess := range []string{"a", "b", "c"} {
		r.call(wiki, basic("alice", guess)).Expect(401)
		r.call(wiki, right).Expect(200)
	}
	r.call(wiki, basic("alice", "d")).Expect(401)
	r.call(wiki, right).Expect(401)
	r.expectAudit("login_refused alice account_locked")
}

func TestBasicMeetsAShortMaxAge(t *testing.T) {
	r := newRig(t)
	r.rules["/"] = &gate.Rule{Basic: true, MaxAge: 30 * time.Second, Bearers: []gate.Bearer{{}}}
	for range 3 {
		r.call(wiki, basic("alice", rightPassword)).Expect(200)
		r.wait(31 * time.Second)
	}
	if got := r.call(wiki, basic("alice", "wrong")).Header.Values("WWW-Authenticate"); len(got) != 2 || strings.Contains(got[0], "error") {
		t.Errorf("a wrong password got the challenges %q", got)
	}
}

func FuzzOnlyTheRightCredentialsOpenAnything(f *testing.F) {
	for _, seed := range []string{
		basic("alice", rightPassword), "basic  " + basic("Bob", rightPassword)[6:], basic("alice", ""), basic("", ":"), "Basic", "Basic ====", "Basic /w==",
		"Bearer", "Bearer gatehouse_pat_", basic("gatehouse_pat_x", ""), "Bearer e30.e30.", `Bearer {"payload":"e30","signatures":[]}`, "Digest x", " ",
	} {
		f.Add(seed)
	}
	r := buildRig(f, withLoginSite)
	r.rules["/"] = &gate.Rule{Basic: true, Bearers: []gate.Bearer{{}}}
	f.Fuzz(func(t *testing.T, authorization string) {
		r.wait(time.Hour) // for the limits on guessing
		request, recorder := httptest.NewRequest(http.MethodGet, wiki+"/", nil), httptest.NewRecorder()
		request.Header.Set("Authorization", authorization)
		r.serve(recorder, request, netip.MustParseAddr("192.0.2.1"))
		_, encoded, _ := strings.Cut(authorization, " ")
		decoded, _ := base64.StdEncoding.DecodeString(strings.TrimSpace(encoded))
		if recorder.Code != 401 && (recorder.Code != 200 || !strings.HasSuffix(string(decoded), ":"+rightPassword)) || recorder.Header().Get("Got-Authorization") != "" {
			t.Errorf("%q got %d and %v", authorization, recorder.Code, recorder.Header())
		}
	})
}
