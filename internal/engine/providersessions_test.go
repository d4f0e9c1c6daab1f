package engine

import (
	"maps"
	"net/http"
	"net/url"
	"strings"
	"sync"
	"sync/atomic"
	"testing"
	"time"

	"github.com/gatehouse-auth/gatehouse/internal/auth/provider"
	"github.com/gatehouse-auth/gatehouse/internal/testenv/providertest"
	"github.com/gatehouse-auth/gatehouse/internal/testenv/visitor"
	"github.com/gatehouse-auth/gatehouse/internal/web/gate"
)

// change reloads with other options for the partner.
func (p partner) change(edit func(*provider.Provider)) {
	p.rig.reload(func(c *Config) {
		old := c.Providers[0]
		next := p.Provider(p.name, old.Mapping)
		next.Preset, next.Scopes = old.Preset, old.Scopes
		edit(next)
		c.Providers = []*provider.Provider{next}
	})
}

// refreshesAs makes the partner give refresh tokens, and returns what it then says.
func (p partner) refreshesAs(first providerClaims) (says *atomic.Pointer[providerClaims], refreshes *atomic.Int32) {
	says, refreshes = new(atomic.Pointer[providerClaims]), new(atomic.Int32)
	says.Store(&first)
	p.SetRefresh(func(string) providerClaims {
		refreshes.Add(1)
		return *says.Load()
	})
	return says, refreshes
}

func (p partner) sendLogout(token string) *visitor.Page {
	return p.rig.browser().Send(http.MethodPost, loginSite+"/.gatehouse/callback/"+p.name, url.Values{"logout_token": {token}})
}

func TestProvidersUserIsRecheckedByRefreshToken(t *testing.T) {
	r := newRig(t, withLoginSite)
	p := r.addPartner("partner")
	p.change(func(next *provider.Provider) { next.Anyone = true })
	says, refreshes := p.refreshesAs(engineer())
	b := r.browser()
	p.logIn(b, wiki, engineer()).Expect(200, "groups=editors;")

	t.Log("requests that come together use the token once")
	says.Store(new(engineer("groups", []string{"sales"})))
	r.wait(6 * time.Minute)
	var together sync.WaitGroup
	for range 4 {
		tab := b.Clone(wiki)
		together.Go(func() { tab.Fetch(wiki).Expect(200, "groups=;") })
		together.Go(func() { r.must(r.sessions.Checker.CheckDue(t.Context())) })
	}
	together.Wait()

	t.Log("an outage has the grace period, and the token outlasts it and a restart")
	p.SetFailing("/token")
	r.wait(20 * time.Minute)
	b.Fetch(wiki).Expect(200)
	r.wait(20 * time.Minute)
	b.Fetch(wiki).Expect(503)
	r.restart()

	t.Log("a token that has been replaced is kept, even if the rest of the refresh fails")
	says.Store(&providerClaims{})
	p.SetFailing("/userinfo")
	before := refreshes.Load()
	if b.Fetch(wiki).Expect(503); refreshes.Load() != before+1 {
		t.Errorf("%d refreshes", refreshes.Load()-before)
	}
	p.SetFailing()

	t.Log("with no new ID token, userinfo counts, and so does its silence")
	for _, groups := range []any{[]string{"eng"}, nil} {
		info, want := providerClaims{"sub": "1"}, "groups=;"
		if groups != nil {
			info["groups"], want = groups, "groups=editors;"
		}
		p.SetUserinfo(info)
		r.wait(6 * time.Minute)
		b.Fetch(wiki).Expect(200, want)
	}

	says.Store(new(providerClaims))
	r.wait(6 * time.Minute)
	b.Fetch(wiki).Expect(401)
	r.expectAudit("sessions_ended alice@partner login_timeout the provider has ended the login")
	if strings.Contains(r.logged(), providertest.RefreshTokenPrefix) {
		t.Error("a refresh token is in the log")
	}
	r.wait(time.Hour)
	if r.must(r.sweep(t.Context())); r.count("provider_logins") != 0 {
		t.Error("a login is kept with no session")
	}
}

func TestARefreshNeverMakesAUserSomeoneElse(t *testing.T) {
	r := newRig(t, withLoginSite)
	p := r.addPartner("partner")
	says, _ := p.refreshesAs(nil)
	p.logIn(r.browser(), wiki, engineer("sub", "2", "upn", "bob")).Expect(200)
	bob := r.accountID("bob@partner")
	for _, said := range []providerClaims{engineer("sub", "2"), engineer("upn", "bob"), engineer("aud", "other"), engineer("groups", "sales")} {
		b := r.browser()
		p.logIn(b, wiki, engineer()).Expect(200)
		says.Store(&said)
		r.wait(6 * time.Minute)
		if b.Fetch(wiki).Expect(401); r.accountID("bob@partner") != bob {
			t.Errorf("%v took bob's name", said)
		}
	}
}

func TestReloadAppliesAProvidersOptionsToLiveSessions(t *testing.T) {
	dept := provider.Condition{Claim: "dept", Values: []string{"temps"}}
	r := newRig(t, withLoginSite)
	p := r.addPartner("partner")
	r.rules["/staff"] = &gate.Rule{Deny: gate.NewPeople(nil, []string{"temps"})}
	p.SetUserinfo(providerClaims{"sub": "1", "dept": "temps"})
	b, partial := r.browser(), r.browser()
	p.logIn(b, wiki+"/staff", engineer()).Expect(200, "groups=editors;")
	p.SetFailing("/userinfo")
	p.logIn(partial, wiki+"/staff", engineer()).Expect(200)

	t.Log("a new role line reads a claim that none read before, and needs no provider")
	p.SetDown(true)
	p.change(func(next *provider.Provider) {
		next.Roles = []provider.RoleRule{{Condition: dept, Roles: []string{"temps"}}}
	})
	b.Fetch(wiki).Expect(200, "groups=temps;")
	b.Fetch(wiki + "/staff").Expect(403)
	partial.Fetch(wiki + "/staff").Expect(503)
	p.SetDown(false)

	for name, edit := range map[string]func(*provider.Provider){
		"admit": func(next *provider.Provider) {
			next.Claims = []provider.Condition{{Claim: "groups", Values: []string{"ops"}}}
		},
		"trust_second_factor": func(next *provider.Provider) { next.TrustSecondFactor = false },
		"scopes":              func(next *provider.Provider) { next.Scopes = []string{"openid", "groups"} },
		"username_claim":      func(next *provider.Provider) { next.UsernameClaim = "email" },
		"id_claim":            func(next *provider.Provider) { next.IDClaim = "missing" },
		"the issuer":          func(next *provider.Provider) { next.Issuer += "/other" },
		"the name":            func(next *provider.Provider) { next.Name = "other" },
	} {
		t.Log("a change of", name)
		r.reload(func(c *Config) {
			c.Providers = []*provider.Provider{p.Provider("partner", provider.Mapping{Claims: []provider.Condition{dept}, UsernameClaim: "upn", TrustSecondFactor: true})}
		})
		b = r.browser()
		p.logIn(b, wiki, engineer("amr", []string{"mfa"})).Expect(200)
		p.change(edit)
		b.Fetch(wiki).Expect(401)
	}
}

func TestFirstReleasesProviderSessionLastsUntilTheOptionsChange(t *testing.T) {
	r := newRig(t, withLoginSite)
	p := r.addPartner("partner")
	asReleased := func() *visitor.Browser {
		b := r.browser()
		p.logIn(b, wiki, engineer()).Expect(200)
		_, err := r.sql().ExecContext(t.Context(), `UPDATE sessions SET provider_login = '', provider_rules = ''`)
		r.must(err)
		r.restart()
		b.Fetch(wiki).Expect(200, "groups=editors;")
		r.wait(10 * time.Minute)
		b.Fetch(wiki).Expect(200, "groups=editors;")
		return b
	}
	b := asReleased()
	p.sendLogout(p.LogoutToken(nil)).Expect(200)
	b.Fetch(wiki).Expect(401)
	b = asReleased()
	p.change(func(next *provider.Provider) { next.Roles = nil })
	b.Fetch(wiki).Expect(401)
}

func TestBackChannelLogoutEndsJustWhatItNames(t *testing.T) {
	r := newRig(t, withLoginSite)
	p, rival := r.addPartner("partner"), r.addPartner("rival")
	desk, phone, bob, namesake := r.browser(), r.browser(), r.browser(), r.browser()
	p.logIn(desk, wiki, engineer("sid", "desk")).Expect(200)
	p.logIn(phone, wiki, engineer("sid", "phone")).Expect(200)
	p.logIn(bob, wiki, engineer("sub", "2", "upn", "bob", "sid", "bob")).Expect(200)
	rival.logIn(namesake, wiki, engineer("sid", "desk")).Expect(200)

	for _, token := range []string{
		"", "x", rival.LogoutToken(nil), rival.LogoutToken(providerClaims{"iss": p.URL}), p.LogoutToken(providerClaims{"aud": "other"}),
		p.LogoutToken(providerClaims{"events": nil}), p.LogoutToken(providerClaims{"nonce": "n"}), p.LogoutToken(providerClaims{"sub": nil}),
		p.LogoutToken(providerClaims{"iat": nil}), p.LogoutToken(providerClaims{"exp": r.now().Unix() - 61}),
		p.LogoutToken(providerClaims{"exp": nil, "iat": r.now().Unix() - 3600}),
	} {
		p.sendLogout(token).Expect(400, "invalid_request")
	}
	p.sendLogout(p.LogoutToken(providerClaims{"sub": "2", "sid": "desk"})).Expect(200)
	desk.Fetch(wiki).Expect(200)

	p.sendLogout(p.LogoutToken(providerClaims{"sub": nil, "sid": "desk", "exp": nil})).Expect(200)
	desk.Fetch(wiki).Expect(401)
	phone.Fetch(wiki).Expect(200)
	r.expectAudit("logout alice@partner at the provider")

	everywhere := p.LogoutToken(nil)
	p.sendLogout(everywhere).Expect(200)
	phone.Fetch(wiki).Expect(401)
	p.logIn(phone, wiki, engineer()).Expect(200)
	p.sendLogout(everywhere).Expect(200)
	for _, b := range []*visitor.Browser{phone, bob, namesake} {
		b.Fetch(wiki).Expect(200)
	}

	t.Log("a login that waits for its second factor cannot finish")
	r.reload(withTOTP)
	app, _ := r.enrol(p.logIn(r.browser(), wiki, engineer()))
	r.wait(time.Minute)
	page := p.logIn(desk, wiki, engineer("sid", "again")).Expect(200, "Enter your code")
	p.sendLogout(p.LogoutToken(providerClaims{"sid": "again"})).Expect(200)
	page.Submit("code", app.code())
	desk.Fetch(wiki).Expect(401)
}

func TestOnePersonHasOneAccountWhateverTheirSubject(t *testing.T) {
	for preset, c := range map[string]struct{ login, token, stranger providerClaims }{
		"entra": {
			providerClaims{"sub": "for-us", "oid": "O1"}, providerClaims{"sub": "for-the-api", "oid": "O1", "azp": "app", "scp": "read"},
			providerClaims{"sub": "O1", "oid": "for-us", "azp": "app", "scp": "read"},
		},
		"okta": {
			providerClaims{"sub": "00u1"}, providerClaims{"sub": "alice@example.test", "uid": "00u1", "cid": "app"},
			providerClaims{"sub": "alice@example.test", "uid": "00u2", "cid": "app"},
		},
	} {
		for _, first := range []string{"an earlier login", "an earlier token", "a login", "a token"} {
			t.Run(preset+" after "+first, func(t *testing.T) {
				r := newRig(t, withLoginSite)
				p := r.addPartner("partner")
				p.SetFailing("/userinfo")
				r.rules["/"] = &gate.Rule{Bearers: []gate.Bearer{{Provider: "partner"}}}
				call := func(said providerClaims, name string) *visitor.Page {
					return r.call(wiki+"/api", "Bearer "+p.Sign("", engineer("aud", wiki, "upn", name), said))
				}
				logIn := func() {
					said := engineer()
					maps.Copy(said, c.login)
					p.logIn(r.browser(), wiki, said).Expect(200, "user=alice@partner;")
				}
				usePreset := func() { p.change(func(next *provider.Provider) { next.Preset = preset }) }
				if !strings.Contains(first, "earlier") {
					usePreset()
				}
				if strings.HasSuffix(first, "login") {
					logIn()
				} else {
					call(c.token, "alice").Expect(200)
				}
				id := r.accountID("alice@partner")

				usePreset()
				if first == "an earlier login" {
					logIn() // only this tells the account's stable id
				}
				call(c.token, "alice").Expect(200, "user=alice@partner;")
				logIn()
				call(c.stranger, "alice").Expect(401)
				if call(c.stranger, "eve").Expect(200); r.accountID("alice@partner") != id || r.count("accounts") != 2 {
					t.Errorf("alice has a new account, or there are %d", r.count("accounts"))
				}
			})
		}
	}
}

func TestIDClaimMustBeSent(t *testing.T) {
	r := newRig(t, withLoginSite)
	p := r.addPartner("partner")
	p.change(func(next *provider.Provider) { next.IDClaim = "oid" })
	p.logIn(r.browser(), wiki, engineer()).Expect(401)
	r.expectAudit("login_refused alice invalid_username the provider did not send the claim oid")
}

func TestEntrasVerifiedAddressRenamesNoEarlierUser(t *testing.T) {
	r := newRig(t, withLoginSite)
	p := r.addPartner("partner")
	p.change(func(next *provider.Provider) { next.UsernameClaim = "" })
	p.logIn(r.browser(), wiki, engineer("email_verified", nil)).Expect(200, "user=1@partner;")
	p.change(func(next *provider.Provider) { next.Preset = "entra" })
	p.logIn(r.browser(), wiki, engineer("email_verified", nil, "xms_edov", true, "oid", "A")).Expect(200, "user=1@partner;")
	r.rules["/"] = &gate.Rule{Bearers: []gate.Bearer{{Provider: "partner"}}}
	token := p.Sign("", engineer("email_verified", nil, "xms_edov", true, "oid", "A", "sub", "for-the-api", "aud", wiki, "azp", "app"))
	r.call(wiki+"/api", "Bearer "+token).Expect(200, "user=1@partner;")
	p.logIn(r.browser(), wiki, engineer("email_verified", nil, "xms_edov", true, "oid", "B", "sub", "2")).Expect(200, "user=alice@example.test@partner;")
}

func TestProvidersButtonIsPressedOnceHoweverOldItsSession(t *testing.T) {
	r := newRig(t, withLoginSite, withClients)
	p := r.addPartner("partner")
	twice := func(b *visitor.Browser, address string) *visitor.Page {
		b.StopAt = callback + " " + p.URL
		again := p.logIn(b, address, engineer("auth_time", r.now().Add(-48*time.Hour).Unix())).Expect(302)
		return b.Open(p.Answer(again.Header.Get("Location"), engineer("auth_time", r.now().Unix())).String())
	}
	if answer := r.answer(twice(r.browser(), authorizeURL("trusted"))); answer.Get("code") == "" {
		t.Errorf("the client got %v", answer)
	}
	r.reload(withTOTP)
	_, page := r.enrol(twice(r.browser(), wiki))
	page.Expect(200, "user=alice@partner;")
}
