package oauth_test

import (
	"context"
	"crypto/rand"
	"errors"
	"fmt"
	"slices"
	"strings"
	"testing"

	"github.com/gatehouse-auth/gatehouse/oauth"
)

type hook = func(context.Context, *oauth.Properties) error

func hooks(h ...oauth.Hooks) option { return func(c *oauth.Config) { c.Hooks = h } }

func TestHooksRunInOrderOnEveryGrantAndPassValuesOn(t *testing.T) {
	step := func(name string) hook {
		return func(_ context.Context, p *oauth.Properties) error {
			trail, _ := p.Custom.Get("trail")
			if name == "before" {
				trail, _ = p.Custom.Get("client_id")
			}
			text := fmt.Sprint(trail, " ", name)
			if p.User != nil {
				text += ":" + p.User.Username
			}
			return p.Custom.Set("trail", text)
		}
	}
	b := newRig(t, hooks(oauth.Hooks{
		BeforeAuthenticate: step("before"), ValidateUser: step("user"), ValidateClient: step("client"), AfterAuthenticate: step("after"),
	}, oauth.Hooks{
		AfterAuthenticate: func(_ context.Context, p *oauth.Properties) error {
			p.Scopes = append(slices.DeleteFunc(p.Scopes, func(name string) bool { return name == "email" }), "added")
			return nil
		},
		GenerateAccessToken: func(_ context.Context, p *oauth.Properties) (string, error) {
			trail, _ := p.Custom.Get("trail")
			subject, _ := p.Claims.Get("sub")
			return fmt.Sprint(subject, ".", rand.Text()), errors.Join(p.Response.Set("trail", trail), p.Response.Set("grant", p.GrantType))
		},
	}))
	for name, try := range userGrants {
		tokens := try(b, "app", "alice", "scope", "openid email")
		b.expect(tokens, "trail", "app before user:alice after:alice", "scope", "openid added")
		if b.userinfo(tokens).Expect(200, `{"sub":"id-alice"}`); !strings.HasPrefix(tokens.text("access_token"), "id-alice.") {
			t.Errorf("%s gave %v", name, tokens)
		}
	}
	b.expect(b.json(b.ownToken("app", "scope", "email")), "trail", "app before client after", "scope", "added", "grant", "client_credentials")
	refreshed := b.json(b.refresh("app", b.tokens(b.loggedIn("alice"), "app", "scope", "offline_access")))
	b.expect(refreshed, "trail", "app before:alice user:alice after:alice", "scope", "offline_access added", "grant", "refresh_token")
}

func TestAHookThatRefusesFailsOrPanicsStopsEveryGrant(t *testing.T) {
	for outcome, verdict := range map[string]hook{
		"denied": func(context.Context, *oauth.Properties) error { return oauth.Deny("not today") },
		"failed": func(context.Context, *oauth.Properties) error { return errors.New("internal detail") },
		"panic":  func(context.Context, *oauth.Properties) error { panic("internal detail") },
		"bloated": func(_ context.Context, p *oauth.Properties) error {
			return p.Custom.Set("big", strings.Repeat("x", 16<<10))
		},
	} {
		for _, set := range []oauth.Hooks{
			{BeforeAuthenticate: verdict}, {ValidateUser: verdict, ValidateClient: verdict}, {AfterAuthenticate: verdict},
			{GenerateAccessToken: func(ctx context.Context, p *oauth.Properties) (string, error) { return rand.Text(), verdict(ctx, p) }},
		} {
			b := newRig(t)
			earlier := userGrants["password"](b, "app", "alice", "scope", "offline_access")
			b.reload(hooks(set))
			results := []object{b.decode(b.ownToken("app").Body), b.decode(b.refresh("app", earlier).Body)}
			for _, try := range userGrants {
				results = append(results, try(b, "app", "alice"))
			}
			for _, result := range results {
				if result["access_token"] != nil || result["error"] == nil || strings.Contains(fmt.Sprint(result), "internal detail") ||
					outcome == "denied" && result["error"] == "temporarily_unavailable" {
					t.Errorf("%s: got %v", outcome, result)
				}
			}
			if sessions := len(b.host.sessions); sessions != 4 {
				t.Errorf("%s: there are %d sessions, want those of three browsers and the earlier grant", outcome, sessions)
			}
		}
	}
}

func TestValidateUserIsToldOfAReusedSessionAndSeesNoSecret(t *testing.T) {
	var seen []string
	b := newRig(t, hooks(oauth.Hooks{ValidateUser: func(_ context.Context, p *oauth.Properties) error {
		seen = append(seen, fmt.Sprint(p.SessionReused, " ", p.Form, " ", p.Parameters["p_patient"], p.Parameters["password"], p.Parameters["client_secret"]))
		p.User.Groups[0] = "changed"
		return nil
	}}))
	user := b.browser()
	b.answer(user.Open(authorizeURL("app")).Submit("username", "alice", "password", rightPassword, "p_patient", "123"))
	b.code(user, "app", "p_patient", "456")
	userGrants["password"](b, "app", "alice")
	if want := []string{"false map[patient:123] ", "true map[] 456", "false map[] "}; !slices.Equal(seen, want) || b.host.users["alice"].Groups[0] != "Admins" {
		t.Errorf("the hook saw %q, and left %v", seen, b.host.users["alice"])
	}
}

func TestALoginPageCanTakeConsentForItsOwnBrowserOnly(t *testing.T) {
	var form map[string]string
	b := newRig(t, app("app", asksConsent), hooks(oauth.Hooks{ValidateUser: func(_ context.Context, p *oauth.Properties) error {
		form = p.Form
		return nil
	}}))
	done := b.browser().Open(authorizeURL("app")).Submit("username", "bob", "password", rightPassword, "decision", "accept", "p_patient", "123")
	b.redeem("app", b.answer(done).Get("code")).Expect(200)
	if b.loggedIn("alice").Open(done.URL.String()).Expect(200, "Allow app?"); len(form) != 0 {
		t.Errorf("another browser's fields reached the hook: %v", form)
	}
}

func TestClaimsAreTypedAndGoWhereTheyAreSent(t *testing.T) {
	var names []string
	b := newRig(t, func(c *oauth.Config) { c.TokenFormat = oauth.JWT }, hooks(oauth.Hooks{Claims: []string{"badge"}, ValidateUser: func(_ context.Context, p *oauth.Properties) error {
		c := &p.Claims
		err := errors.Join(
			c.Set("badge", 12345678901234567), c.Set("active_duty", true), c.Set("desk", map[string]any{"floors": []int{1, 2}}),
			c.Set("sub", "employee-7"), c.Set("exp", start.Unix()+601), c.Set("email", "a@example.test"), c.Remove("name"),
			c.Set("hidden", "x"), c.Send("hidden", oauth.Nowhere), c.Send("badge", oauth.ToIntrospection), c.Send("preferred_username", oauth.ToAccessToken),
		)
		for name := range c.All() {
			names = append(names, name)
		}
		return err
	}}))
	user := b.loggedIn("alice")
	tokens := b.tokens(user, "app", "scope", "openid profile")
	if got := strings.Join(names, " "); got != "active_duty badge desk email exp groups hidden iss phone_number preferred_username sub" {
		t.Errorf("the claims are %s", got)
	}
	b.expect(tokens, "expires_in", 600)
	b.userinfo(tokens).Expect(200, `{"active_duty":true,"desk":{"floors":[1,2]},"sub":"employee-7"}`)
	b.expect(b.verified(tokens.text("id_token")), "sub", "employee-7", "exp", start.Unix()+601, "active_duty", true, "badge", nil, "name", nil)
	b.expect(b.verified(tokens.text("access_token")), "sub", "employee-7", "preferred_username", "alice", "active_duty", nil, "iss", issuer)
	b.expect(b.introspect("app", tokens.text("access_token")), "sub", "employee-7", "badge", 12345678901234567, "hidden", nil)
	b.browser().Fetch(issuer+"/.well-known/openid-configuration").Expect(200, `"badge"`)
	b.code(user, "app", "id_token_hint", tokens.text("id_token"), "prompt", "none")
}

func TestAHookCannotForgeWhatTheProtocolOwns(t *testing.T) {
	b := newRig(t, hooks(oauth.Hooks{AfterAuthenticate: func(_ context.Context, p *oauth.Properties) error {
		for i, err := range []error{
			p.Claims.Set("iss", "x"), p.Claims.Remove("aud"), p.Claims.Send("nonce", oauth.ToUserinfo), p.Claims.Set("active", true),
			p.Claims.Set("sub", 7), p.Claims.Set("exp", "soon"), p.Claims.Set("x", nil),
			p.Response.Set("access_token", "x"), p.Response.Set("scope", "x"), p.Custom.Set("client_id", "x"), p.Custom.Remove("client_id"),
		} {
			if err == nil {
				t.Errorf("change %d was allowed", i)
			}
		}
		p.Response = oauth.Values{}
		p.Audience, p.Client.ID, p.Parameters["nonce"] = []string{api}, "other", "x"
		return errors.Join(p.Response.Set("token_type", "x"), p.Claims.Set("exp", start.Unix()+1e6))
	}}))
	tokens := b.tokens(b.loggedIn("alice"), "app")
	b.expect(tokens, "token_type", "Bearer", "expires_in", 3600)
	b.expect(b.verified(tokens.text("id_token")), "iss", issuer, "aud", "app", "nonce", "n-1")
	b.expect(b.introspect("app", tokens.text("access_token")), "aud", "app", "client_id", "app")
}

func TestAGeneratedTokenMustBeLongAndNew(t *testing.T) {
	token := "short"
	b := newRig(t, app("other"), hooks(oauth.Hooks{GenerateAccessToken: func(context.Context, *oauth.Properties) (string, error) { return token, nil }}))
	b.ownToken("app").Expect(503)
	token = "the-same-token-every-time"
	b.ownToken("app").Expect(200, token)
	b.ownToken("other").Expect(503)
	b.expect(b.introspect("app", token), "client_id", "app")
}
