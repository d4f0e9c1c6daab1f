package engine

import (
	"context"
	"net/url"
	"strings"
	"testing"
	"time"

	"github.com/gatehouse-auth/gatehouse/delegate"
	"github.com/gatehouse-auth/gatehouse/internal/auth/provider"
	"github.com/gatehouse-auth/gatehouse/internal/base/secret"
	"github.com/gatehouse-auth/gatehouse/internal/core/site"
	"github.com/gatehouse-auth/gatehouse/internal/testenv/providertest"
	"github.com/gatehouse-auth/gatehouse/internal/testenv/visitor"
	"github.com/gatehouse-auth/gatehouse/internal/web/gate"
)

type providerClaims = providertest.Claims

// partner is a mock provider that a rig trusts.
type partner struct {
	*providertest.Issuer
	rig  *rig
	name string
}

// addPartner admits the group eng, as editors, and names users by the claim upn.
func (r *rig) addPartner(name string) partner {
	p := partner{providertest.Start(r.t, r.now), r, name}
	eng := provider.Condition{Claim: "groups", Values: []string{"eng"}}
	made := p.Provider(name, provider.Mapping{
		Claims: []provider.Condition{eng}, Roles: []provider.RoleRule{{Condition: eng, Roles: []string{"editors"}}}, UsernameClaim: "upn",
	})
	r.reload(func(c *Config) {
		if len(c.Domains) == 0 {
			c.Domains = []delegate.Domain{{Sources: []string{"corp"}}}
		}
		c.Providers, c.Domains = append(c.Providers, made), append(c.Domains, delegate.Domain{Name: name, Provider: true})
	})
	return p
}

// engineer is someone whom a partner admits, with any further claims as names and values.
func engineer(more ...any) providerClaims {
	said := providerClaims{"upn": "alice", "groups": []string{"eng", "Admins"}, "email": "alice@example.test", "email_verified": true}
	for i := 0; i < len(more); i += 2 {
		said[more[i].(string)] = more[i+1]
	}
	return said
}

// answer presses the partner's button, and returns the link that leads back.
func (p partner) answer(b *visitor.Browser, address string, said providerClaims) string {
	p.rig.t.Helper()
	page, stop := b.Open(address), b.StopAt
	b.StopAt = p.URL
	defer func() { b.StopAt = stop }()
	return p.Answer(page.Submit("provider", p.name).Expect(303).Header.Get("Location"), said).String()
}

func (p partner) logIn(b *visitor.Browser, address string, said providerClaims) *visitor.Page {
	p.rig.t.Helper()
	return b.Open(p.answer(b, address, said))
}

func TestProvidersUserIsNobodyElse(t *testing.T) {
	r := newRig(t, withLoginSite)
	p := r.addPartner("partner")
	r.rules["/admin"] = &gate.Rule{Allow: gate.NewPeople([]string{"alice", "alice@example.test"}, []string{"admins"})}
	r.loggedIn("alice")
	b := r.browser()
	p.logIn(b, wiki, engineer()).Expect(200, "user=alice@partner; groups=editors;")
	r.expectAudit("login alice@partner no password")
	b.Open(crm).Expect(200, "user=alice@partner;")
	b.Open(wiki + "/admin").Expect(403)
	if r.accountID("alice") == r.accountID("alice@partner") {
		t.Error("the two accounts were merged")
	}

	for _, name := range []string{"alice", "ALICE", "alice@partner"} {
		p.logIn(r.browser(), wiki, engineer("sub", "2", "upn", name)).Expect(401, "not accepted")
		r.expectAudit("login_refused " + name + " access_denied the name")
	}
	b.Fetch(wiki).Expect(200)
	first := r.accountID("alice@partner")
	if p.logIn(r.browser(), wiki, engineer("upn", "ali")).Expect(200, "user=ali@partner;"); r.accountID("ali@partner") != first {
		t.Error("a new name made a new account")
	}

	r.must(r.Admin.Delete(t.Context(), "test", "ali@partner"))
	p.logIn(r.browser(), wiki, engineer("sub", "2", "upn", "ali")).Expect(200, "user=ali@partner;")

	p.logIn(r.browser(), wiki, engineer("groups", "sales")).Expect(401)
	r.expectAudit("login_refused  not_authorized no admit rule")
	r.users.add("3", "eve@partner")
	r.browser().Open(wiki).LogIn("eve@partner", rightPassword).Expect(401)
	r.browser().Open(wiki).LogIn("eve@partner@example.test", rightPassword).Expect(401)
}

func TestProvidersAnswerWorksOnceInTheBrowserThatAsked(t *testing.T) {
	r := newRig(t, withLoginSite)
	p, rival := r.addPartner("partner"), r.addPartner("rival")
	b, other := r.browser(), r.browser()
	back := p.answer(b, wiki, engineer())
	r.browser().Open(back).Expect(400)
	otherBack, err := url.Parse(p.answer(other, wiki, engineer()))
	r.must(err)
	other.Open(back).Expect(400)

	thief := b.Clone(loginSite)
	b.Open(back).Expect(200, "user=alice@partner;")
	thief.Open(back).Expect(401)
	thief.Fetch(wiki).Expect(401)

	// A provider that sends its visitor on to another must not be handed that one's code.
	before := rival.Requests()
	b = r.browser()
	mixed := strings.Replace(rival.answer(b, wiki, engineer()), "/rival?", "/partner?", 1)
	if b.Open(mixed).Expect(400); rival.Requests() > before+1 {
		t.Error("the rival was asked to redeem the code")
	}

	r.wait(15 * time.Minute)
	other.Open(otherBack.String()).Expect(400, "expired")
	if r.hits.Load() != 1 || strings.Contains(r.logged(), providertest.ClientSecret) {
		t.Errorf("%d requests reached the application; the log:\n%s", r.hits.Load(), r.logged())
	}
}

func TestLoginThroughAProviderLeadsOnlyToOurSitesAndInheritsNothing(t *testing.T) {
	r := newRig(t, withLoginSite, withClients)
	p := r.addPartner("partner")
	for _, next := range []string{"https://evil.example/", "//evil.example", `/\evil.example`, wiki + "@evil.example/"} {
		if page := p.logIn(r.browser(), loginSite+"/.gatehouse/login?next="+url.QueryEscape(next), engineer()); page.URL.String() != loginSite+"/.gatehouse/account" {
			t.Errorf("%s led to %s", next, page.URL)
		}
	}
	for length, kept := range map[int]bool{2300: true, 2900: false, 7000: false} {
		address := wiki + "/"
		for len(address) < length {
			address += secret.NewToken() // text that repeats would be compressed
		}
		b := r.browser()
		back := p.answer(b, address, engineer())
		for _, cookie := range b.Cookies(loginSite) {
			if len(cookie.String()) > 4096 {
				t.Errorf("no browser would keep %s", cookie.Name)
			}
		}
		if page := b.Open(back).Expect(200, "user=alice@partner;"); (page.URL.String() == address) != kept {
			t.Errorf("a path of %d bytes led to %.50s", length, page.URL)
		}
	}
	b := r.browser()
	b.StopAt = callback
	if answer := r.answer(p.logIn(b, authorizeURL("trusted", "nonce", strings.Repeat("n", 500)), engineer())); answer.Get("code") == "" {
		t.Errorf("the client got %v", answer)
	}

	b = r.loggedIn("bob")
	r.rules["/recent"] = &gate.Rule{MaxAge: time.Minute}
	r.wait(2 * time.Minute)
	copied := b.Clone(loginSite, wiki)
	p.logIn(b, wiki+"/recent", engineer()).Expect(200, "user=alice@partner; groups=editors;")
	copied.Fetch(wiki).Expect(401)
}

func TestHooksSecondFactorsAndOperatorsApplyToAProvidersUser(t *testing.T) {
	r := newRig(t, withLoginSite, withTOTP, func(c *Config) {
		c.RulesOn = func(site.Origin) []*gate.Rule { return []*gate.Rule{{Basic: true}} }
		c.Hooks = []delegate.Hooks{{Name: "extra", AfterBackend: func(_ context.Context, _ delegate.Attempt, user delegate.Properties) (delegate.Properties, error) {
			if user.Roles = append(user.Roles, "guests"); user.Username == "mallory" {
				return user, delegate.Refuse(delegate.AccessDenied, "barred")
			}
			return user, nil
		}}}
	})
	p := r.addPartner("partner")
	p.logIn(r.browser(), wiki, engineer("upn", "mallory")).Expect(401)
	b := r.browser()
	phone, page := r.enrol(p.logIn(b, wiki, engineer()))
	page.Expect(200, "groups=editors,guests;")
	if strings.Contains(b.Open(loginSite+"/.gatehouse/account").Expect(200).Body, "New access token") {
		t.Error("a token is on offer for an account that cannot be re-checked")
	}
	b.Post(loginSite+"/.gatehouse/account/token", "name", "x", "days", "7", "application", wiki).Expect(422, "not available")

	second := r.browser()
	page = p.logIn(second, wiki, engineer("amr", []string{"mfa"})).Expect(200, "Enter your code")
	second.Fetch(wiki).Expect(401)
	for range 5 {
		page = page.Submit("code", phone.wrongCode()).Expect(401)
	}
	p.logIn(r.browser(), wiki, engineer()).Submit("code", phone.code()).Expect(401)

	r.config.Providers[0].TrustSecondFactor = true
	p.logIn(r.browser(), wiki, engineer("amr", []string{"mfa"})).Expect(200, "user=alice@partner;")
	r.must(r.Admin.Disable(t.Context(), "test", "alice@partner"))
	b.Fetch(wiki).Expect(401)
	p.logIn(r.browser(), wiki, engineer("amr", []string{"mfa"})).Expect(401)
}

func TestProvidersOldSessionIsNoFreshLogin(t *testing.T) {
	r := newRig(t, withLoginSite)
	p := r.addPartner("partner")
	r.rules["/recent"] = &gate.Rule{MaxAge: 5 * time.Minute}
	b, old := r.browser(), engineer("auth_time", r.now().Add(-time.Hour).Unix())
	p.logIn(b, wiki, old).Expect(200, "user=alice@partner;")
	b.Fetch(wiki + "/recent").Expect(401)
	p.logIn(b, wiki+"/recent", old).Expect(401)
	p.logIn(b, wiki+"/recent", engineer("auth_time", r.now().Unix())).Expect(200, "user=alice@partner;")
}

func TestForeignTokenIsHeldToTheSameRules(t *testing.T) {
	r := newRig(t, withLoginSite)
	p, rival := r.addPartner("partner"), r.addPartner("rival")
	bearer := []gate.Bearer{{}, {Provider: "partner", Scopes: []string{"read"}}}
	r.rules = map[string]*gate.Rule{
		"/w": {Bearers: bearer, Deny: gate.People{Clients: []string{"shady@partner"}}}, "/admin": {Bearers: bearer, SecondFactor: true},
		"/recent": {Bearers: bearer, MaxAge: time.Minute}, "/robots": {Bearers: bearer, Allow: gate.People{Clients: []string{"robot@partner"}}},
	}
	usual := providerClaims{"aud": wiki, "scope": "read"}
	token := func(more ...any) string { return "Bearer " + p.Sign("at+jwt", usual, engineer(more...)) }
	good := token("exp", r.now().Add(time.Minute).Unix())
	if page := r.call(wiki+"/w", good).Expect(200, "user=alice@partner; groups=editors;"); page.Header.Get("Got-Authorization") != "" {
		t.Error("the token reached the application")
	}
	if r.call(wiki+"/w", good).Expect(200); r.count("audit WHERE kind = 'login'") != 1 {
		t.Error("each request was a login")
	}
	expectChallenge(t, r.call(crm+"/w", good), 401, "invalid_token")
	r.expectAudit("login_refused  invalid_credentials the token of provider partner")
	expectChallenge(t, r.call(wiki+"/w", "Bearer "+rival.Sign("at+jwt", usual, engineer())), 401, "invalid_token")
	expectChallenge(t, r.call(wiki+"/w", token("groups", "sales")), 401, "invalid_token")
	expectChallenge(t, r.call(wiki+"/w", token("scope", "write")), 403, "insufficient_scope")
	expectChallenge(t, r.call(wiki+"/admin", token("amr", []string{"mfa"})), 401, "insufficient_user_authentication")
	expectChallenge(t, r.call(wiki+"/recent", good), 401, "insufficient_user_authentication")
	r.call(wiki+"/recent", token("auth_time", r.now().Unix())).Expect(200)
	r.call(wiki+"/w", token("client_id", "shady")).Expect(403)

	r.call(wiki+"/w", token("upn", nil)).Expect(200, "user=alice@partner;")
	r.call(wiki+"/w", token("upn", nil, "sub", "2")).Expect(401)
	r.expectAudit("login_refused  invalid_username")

	robot := token("sub", "robot", "client_id", "robot", "upn", nil)
	r.call(wiki+"/w", robot).Expect(403)
	r.call(wiki+"/robots", robot).Expect(200, "user=; groups=;")
	r.call(wiki+"/robots", token("client_id", "robot")).Expect(403)

	r.wait(61 * time.Second)
	r.call(wiki+"/w", good).Expect(401)
	good = token()
	r.call(wiki+"/w", good).Expect(200)
	r.must(r.Admin.Disable(t.Context(), "test", "alice@partner"))
	if r.call(wiki+"/w", good).Expect(401); strings.Contains(r.logged(), good[len(good)-20:]) {
		t.Error("the token is in the log")
	}
}
