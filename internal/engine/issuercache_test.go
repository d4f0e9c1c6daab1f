package engine

import (
	"encoding/json"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/gatehouse-auth/gatehouse/internal/testenv/visitor"
	"github.com/gatehouse-auth/gatehouse/internal/web/gate"
	"github.com/gatehouse-auth/gatehouse/oauth"
)

func (r *rig) asRobot(path string, fields ...string) *visitor.Page {
	return r.browser().Post(issuer+path, append(fields, "client_id", "robot", "client_secret", clientSecret)...)
}

func TestABearerTokenIsDecidedFromMemoryUntilItExpires(t *testing.T) {
	r := newRig(t, withLoginSite, withClients, withAPI)
	if r.state.store.Shared() {
		t.Skip("a node believes its memory only between heartbeats, which go by the real clock")
	}
	token := "Bearer " + r.tokensIn(r.asRobot("/token", "grant_type", "client_credentials", "resource", wiki)).Access
	r.rules["/"] = &gate.Rule{Bearers: []gate.Bearer{{}}, Allow: gate.People{Clients: []string{"robot"}}}
	r.call(wiki, token).Expect(200)
	_, err := r.sql().ExecContext(t.Context(), "DELETE FROM tokens")
	r.must(err)
	r.wait(time.Hour - time.Millisecond)
	r.call(wiki, token).Expect(200)
	r.wait(time.Millisecond)
	r.call(wiki, token).Expect(401)
}

func TestATokenInMemoryEndsAtOnceHoweverItIsRevoked(t *testing.T) {
	for name, end := range map[string]func(*rig, tokens){
		"itself":        func(r *rig, got tokens) { r.asTrusted("/revocation", "token", got.Access).Expect(200) },
		"refresh token": func(r *rig, got tokens) { r.asTrusted("/revocation", "token", got.Refresh).Expect(200) },
		"reuse": func(r *rig, got tokens) {
			r.refresh(got.Refresh).Expect(200)
			r.wait(time.Minute)
			r.userinfo(got.Access).Expect(200)
			r.refresh(got.Refresh).Expect(400)
		},
		"consent": func(r *rig, got tokens) {
			token, err := r.issuer.Verify(r.t.Context(), got.Access)
			r.must(err)
			r.must(r.issuer.RevokeConsent(r.t.Context(), token.Subject, "trusted"))
		},
		"account": func(r *rig, _ tokens) { r.must(r.Admin.Delete(r.t.Context(), "test", "alice")) },
	} {
		t.Run(name, func(t *testing.T) {
			// With no offline_access, the grant's end does not end a session too.
			r := newRig(t, withLoginSite, withClients, func(c *Config) { c.Issuer.RefreshPolicy = "always" })
			got := r.tokensIn(r.redeem("trusted", r.code(r.loggedIn("alice"), "trusted")))
			beforeReload := r.issuer
			_, err := beforeReload.Verify(t.Context(), got.Access)
			r.must(err)
			r.reload()
			r.userinfo(got.Access).Expect(200)
			end(r, got)
			r.userinfo(got.Access).Expect(401)
			if _, err := beforeReload.Verify(t.Context(), got.Access); err == nil {
				t.Error("the configuration from before a reload still takes the token")
			}
		})
	}
}

func TestARevokedTokenLeavesEveryNodesMemory(t *testing.T) {
	r := cluster(t, withLoginSite, withClients, func(c *Config) { c.Issuer.RefreshPolicy = oauth.RefreshAlways })
	b := r.loggedIn("alice")
	for _, revoked := range []func(tokens) string{func(got tokens) string { return got.Access }, func(got tokens) string { return got.Refresh }} {
		got := r.tokensIn(r.redeem("trusted", r.code(b, "trusted")))
		for range 2 * len(r.nodes) {
			r.userinfo(got.Access).Expect(200)
		}
		r.asTrusted("/revocation", "token", revoked(got)).Expect(200)
		await(t, "every node refuses", func() bool {
			return together(len(r.nodes), func(int) bool { return r.userinfo(got.Access).Status == 401 }) == len(r.nodes)
		})
	}
}

func TestNodesShareTheIssuersKeysLimitsAndSingleUses(t *testing.T) {
	r := cluster(t, withLoginSite, withClients, withClient(withEveryGrant), func(c *Config) {
		c.Issuer.Registration = &oauth.Registration{Open: true, MaxClients: 5}
	})
	var published []string
	for range r.nodes {
		published = append(published, r.browser().Fetch(issuer+"/jwks").Expect(200).Body)
	}
	if len(slices.Compact(published)) != 1 {
		t.Errorf("nodes that started together publish %v", published)
	}
	if n := together(20, func(int) bool { return r.register(`{"redirect_uris": ["`+callback+`"]}`) != "" }); n != 5 {
		t.Errorf("%d clients registered, want 5", n)
	}

	var waiting struct {
		Pushed   string `json:"request_uri"`
		Device   string `json:"device_code"`
		UserCode string `json:"user_code"`
	}
	for _, path := range []string{"/par", "/device_authorization"} {
		r.must(json.Unmarshal([]byte(r.asTrusted(path, "response_type", "code", "redirect_uri", callback, "scope", "openid offline_access").Body), &waiting))
	}
	if n := together(20, func(int) bool {
		return r.browser().Open(authorizeURL("trusted", "request_uri", waiting.Pushed)).Status == 200
	}); n != 1 {
		t.Errorf("a pushed request worked %d times", n)
	}
	poll := func() *visitor.Page {
		return r.asTrusted("/token", "grant_type", oauth.GrantDevice, "device_code", waiting.Device)
	}
	poll().Expect(400, "authorization_pending")
	r.loggedIn("alice").Open(issuer+"/device").Submit("user_code", waiting.UserCode).Submit("decision", "accept").Expect(200, "Device connected")
	got := r.tokensIn(poll())
	successor := r.tokensIn(r.refresh(got.Refresh)).Refresh
	if n := together(9, func(int) bool { return strings.Contains(r.refresh(got.Refresh).Body, successor) }); n != 9 {
		t.Errorf("%d of 9 retries got the same successor", n)
	}
	poll().Expect(400, "has been used")
	r.refresh(successor).Expect(400)
}
