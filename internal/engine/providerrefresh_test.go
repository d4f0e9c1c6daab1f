package engine

import (
	"net/http"
	"strings"
	"testing"
	"time"

	"github.com/gatehouse-auth/gatehouse/internal/auth/provider"
	"github.com/gatehouse-auth/gatehouse/internal/testenv/visitor"
)

// refreshingPartner returns a partner that gives refresh tokens, and a user's browser.
func refreshingPartner(t *testing.T) (partner, *visitor.Browser) {
	r := newRig(t, withLoginSite)
	p := r.addPartner("partner")
	p.refreshesAs(engineer())
	b := r.browser()
	p.logIn(b, wiki, engineer()).Expect(200)
	return p, b
}

func TestProviderThatTakesTheSecretOnlyInTheBody(t *testing.T) {
	for vendor, refusal := range map[string]providerClaims{
		"LinkedIn": {"error": "invalid_request", "error_description": `A required parameter "client_secret" is missing`},
		"Twitch":   {"status": 400, "message": "missing client id"},
	} {
		t.Run(vendor, func(t *testing.T) {
			r := newRig(t, withLoginSite)
			p := r.addPartner("partner")
			_, refreshes := p.refreshesAs(engineer())
			p.AmendTokenEndpoint(func(request *http.Request, answer func() (int, providerClaims)) (int, providerClaims) {
				if request.PostFormValue("client_secret") == "" {
					return http.StatusBadRequest, refusal
				}
				status, body := answer()
				if vendor == "Twitch" {
					body["scope"] = []string{"openid"}
				}
				return status, body
			})
			b := r.browser()
			p.logIn(b, wiki, engineer()).Expect(200)
			p.change(func(*provider.Provider) {}) // a reload forgets which way has worked
			r.wait(6 * time.Minute)
			if b.Fetch(wiki).Expect(200); refreshes.Load() != 1 {
				t.Errorf("%d refreshes", refreshes.Load())
			}
		})
	}
}

func TestRefreshThatSaysNothingOfTheUserLogsNobodyOut(t *testing.T) {
	p, b := refreshingPartner(t)
	r := p.rig
	for logged, refusal := range map[string]providerClaims{
		"AADSTS50196": {
			"error": "invalid_grant", "error_description": "AADSTS50196: The server terminated an operation because it encountered a client request loop.",
		},
		"or write no_refresh": {"error": "unsupported_grant_type"},
		"it answered 400":     nil,
	} {
		p.AmendTokenEndpoint(func(*http.Request, func() (int, providerClaims)) (int, providerClaims) {
			return http.StatusBadRequest, refusal
		})
		r.wait(6 * time.Minute)
		if b.Fetch(wiki).Expect(200); !strings.Contains(r.logged(), logged) {
			t.Errorf("%q is not in the log", logged)
		}
		p.AmendTokenEndpoint(nil)
		r.wait(6 * time.Minute)
		b.Fetch(wiki).Expect(200)
	}
}

func TestProvidersNewKeyLogsNobodyOut(t *testing.T) {
	p, b := refreshingPartner(t)
	r := p.rig
	r.wait(6 * time.Minute)
	p.ReplaceKey()
	p.sendLogout(p.LogoutToken(providerClaims{"aud": "other"})).Expect(400) // this fetches the keys, just before they change again
	p.ReplaceKey()
	b.Fetch(wiki).Expect(200)
	r.wait(40 * time.Minute)
	b.Fetch(wiki).Expect(200)
}

func TestNameAndAddressOutlastAFailureOfUserinfo(t *testing.T) {
	r := newRig(t, withLoginSite)
	p := r.addPartner("partner")
	thin := engineer("email", nil, "email_verified", nil)
	p.refreshesAs(thin)
	p.SetUserinfo(providerClaims{"sub": "1", "name": "Alice Lee", "email": "alice@example.test", "email_verified": true})
	b := r.browser()
	p.logIn(b, wiki, thin).Expect(200)
	p.SetFailing("/userinfo")
	r.wait(6 * time.Minute)
	b.Fetch(wiki).Expect(200)
	a, err := r.state.store.AccountByName(t.Context(), "alice@partner")
	if err != nil || a.User.FullName != "Alice Lee" || a.User.Email != "alice@example.test" {
		t.Errorf("got %+v, %v", a.User, err)
	}
}

func TestNewRefreshTokenOutlastsAFailureOfTheStore(t *testing.T) {
	p, b := refreshingPartner(t)
	r, db := p.rig, p.rig.sql()
	p.AmendTokenEndpoint(func(_ *http.Request, answer func() (int, providerClaims)) (int, providerClaims) {
		if _, err := db.ExecContext(t.Context(), `ALTER TABLE provider_logins RENAME TO away`); err != nil {
			t.Error(err)
		}
		return answer()
	})
	r.wait(6 * time.Minute)
	b.Fetch(wiki).Expect(200)
	p.AmendTokenEndpoint(nil)
	_, err := db.ExecContext(t.Context(), `ALTER TABLE away RENAME TO provider_logins`)
	r.must(err)
	await(t, "the token is stored", func() bool { return r.count("provider_logins WHERE refreshes = 1") == 1 })
	r.wait(6 * time.Minute)
	b.Fetch(wiki).Expect(200)
}
