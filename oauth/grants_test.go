package oauth_test

import (
	"context"
	"errors"
	"net/http"
	"slices"
	"strings"
	"testing"
	"time"

	"golang.org/x/oauth2"

	"github.com/gatehouse-auth/gatehouse/internal/testenv/visitor"
	"github.com/gatehouse-auth/gatehouse/oauth"
)

// userGrants try each grant in which a user takes part, and return tokens or an error.
var userGrants = map[string]func(b *rig, client, username string, parameters ...string) object{
	"code": func(b *rig, client, username string, parameters ...string) object {
		answer := b.answer(b.loggedIn(username).Open(authorizeURL(client, parameters...)))
		if !answer.Has("code") {
			return object{"error": answer.Get("error")}
		}
		return b.decode(b.redeem(client, answer.Get("code")).Body)
	},
	"implicit": func(b *rig, client, username string, parameters ...string) object {
		result := object{}
		for name, values := range b.answer(b.loggedIn(username).Open(authorizeURL(client, append(parameters, "response_type", "id_token token")...))) {
			result[name] = values[0]
		}
		return result
	},
	"password": func(b *rig, client, username string, parameters ...string) object {
		fields := []string{"grant_type", "password", "username", username, "password", rightPassword, "scope", "openid"}
		return b.decode(b.post("/token", client, append(fields, parameters...)...).Body)
	},
	"device": func(b *rig, client, username string, parameters ...string) object {
		device := b.decode(b.post("/device_authorization", client, append([]string{"scope", "openid"}, parameters...)...).Body)
		if device["error"] != nil {
			return device
		}
		if page := b.loggedIn(username).Open(issuer+"/device").Submit("user_code", device.text("user_code")); strings.HasPrefix(page.Title(), "Allow") {
			page.Submit("decision", "accept")
		}
		return b.decode(b.poll(client, device).Body)
	},
}

func (b *rig) poll(client string, device object) *visitor.Page {
	return b.post("/token", client, "grant_type", oauth.GrantDevice, "device_code", device.text("device_code"))
}

func (b *rig) ownToken(client string, fields ...string) *visitor.Page {
	return b.post("/token", client, append([]string{"grant_type", oauth.GrantClientCredentials}, fields...)...)
}

func TestAClientsOwnTokenKeepsToItsScopesAndToTheLimit(t *testing.T) {
	b := newRig(t, app("app", func(c *oauth.Client) { c.Scopes = []string{"email"} }))
	b.ownToken("app", "scope", "email groups").Expect(400, "invalid_scope")
	b.ownToken("app", "scope", strings.Repeat("email ", 64)).Expect(200)
	b.ownToken("app", "scope", strings.Repeat("email ", 65)).Expect(400, "more than 64 scopes")
}

func TestEveryGrantKeepsToTheClientsRolesScopesAndAudiences(t *testing.T) {
	for name, try := range userGrants {
		t.Run(name, func(t *testing.T) {
			b := newRig(t, app("app", func(c *oauth.Client) {
				c.Roles, c.Scopes, c.Audiences = []string{"ADMINS"}, []string{"openid", "email"}, []string{api}
			}))
			tokens := try(b, "app", "alice", "scope", "openid email", "aud", api)
			b.userinfo(tokens).Expect(200, "alice@example.test")
			b.expect(b.introspect("app", tokens.text("access_token")), "aud", api)
			b.expect(try(b, "app", "alice", "scope", "openid groups"), "error", "invalid_scope", "access_token", nil)
			b.expect(try(b, "app", "alice", "resource", otherAPI), "error", "invalid_target", "access_token", nil)
			b.expect(try(b, "app", "bob"), "error", map[bool]string{true: "invalid_grant", false: "access_denied"}[name == "password"], "access_token", nil)

			b.host.change(func() {
				b.host.users["alice"] = oauth.User{Subject: "id-alice", Username: "alice", Groups: []string{"adminſ"}}
			})
			b.userinfo(tokens).Expect(401)
		})
	}
}

func TestRiskyFlowsAreOffUntilTurnedOn(t *testing.T) {
	b := newRig(t, app("app", func(c *oauth.Client) { c.GrantTypes, c.ResponseTypes = nil, nil }))
	user := b.loggedIn("alice")
	b.expect(b.discovery(), "response_types_supported", []string{"code"}, "registration_endpoint", nil,
		"grant_types_supported", []string{oauth.GrantCode, oauth.GrantRefresh, oauth.GrantClientCredentials, oauth.GrantDevice})
	for _, response := range everyResponse[1:] {
		b.expectError(user.Open(authorizeURL("app", "response_type", response)), "unsupported_response_type")
	}
	b.expect(userGrants["password"](b, "app", "alice"), "error", "unsupported_grant_type")
	b.ownToken("app").Expect(400, "unauthorized_client")
	b.post("/device_authorization", "app").Expect(400, "unauthorized_client")
	b.tryRegister(nil).Expect(404)

	// What one configured client names is on for it alone.
	b.reload(app("legacy"), func(c *oauth.Config) { c.Registration = &oauth.Registration{Tokens: []string{initialToken}} })
	b.expect(userGrants["password"](b, "legacy", "alice"), "token_type", "Bearer")
	b.expect(userGrants["password"](b, "app", "alice"), "error", "unauthorized_client")
	b.expectError(user.Open(authorizeURL("app", "response_type", "token")), "unauthorized_client")
	b.tryRegister(object{"grant_types": []string{"password"}}).Expect(400, "invalid_client_metadata")
	b.tryRegister(object{"response_types": []string{"code token"}}).Expect(400, "invalid_client_metadata")

	b.reload(func(c *oauth.Config) { c.Clients, c.GrantTypes = c.Clients[:1], []string{oauth.GrantCode} })
	b.expect(b.discovery(), "device_authorization_endpoint", nil, "grant_types_supported", []string{oauth.GrantCode})
	b.browser().Open(issuer + "/device").Expect(404)
	b.expect(b.tokens(user, "app", "scope", "openid offline_access"), "scope", "openid", "refresh_token", nil)
}

func TestTokensNeverTravelInAQuery(t *testing.T) {
	b := newRig(t)
	answer, mode := b.answerIn(b.loggedIn("alice").Open(authorizeURL("app", "response_type", "code token", "response_mode", "query")))
	if answer.Get("error") != "invalid_request" || mode != "fragment" {
		t.Errorf("got %v by %s", answer, mode)
	}
	tokens := b.tokens(b.loggedIn("alice"), "app")
	b.browser().Fetch(issuer + "/userinfo?access_token=" + tokens.text("access_token")).Expect(401)
}

func TestReusingAHybridCodeRevokesTheTokenThatCameWithIt(t *testing.T) {
	b := newRig(t)
	answer := b.answer(b.loggedIn("alice").Open(authorizeURL("app", "response_type", "code token")))
	front := object{"access_token": answer.Get("access_token")}
	b.redeem("app", answer.Get("code")).Expect(200)
	b.userinfo(front).Expect(200)
	b.redeem("app", answer.Get("code")).Expect(400)
	b.userinfo(front).Expect(401)
}

func TestAWrongVerifierBurnsTheCodeAndAnOutageDoesNot(t *testing.T) {
	b := newRig(t, app("other"))
	user, verifier := b.loggedIn("alice"), oauth2.GenerateVerifier()
	pkce := []string{"code_challenge", oauth2.S256ChallengeFromVerifier(verifier), "code_challenge_method", "S256"}
	code := b.code(user, "app", pkce...)
	b.redeem("app", code, "code_verifier", oauth2.GenerateVerifier()).Expect(400, "invalid_grant")
	b.redeem("app", code, "code_verifier", verifier).Expect(400, "invalid_grant")

	code = b.code(user, "app")
	b.redeem("other", code).Expect(400, "invalid_grant")
	b.host.change(func() { b.host.down = errors.New("the directory is down") })
	b.redeem("app", code).Expect(503, "temporarily_unavailable")
	b.expectError(user.Open(authorizeURL("app")), "temporarily_unavailable")
	b.host.change(func() { b.host.down = nil })
	b.redeem("app", code).Expect(200)

	b.reload(func(c *oauth.Config) { c.RequirePKCE = true })
	b.expectError(user.Open(authorizeURL("app")), "invalid_request")
	b.expectLog("require_pkce")
}

func TestWhenARefreshTokenIsReturned(t *testing.T) {
	verifier := oauth2.GenerateVerifier()
	for policy, want := range map[oauth.RefreshPolicy]string{"": "ny ny", oauth.RefreshConfidential: "yy ny", oauth.RefreshAlways: "yy yy"} {
		b := newRig(t, app("native", public), func(c *oauth.Config) { c.RefreshPolicy = policy })
		var got string
		for _, client := range []string{"app", "native"} {
			for _, scope := range []string{"openid", "openid offline_access"} {
				code := b.code(b.loggedIn("alice"), client, "scope", scope, "code_challenge", oauth2.S256ChallengeFromVerifier(verifier), "code_challenge_method", "S256")
				got += map[bool]string{true: "y", false: "n"}[b.json(b.redeem(client, code, "code_verifier", verifier))["refresh_token"] != nil]
			}
			got += " "
		}
		if got != want+" " {
			t.Errorf("policy %q: got %q, want %q", policy, got, want)
		}
	}
}

func TestARetriedRefreshWorksAndALaterOneEndsOnlyItsFamily(t *testing.T) {
	b := newRig(t)
	user := b.loggedIn("alice")
	first, elsewhere := b.tokens(user, "app", "scope", "openid offline_access"), b.tokens(user, "app", "scope", "openid offline_access")
	second := b.json(b.refresh("app", first))
	b.wait(10*time.Second - time.Millisecond)
	retried := b.json(b.refresh("app", first))
	b.expect(retried, "refresh_token", second["refresh_token"])
	b.userinfo(second).Expect(200)
	b.userinfo(retried).Expect(200)

	b.wait(time.Millisecond)
	b.refresh("app", first).Expect(400, "invalid_grant")
	b.refresh("app", second).Expect(400, "invalid_grant")
	b.userinfo(retried).Expect(401)
	b.refresh("app", elsewhere).Expect(200)
	if len(b.host.sessions) != 2 {
		t.Errorf("the ended family's session was not released: %v", b.host.sessions)
	}
}

func TestARefreshCanNarrowAndNeverWiden(t *testing.T) {
	b := newRig(t)
	query := request("app", "scope", "openid email offline_access")
	query["resource"] = []string{api, otherAPI}
	code := b.answer(b.loggedIn("alice").Open(issuer + "/authorize?" + query.Encode())).Get("code")
	tokens := b.json(b.redeem("app", code, "resource", api))
	b.expect(b.introspect("app", tokens.text("access_token")), "aud", api)
	b.refresh("app", tokens, "scope", "openid groups").Expect(400, "invalid_scope")
	b.refresh("app", tokens, "resource", "https://third.example").Expect(400, "invalid_target")

	tokens = b.json(b.refresh("app", tokens, "scope", "email", "resource", otherAPI))
	b.expect(b.introspect("app", tokens.text("access_token")), "aud", otherAPI, "scope", "email")
	b.expect(tokens, "id_token", nil)
	tokens = b.json(b.refresh("app", tokens))
	b.expect(b.introspect("app", tokens.text("access_token")), "aud", []string{api, otherAPI}, "scope", "openid email offline_access")

	b.reload(app("app", func(c *oauth.Client) { c.Scopes = []string{"openid", "offline_access"} }))
	b.expect(b.json(b.userinfo(tokens)), "email", nil)
	tokens = b.json(b.refresh("app", tokens))
	b.expect(tokens, "scope", "openid offline_access")
	b.reload(app("app", func(c *oauth.Client) { c.Scopes = []string{"openid"} }))
	b.refresh("app", tokens).Expect(400, "invalid_grant")
}

func TestLifetimesAreExactAndAClientsOwnWin(t *testing.T) {
	b := newRig(t, func(c *oauth.Config) {
		c.Lifetimes = oauth.Lifetimes{AccessToken: 5 * time.Minute, Grant: 3 * time.Hour}
	},
		app("app", func(c *oauth.Client) {
			c.Lifetimes = oauth.Lifetimes{RefreshToken: 2 * time.Hour, Code: 5 * time.Second}
		}))
	user := b.loggedIn("alice")
	kept, idle := b.tokens(user, "app", "scope", "openid offline_access"), b.tokens(user, "app", "scope", "openid offline_access")
	b.expect(kept, "expires_in", 300)
	code := b.code(user, "app")
	b.wait(5 * time.Second)
	b.redeem("app", code).Expect(400)
	b.wait(295*time.Second - time.Millisecond)
	b.userinfo(kept).Expect(200)
	b.wait(time.Millisecond)
	b.userinfo(kept).Expect(401)

	b.wait(115*time.Minute - time.Millisecond)
	b.must(b.Maintain(t.Context()))
	kept = b.json(b.refresh("app", kept))
	b.wait(time.Millisecond)
	b.refresh("app", idle).Expect(400)
	b.wait(time.Hour - time.Millisecond)
	kept = b.json(b.refresh("app", kept))
	b.wait(time.Millisecond)
	b.refresh("app", kept).Expect(400)
}

func TestOnlyOfflineAndDeviceTokensOutliveALogout(t *testing.T) {
	b := newRig(t, func(c *oauth.Config) { c.RefreshPolicy = oauth.RefreshAlways })
	user := b.loggedIn("alice")
	online, offline := b.tokens(user, "app"), b.tokens(user, "app", "scope", "openid offline_access")
	device := b.json(b.post("/device_authorization", "app", "scope", "openid"))
	user.Open(device.text("verification_uri_complete")).Submit("user_code", device.text("user_code")).Submit("decision", "accept")
	device = b.json(b.poll("app", device))
	user.Open(issuer+"/logout").Submit().Expect(200, "logged out")

	b.userinfo(online).Expect(401)
	b.refresh("app", online).Expect(400, "invalid_grant")
	b.userinfo(b.json(b.refresh("app", offline))).Expect(200)
	b.userinfo(device).Expect(200)
}

func TestClientCredentials(t *testing.T) {
	b := newRig(t, func(c *oauth.Config) { c.Scopes = []oauth.Scope{{Name: "jobs"}} })
	tokens := b.json(b.ownToken("app", "scope", "openid jobs offline_access"))
	b.expect(tokens, "scope", "jobs", "id_token", nil, "refresh_token", nil)
	b.expect(b.introspect("app", tokens.text("access_token")), "active", true, "sub", "app", "aud", "app", "username", nil, "groups", nil)
	b.userinfo(tokens).Expect(403)
	b.ownToken("app", "scope", "everything").Expect(400, "invalid_scope")
	b.reload(func(c *oauth.Config) { c.Clients = nil })
	if _, err := b.Verify(t.Context(), tokens.text("access_token")); !errors.Is(err, oauth.ErrInvalidToken) {
		t.Errorf("the token of a removed client: %v", err)
	}
}

func TestDeviceGrant(t *testing.T) {
	b := newRig(t, app("tv", public), app("other"))
	device := b.json(b.post("/device_authorization", "tv", "scope", "openid email"))
	b.expect(device, "verification_uri", issuer+"/device", "interval", 5, "expires_in", 600)
	b.poll("tv", device).Expect(400, "authorization_pending")
	b.poll("tv", device).Expect(400, "slow_down")
	b.poll("other", device).Expect(400, "invalid_grant")

	typed := " " + strings.ToLower(strings.Replace(device.text("user_code"), "-", " ", 1))
	late := b.loggedIn("bob").Open(issuer+"/device").Submit("user_code", typed)
	// The client skips consent, but a device is always confirmed.
	page := b.browser().Open(issuer+"/device").Submit("user_code", typed).LogIn("alice", rightPassword).Expect(200, device.text("user_code"))
	b.wait(5 * time.Second)
	b.poll("tv", device).Expect(400, "authorization_pending")
	page.Submit("decision", "accept").Expect(200, "Device connected")
	late.Submit("decision", "accept").Expect(400, "has been used")
	b.browser().Open(issuer+"/device").Submit("user_code", typed).Expect(400, "wrong or has expired")
	b.poll("other", device).Expect(400, "invalid_grant")
	b.redeem("tv", device.text("device_code")).Expect(400, "invalid_grant")

	tokens := b.json(b.poll("tv", device))
	b.userinfo(tokens).Expect(200, "alice@example.test")
	b.poll("tv", device).Expect(400, "invalid_grant")
	b.poll("tv", device).Expect(400, "invalid_grant")
	b.userinfo(tokens).Expect(401)
}

func TestADeviceCanBeDeniedOrLeftToExpire(t *testing.T) {
	b := newRig(t)
	denied, left := b.json(b.post("/device_authorization", "app")), b.json(b.post("/device_authorization", "app"))
	b.browser().Open(issuer+"/device").Submit("user_code", denied.text("user_code")).Follow("Cancel").Expect(200, "not connected")
	b.poll("app", denied).Expect(400, "access_denied")

	page := b.loggedIn("alice").Open(issuer+"/device").Submit("user_code", left.text("user_code"))
	b.wait(10 * time.Minute)
	page.Submit("decision", "accept").Expect(400, "expired")
	b.poll("app", left).Expect(400, "expired_token")
}

func TestUserCodesCannotBeGuessedOrSentFromAnotherSite(t *testing.T) {
	b := newRig(t)
	code, browser := b.json(b.post("/device_authorization", "app")).text("user_code"), b.browser()
	browser.Send(http.MethodPost, issuer+"/device", visitor.Form("user_code", code), "Sec-Fetch-Site", "cross-site").Expect(403)
	for range 10 {
		browser.Post(issuer+"/device", "user_code", "BBBB-BBBB").Expect(400)
	}
	browser.Post(issuer+"/device", "user_code", code).Expect(429)
	b.wait(5 * time.Minute)
	browser.Post(issuer+"/device", "user_code", code).Expect(200, "Log in")
}

func TestAPublicClientCannotFillTheStore(t *testing.T) {
	b := newRig(t, app("tv", public))
	for range 120 {
		b.post("/device_authorization", "tv").Expect(200)
	}
	b.post("/device_authorization", "tv").Expect(429)
	b.post("/par", "tv").Expect(429)
}

func TestIntrospectionIsForTheEntitled(t *testing.T) {
	server := func(resources ...string) func(*oauth.Client) {
		return func(c *oauth.Client) {
			c.Type, c.Metadata, c.Resources = oauth.ResourceServer, oauth.Metadata{}, resources
		}
	}
	b := newRig(t, app("other"), app("native", public), app("api", server(api)), app("other-api", server(otherAPI)), app("gateway", server()))
	tokens := b.tokens(b.loggedIn("alice"), "app", "scope", "openid groups email offline_access", "aud", api)
	access, now := tokens.text("access_token"), b.now().Unix()
	answer := b.introspect("api", access)
	b.expect(answer, "active", true, "scope", "openid groups email offline_access", "client_id", "app", "username", "alice", "token_type", "Bearer",
		"exp", now+3600, "iat", now, "nbf", now, "sub", "id-alice", "aud", api, "iss", issuer, "groups", []string{"Admins", "staff"}, "email", nil)
	if answer.text("jti") == "" {
		t.Error("there is no jti")
	}
	for caller, want := range map[string][2]bool{"app": {true, true}, "api": {true}, "gateway": {true}, "other-api": {}, "other": {}} {
		for i, token := range []string{access, tokens.text("refresh_token")} {
			if got := b.introspect(caller, token); got["active"] != want[i] || !want[i] && len(got) != 1 {
				t.Errorf("%s was told %v of token %d", caller, got, i)
			}
		}
	}
	b.expect(b.introspect("app", tokens.text("id_token")), "active", false)
	b.post("/introspection", "native", "token", access).Expect(401)
	b.post("/introspection", "api", "token", access, "client_secret", "").Expect(401)
	b.ownToken("api").Expect(400, "unauthorized_client")
	b.post("/revocation", "api", "token", access).Expect(400, "unauthorized_client")
	b.browser().Open(authorizeURL("api")).Expect(400)
}

func TestRevocation(t *testing.T) {
	b := newRig(t, app("other"))
	tokens := b.tokens(b.loggedIn("alice"), "app", "scope", "openid offline_access")
	for _, token := range []string{tokens.text("access_token"), tokens.text("refresh_token"), "nonsense"} {
		b.post("/revocation", "other", "token", token).Expect(200)
	}
	b.userinfo(tokens).Expect(200)
	b.post("/revocation", "app", "token", tokens.text("access_token"), "token_type_hint", "refresh_token").Expect(200)
	b.userinfo(tokens).Expect(401)

	tokens = b.json(b.refresh("app", tokens))
	b.post("/revocation", "app", "token", tokens.text("refresh_token")).Expect(200)
	b.userinfo(tokens).Expect(401)
	b.refresh("app", tokens).Expect(400)
}

func TestOneKindOfTokenNeverPassesForAnother(t *testing.T) {
	b := newRig(t, func(c *oauth.Config) { c.TokenFormat = oauth.JWT })
	user := b.loggedIn("alice")
	values := b.tokens(user, "app", "scope", "openid offline_access")
	values["code"] = b.code(user, "app")
	for _, kind := range []string{"access_token", "refresh_token", "id_token", "code"} {
		value := values.text(kind)
		for use, worked := range map[string]bool{
			"access_token":  b.userinfo(object{"access_token": value}).Status == 200,
			"refresh_token": b.refresh("app", object{"refresh_token": value}).Status == 200,
			"id_token":      b.answer(user.Open(authorizeURL("app", "id_token_hint", value))).Has("code"),
			"code":          b.redeem("app", value).Status == 200,
		} {
			if worked != (use == kind) {
				t.Errorf("%s as %s: worked is %v", kind, use, worked)
			}
		}
	}
}

func TestVerifyTellsWhatATokenStandsFor(t *testing.T) {
	for _, format := range []oauth.TokenFormat{oauth.Opaque, oauth.JWT} {
		b := newRig(t, func(c *oauth.Config) { c.TokenFormat = format })
		tokens := userGrants["password"](b, "app", "alice", "otp", "123456", "aud", api)
		got, err := b.Verify(t.Context(), tokens.text("access_token"))
		b.must(err)
		if got.ClientID != "app" || got.Subject != "id-alice" || got.User.Username != "alice" || b.host.sessions[got.SessionID].SessionID == "" ||
			!slices.Equal(got.Scopes, []string{"openid"}) || !slices.Equal(got.Audience, []string{api}) ||
			!got.Proof.SecondFactor || !got.Proof.Time.Equal(b.now()) || !got.Expires.Equal(b.now().Add(time.Hour)) {
			t.Errorf("%s: got %+v", format, got)
		}
		b.host.change(func() { b.host.down = errors.New("down") })
		if _, err := b.Verify(t.Context(), tokens.text("access_token")); err == nil || errors.Is(err, oauth.ErrInvalidToken) {
			t.Errorf("%s in an outage: %v", format, err)
		}
	}
}

// countingStore counts the reads and writes of tokens.
type countingStore struct {
	oauth.Store
	inner         oauth.Store
	reads, writes int
}

func (s *countingStore) SaveTokens(ctx context.Context, i oauth.Issuance) error {
	s.writes++
	return s.inner.SaveTokens(ctx, i)
}

func (s *countingStore) Token(ctx context.Context, hash []byte, now time.Time) (oauth.TokenRecord, error) {
	s.reads++
	return s.inner.Token(ctx, hash, now)
}

func TestClientCredentialsAreOneWriteAndIntrospectionOneRead(t *testing.T) {
	store := new(countingStore)
	b := newRig(t, func(c *oauth.Config) { store.Store, store.inner, c.Store = c.Store, c.Store, store })
	added, err := b.AddClient(t.Context(), oauth.Client{Metadata: oauth.Metadata{GrantTypes: []string{oauth.GrantClientCredentials}}})
	b.must(err)
	b.ownToken(added.ID, "client_secret", added.Secret).Expect(200)

	store.Store, store.writes = nil, 0 // any other method now panics
	token := b.json(b.ownToken(added.ID, "client_secret", added.Secret)).text("access_token")
	b.post("/introspection", added.ID, "client_secret", added.Secret, "token", token).Expect(200, `"active":true`)
	if store.writes != 1 || store.reads != 1 {
		t.Errorf("there were %d writes and %d reads", store.writes, store.reads)
	}
}

func TestEachGrantIsObservedWithItsOutcome(t *testing.T) {
	var seen []string
	b := newRig(t, func(c *oauth.Config) {
		c.Observe = func(grantType, errorCode string) { seen = append(seen, grantType+":"+errorCode) }
	})
	user := b.loggedIn("alice")
	b.ownToken("app", "scope", "nonsense")
	b.ownToken("app", "grant_type", "made-up")
	b.answer(user.Open(authorizeURL("app", "response_type", "id_token")))
	b.tokens(user, "app")
	code := b.code(user, "app")
	b.host.change(func() { b.host.down = context.DeadlineExceeded })
	b.redeem("app", code)
	if got, want := strings.Join(seen, " "), "client_credentials:invalid_scope implicit: authorization_code: authorization_code:temporarily_unavailable"; got != want {
		t.Errorf("got %s, want %s", got, want)
	}
}
