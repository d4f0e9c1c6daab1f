package oauth_test

import (
	"context"
	"errors"
	"net/http"
	"net/netip"
	"strings"
	"sync/atomic"
	"testing"
	"time"

	"github.com/go-jose/go-jose/v4"

	"github.com/gatehouse-auth/gatehouse/internal/testenv/visitor"
	"github.com/gatehouse-auth/gatehouse/oauth"
)

func openRegistration(c *oauth.Config) { c.Registration = &oauth.Registration{Open: true} }

// fromManyAddresses has each request seem to come from a new one.
func fromManyAddresses(c *oauth.Config) {
	var requests atomic.Uint32
	c.Address = func(*http.Request) netip.Addr {
		n := requests.Add(1)
		return netip.AddrFrom4([4]byte{198, 18, byte(n >> 8), byte(n)})
	}
}

func (b *rig) asRegistered(path string, client object, fields ...string) *visitor.Page {
	b.t.Helper()
	return b.post(path, client.text("client_id"), append(fields, "client_secret", client.text("client_secret"))...)
}

func TestAnyonesClientGetsNoVisitorWhoHasNotChosenIt(t *testing.T) {
	b := newRig(t, openRegistration)
	client := b.register(object{"post_logout_redirect_uris": []string{afterLogout}})
	id, user := client.text("client_id"), b.loggedIn("alice")
	b.browser().Open(authorizeURL(id, "prompt", "none")).Expect(400, "not logged in")
	user.Open(authorizeURL(id, "prompt", "none")).Expect(400, "not agreed")
	b.expectError(user.Open(authorizeURL(id)).Submit("decision", "cancel"), "access_denied")

	code := b.answer(user.Open(authorizeURL(id)).Submit("decision", "accept")).Get("code")
	b.expectError(user.Open(authorizeURL(id, "prompt", "none", "scope", "openid email")), "consent_required")

	tokens := b.json(b.redeem(id, code, "client_secret", client.text("client_secret")))
	logout := issuer + "/logout?" + visitor.Form("id_token_hint", tokens.text("id_token"), "post_logout_redirect_uri", afterLogout).Encode()
	b.browser().Open(logout).Expect(200, "Log out?")
	user.Open(logout).Expect(303)
}

func TestAnAppsOwnSchemeCannotPassForAWebSite(t *testing.T) {
	const uri = "https.app://bank.example/callback"
	b := newRig(t, openRegistration)
	id := b.register(object{"redirect_uris": []string{uri}}).text("client_id")
	b.loggedIn("alice").Open(authorizeURL(id, "redirect_uri", uri)).Expect(200, "goes to https.app.")
}

func TestAnyonesClientIsLimitedAsAPublicOneIs(t *testing.T) {
	b := newRig(t, withRegistration, openRegistration)
	objects := b.peer("not a request object")
	client := b.register(object{
		"grant_types": []string{oauth.GrantCode, oauth.GrantDevice, oauth.GrantClientCredentials},
		"jwks":        keySet(newECKey()), "request_uris": []string{objects.URL},
	})
	for status, call := range map[int]func() *visitor.Page{
		200: func() *visitor.Page {
			return b.asRegistered("/token", client, "grant_type", oauth.GrantClientCredentials)
		},
		201: func() *visitor.Page {
			return b.asRegistered("/par", client, "response_type", "code", "redirect_uri", callback, "scope", "openid")
		},
		400: func() *visitor.Page {
			return b.browser().Open(authorizeURL(client.text("client_id"), "request_uri", objects.URL))
		},
	} {
		b.wait(time.Minute)
		for range 120 {
			call().Expect(status)
		}
		call().Expect(429)
		b.asRegistered("/device_authorization", client).Expect(429)
	}
	for range 59 {
		b.sendJSON(http.MethodPut, client.text("registration_client_uri"), client.text("registration_access_token"), client).Expect(200)
	}
	b.sendJSON(http.MethodPut, client.text("registration_client_uri"), client.text("registration_access_token"), client).Expect(429)
}

func TestAnyonesClientCannotFillTheStoreWithAssertions(t *testing.T) {
	b := newRig(t, openRegistration)
	client := b.register(object{"token_endpoint_auth_method": "client_secret_jwt"})
	id, key := client.text("client_id"), jose.JSONWebKey{Key: []byte(client.text("client_secret")), Algorithm: "HS256"}
	call := func() *visitor.Page {
		return b.post("/revocation", id, append(b.assertion(id, key, nil), "token", "x")...)
	}
	for range 1000 {
		call().Expect(200)
	}
	call().Expect(429)
	b.wait(3 * time.Minute)
	call().Expect(200)
}

func TestOneAddressGetsFewOfThePlacesForDevices(t *testing.T) {
	b := newRig(t, app("tv", public))
	for range 120 {
		b.post("/device_authorization", "tv").Expect(200)
	}
	b.wait(9 * time.Minute)
	b.post("/device_authorization", "tv").Expect(429)
	b.wait(time.Minute)
	b.post("/device_authorization", "tv").Expect(200)
}

func TestRegistrationsFromManyAddressesAreLimitedTogether(t *testing.T) {
	b := newRig(t, openRegistration, fromManyAddresses)
	for range 2000 {
		b.tryRegister(object{"subject_type": "none"}).Expect(400)
	}
	b.tryRegister(nil).Expect(429)
}

func TestAFloodDoesNotCloseOpenRegistrationForGood(t *testing.T) {
	b := newRig(t, func(c *oauth.Config) { c.Registration = &oauth.Registration{Open: true, MaxClients: 3} })
	used, unused := b.register(nil).text("client_id"), b.register(nil).text("client_id")
	b.answer(b.loggedIn("alice").Open(authorizeURL(used)).Submit("decision", "accept"))
	exists := func(id string) bool {
		b.must(b.Maintain(t.Context()))
		_, err := b.Client(t.Context(), id)
		return !errors.Is(err, oauth.ErrNotFound)
	}
	if b.wait(24 * time.Hour); !exists(unused) {
		t.Error("a client was dropped while there was room")
	}
	young := b.register(nil).text("client_id")
	b.tryRegister(nil).Expect(403, "limit")
	if exists(unused) || !exists(used) || !exists(young) {
		t.Error("the wrong clients were dropped")
	}
	b.register(nil)
}

func TestGuessesAtAShortSecretAreLimited(t *testing.T) {
	const short = "hunter2"
	b := newRig(t, app("weak", func(c *oauth.Client) { c.Secret = short }))
	signedWith := func(secret string) jose.JSONWebKey {
		return jose.JSONWebKey{Key: []byte(secret + strings.Repeat("\x00", 32)), Algorithm: "HS256"}
	}
	for range 100 {
		b.ownToken("weak", "client_secret", short).Expect(200)
		b.ownToken("app", "client_secret", "wrong").Expect(401)
	}
	for range 20 {
		b.ownToken("weak", "client_secret", "wrong").Expect(401)
		b.ownToken("weak", b.assertion("weak", signedWith("wrong"), nil)...).Expect(401)
		b.expectError(b.browser().Open(authorizeURL("weak", "request", b.sign(signedWith("wrong"), object{}))), "invalid_request_object")
	}
	b.ownToken("weak", "client_secret", short).Expect(429)
	b.ownToken("weak", b.assertion("weak", signedWith(short), nil)...).Expect(429)
	b.ownToken("app").Expect(200)
	b.wait(time.Minute)
	b.ownToken("weak", b.assertion("weak", signedWith(short), nil)...).Expect(200)
}

// limitedStore can only store values, and counts those that come with no limit.
type limitedStore struct {
	oauth.Store
	values    oauth.ValueStore
	unlimited int
}

func (s *limitedStore) PutValue(ctx context.Context, value oauth.ValueRecord, limit int, now time.Time) error {
	if limit <= 0 {
		s.unlimited++
	}
	return s.values.PutValue(ctx, value, limit, now)
}

func TestWhatAStrangerStartsIsStoredUnderALimitOrNotAtAll(t *testing.T) {
	store := new(limitedStore)
	b := newRig(t, app("tv", public), func(c *oauth.Config) { store.Store, store.values, c.Store = c.Store, c.Store, store })
	store.Store = nil // any other method now panics
	b.browser().Open(authorizeURL("app")).Expect(200, "Log in")
	b.post("/device_authorization", "tv").Expect(200)
	b.post("/par", "tv", "response_type", "code", "redirect_uri", callback, "scope", "openid",
		"code_challenge", strings.Repeat("c", 43), "code_challenge_method", "S256").Expect(201)
	if store.unlimited > 0 {
		t.Errorf("%d values were stored with no limit", store.unlimited)
	}
}
