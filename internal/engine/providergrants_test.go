package engine

import (
	"context"
	"testing"
	"time"
)

func TestOfflineGrantOfAProvidersUserLastsWhileTheProviderVouches(t *testing.T) {
	r := newRig(t, withLoginSite, withClients, func(c *Config) { c.Lifetime = 2 * time.Hour })
	p := r.addPartner("partner")
	says, _ := p.refreshesAs(engineer())
	b := r.browser()
	p.logIn(b, wiki, engineer()).Expect(200)
	b.StopAt = callback
	granted := r.offline(b)

	p.sendLogout(p.LogoutToken(nil)).Expect(200)
	b.Fetch(wiki).Expect(401)
	r.wait(r.sessions.Limits.Lifetime + time.Minute)
	r.must(r.sweep(t.Context()))
	granted = r.tokensIn(r.refresh(granted.Refresh))

	says.Store(new(providerClaims))
	r.refresh(granted.Refresh).Expect(400, "invalid_grant")
}

func TestOneNodeAtATimeUsesAProvidersRefreshToken(t *testing.T) {
	r := newRig(t, withLoginSite)
	p := r.addPartner("partner")
	_, refreshes := p.refreshesAs(engineer())
	p.logIn(r.browser(), wiki, engineer()).Expect(200)
	var login string
	r.must(r.sql().QueryRowContext(t.Context(), `SELECT id FROM provider_logins`).Scan(&login))

	// Another node takes the token, and dies.
	_, _, err := r.state.store.LeaseProviderLogin(t.Context(), login, r.now(), r.now().Add(time.Minute))
	r.must(err)
	impatient, cancel := context.WithTimeout(t.Context(), 200*time.Millisecond)
	defer cancel()
	if err := r.providers.Refresh(impatient, login); err == nil || refreshes.Load() != 0 {
		t.Errorf("while it is held: %v, after %d refreshes", err, refreshes.Load())
	}
	r.wait(time.Minute)
	if err := r.providers.Refresh(t.Context(), login); err != nil || refreshes.Load() != 1 {
		t.Errorf("after the lease: %v, after %d refreshes", err, refreshes.Load())
	}
}
