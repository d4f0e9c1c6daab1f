package oauth_test

import (
	"testing"

	"github.com/gatehouse-auth/gatehouse/oauth"
)

func TestAResourceThatIsTakenFromAClientIsLostEverywhere(t *testing.T) {
	for name, change := range map[string]func(*oauth.Client){
		"another": func(c *oauth.Client) { c.Audiences = []string{otherAPI} },
		"none":    func(c *oauth.Client) { c.NoAudiences, c.LaunchURL = true, api },
	} {
		t.Run(name, func(t *testing.T) {
			b := newRig(t)
			tokens := b.tokens(b.loggedIn("alice"), "app", "aud", api, "scope", "openid offline_access")
			open := b.browser().Open(authorizeURL("app", "aud", api, "response_type", "token"))
			b.reload(app("app", change))
			b.userinfo(tokens).Expect(401)
			b.refresh("app", tokens).Expect(400)
			open.LogIn("alice", rightPassword).Expect(400, "expired")
			b.ownToken("app", "aud", api).Expect(400, "invalid_target")
			b.ownToken("app").Expect(200)
		})
	}
}

func TestALoginPageThatWasLeftOpenDoesNotEscapeRequiredPKCE(t *testing.T) {
	b := newRig(t)
	open := b.browser().Open(authorizeURL("app"))
	b.reload(func(c *oauth.Config) { c.RequirePKCE = true })
	b.redeem("app", b.answer(open.LogIn("alice", rightPassword)).Get("code")).Expect(400, "PKCE")
}

func TestAClientsOwnTokenEndsWithItsGrantType(t *testing.T) {
	b := newRig(t)
	token := b.json(b.ownToken("app")).text("access_token")
	b.expect(b.introspect("app", token), "active", true)
	b.reload(app("app", func(c *oauth.Client) { c.GrantTypes, c.ResponseTypes = nil, nil }))
	b.expect(b.introspect("app", token), "active", false)
}
