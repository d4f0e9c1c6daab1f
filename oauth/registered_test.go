package oauth_test

import (
	"net/http"
	"testing"

	"github.com/gatehouse-auth/gatehouse/oauth"
)

func TestClosingRegistrationGivesAStrangersClientNoTrust(t *testing.T) {
	b := newRig(t, withRegistration)
	invited := b.register(nil)
	b.reload(openRegistration)
	stranger := b.register(nil)
	b.reload(withRegistration)

	b.browser().Open(authorizeURL(stranger.text("client_id"), "prompt", "none")).Expect(400, "No client is registered")
	b.sendJSON(http.MethodPut, stranger.text("registration_client_uri"), stranger.text("registration_access_token"), stranger).Expect(401)
	b.expectError(b.browser().Open(authorizeURL(invited.text("client_id"), "prompt", "none")), "login_required")
}

func TestAnOperatorsLimitsOnARegisteredClientHold(t *testing.T) {
	b := newRig(t, withRegistration, func(c *oauth.Config) { c.Registration.Audiences = []string{api, otherAPI} })
	registered := b.register(nil)
	id, alice := registered.text("client_id"), b.loggedIn("alice")
	before, err := b.Client(t.Context(), id)
	b.must(err)
	edit := func(change func(*oauth.Client)) {
		edited := before.Client
		change(&edited)
		_, err := b.UpdateClient(t.Context(), edited)
		b.must(err)
	}

	edit(func(c *oauth.Client) { c.Audiences = []string{api} })
	alice.Open(authorizeURL(id, "resource", api)).Expect(200, "accept")
	b.expectError(alice.Open(authorizeURL(id, "resource", otherAPI)), "invalid_target")
	b.sendJSON(http.MethodPut, registered.text("registration_client_uri"), registered.text("registration_access_token"), registered).Expect(401)

	edit(func(c *oauth.Client) { c.Roles = []string{"nobody's"} })
	b.expectError(alice.Open(authorizeURL(id)), "access_denied")

	edit(func(c *oauth.Client) { c.SecondFactor = true })
	b.expectError(alice.Open(authorizeURL(id, "prompt", "none")), "login_required")

	edit(func(c *oauth.Client) { c.Roles = []string{"staff"} })
	alice.Open(authorizeURL(id)).Expect(200, "accept")
	b.reload(func(c *oauth.Config) { c.Registration.Roles = []string{"nobody's"} })
	b.expectError(alice.Open(authorizeURL(id)), "access_denied")

	b.reload(func(c *oauth.Config) { c.Registration = nil })
	before.DefaultScopes = []string{"openid"}
	if _, err := b.UpdateClient(t.Context(), before.Client); err == nil {
		t.Error("a client that is shut out was given a scope")
	}
}

func TestNewCredentialsFromAnOperatorEndSelfManagement(t *testing.T) {
	b := newRig(t, withRegistration)
	rotated, rekeyed := b.register(nil), b.register(nil)
	_, err := b.RotateClientSecret(t.Context(), rotated.text("client_id"))
	b.must(err)
	b.must(b.SetClientKeys(t.Context(), rekeyed.text("client_id"), nil, "https://client.example/keys"))
	for _, c := range []object{rotated, rekeyed} {
		b.sendJSON(http.MethodGet, c.text("registration_client_uri"), c.text("registration_access_token"), nil).Expect(401)
	}
}
