package engine

import (
	"bytes"
	"context"
	"encoding/base64"
	"encoding/json"
	"errors"
	"maps"
	"net/http"
	"net/http/httptest"
	"regexp"
	"slices"
	"strings"
	"sync"
	"sync/atomic"
	"testing"
	"time"

	"github.com/gatehouse-auth/gatehouse/delegate"
	"github.com/gatehouse-auth/gatehouse/internal/core/session"
	"github.com/gatehouse-auth/gatehouse/internal/testenv/visitor"
	"github.com/gatehouse-auth/gatehouse/oauth"
)

// withClient changes the client "trusted". It goes after withClients.
func withClient(edit func(*oauth.Client)) func(*Config) {
	return func(c *Config) {
		c.Issuer.Clients = slices.Clone(c.Issuer.Clients)
		edit(&c.Issuer.Clients[0])
	}
}

func withEveryGrant(c *oauth.Client) {
	c.GrantTypes = []string{oauth.GrantCode, oauth.GrantRefresh, oauth.GrantPassword, oauth.GrantDevice}
}

// asTrusted calls an endpoint as that client.
func (r *rig) asTrusted(path string, fields ...string) *visitor.Page {
	return r.browser().Post(issuer+path, append(fields, "client_id", "trusted", "client_secret", clientSecret)...)
}

func (r *rig) refresh(token string) *visitor.Page {
	return r.asTrusted("/token", "grant_type", "refresh_token", "refresh_token", token)
}

func (r *rig) passwordGrant(username, password string, fields ...string) *visitor.Page {
	return r.asTrusted("/token", append(fields, "grant_type", "password", "username", username, "password", password, "scope", "openid groups")...)
}

func (r *rig) offline(b *visitor.Browser) tokens {
	r.t.Helper()
	return r.tokensIn(r.redeem("trusted", r.code(b, "trusted", "scope", "openid groups offline_access")))
}

// register returns the id of a client that registers itself, or "" if it is refused.
func (r *rig) register(metadata string) string {
	response, err := (&http.Client{Transport: r.transport("192.0.2.9")}).Post(issuer+"/register", "application/json", strings.NewReader(metadata))
	r.must(err)
	defer response.Body.Close()
	var registered struct {
		ID string `json:"client_id"`
	}
	r.must(json.NewDecoder(response.Body).Decode(&registered))
	return registered.ID
}

func claimsIn(jwt string) string {
	claims, _ := base64.RawURLEncoding.DecodeString(strings.Split(jwt, ".")[1])
	return string(claims)
}

func TestThePasswordGrantNeedsTheSecondFactorAndIsThrottled(t *testing.T) {
	r := newRig(t, withTOTP, withLoginSite, withClients, withClient(withEveryGrant))
	p, _ := r.enrolled("alice")
	wrong := r.passwordGrant("alice", "wrong").Expect(400, "invalid_grant")
	for _, page := range []*visitor.Page{
		r.passwordGrant("alice", rightPassword), r.passwordGrant("alice", rightPassword, "otp", p.wrongCode()), r.passwordGrant("alice", rightPassword, "otp", "x"),
		r.passwordGrant("bob", rightPassword), r.passwordGrant("bob", rightPassword, "otp", p.code()), r.passwordGrant("nobody", rightPassword),
	} {
		page.Expect(400, wrong.Body)
	}
	got := r.tokensIn(r.passwordGrant("alice", rightPassword, "otp", p.code()))
	if r.userinfo(got.Access).Expect(200, "Admins"); !strings.Contains(claimsIn(got.ID), `"amr":["pwd","otp","mfa"]`) {
		t.Errorf("the ID token holds %s", claimsIn(got.ID))
	}
	r.passwordGrant("alice", rightPassword, "otp", p.code()).Expect(400)

	r.wait(time.Minute)
	r.users.setDown(true)
	r.passwordGrant("alice", rightPassword, "otp", p.code()).Expect(503)
	r.users.setDown(false)
	tried := r.users.triedPasswords()
	for range 10 {
		r.passwordGrant("alice", "wrong").Expect(400)
	}
	if tried = r.users.triedPasswords() - tried; tried > 4 {
		t.Errorf("the backend got %d guesses", tried)
	}
}

func TestAClientOrItsRequestCanDemandASecondFactor(t *testing.T) {
	// The code must outlast the wait in enrol.
	r := newRig(t, withLoginSite, withClients, withClient(withEveryGrant), func(c *Config) { c.Issuer.Lifetimes.Code = 5 * time.Minute })
	b := r.loggedIn("alice")
	weak := r.offline(b)
	p, page := r.enrol(b.Open(authorizeURL("trusted", "acr_values", session.TwoFactorACR)))
	strong := r.tokensIn(r.redeem("trusted", r.answer(page).Get("code")))
	if !strings.Contains(claimsIn(weak.ID), session.OneFactorACR) || !strings.Contains(claimsIn(strong.ID), session.TwoFactorACR) {
		t.Errorf("the ID tokens hold %s and %s", claimsIn(weak.ID), claimsIn(strong.ID))
	}

	r.reload(withClient(func(c *oauth.Client) { c.SecondFactor = true }))
	r.userinfo(strong.Access).Expect(200)
	r.userinfo(weak.Access).Expect(401)
	r.refresh(weak.Refresh).Expect(400, "second factor")
	r.passwordGrant("bob", rightPassword).Expect(400)
	bob := r.loggedIn("bob")
	bob.StopAt = callback
	if answer := r.answer(bob.Open(authorizeURL("trusted", "prompt", "none"))); answer.Get("error") != "login_required" {
		t.Errorf("with one factor: %v", answer)
	}

	var device struct {
		Code     string `json:"device_code"`
		UserCode string `json:"user_code"`
	}
	r.must(json.Unmarshal([]byte(r.asTrusted("/device_authorization", "scope", "openid").Body), &device))
	page = r.browser().Open(issuer+"/device").Submit("user_code", device.UserCode).LogIn("alice", rightPassword)
	r.asTrusted("/token", "grant_type", oauth.GrantDevice, "device_code", device.Code).Expect(400, "authorization_pending")
	page.Submit("code", p.code()).Expect(200, device.UserCode).Submit("decision", "accept").Expect(200, "Device connected")
	r.userinfo(r.tokensIn(r.asTrusted("/token", "grant_type", oauth.GrantDevice, "device_code", device.Code)).Access).Expect(200)
}

func TestEachRefreshAsksTheBackend(t *testing.T) {
	r := newRig(t, withLoginSite, withClients, withClient(func(c *oauth.Client) { c.Roles = []string{"staff"} }))
	b := r.loggedIn("alice")
	got := r.offline(b)
	b.Open(issuer+"/logout").Submit().Expect(200, "logged out")
	r.wait(time.Second)
	r.users.edit("1", func(u *fakeUser) { u.Roles = []string{"staff", "new"} })
	if got = r.tokensIn(r.refresh(got.Refresh)); !strings.Contains(claimsIn(got.ID), `"new"`) {
		t.Errorf("the ID token holds %s", claimsIn(got.ID))
	}
	for range 3 { // past the first refresh token's life, and that of any browser's session
		r.wait(23 * time.Hour)
		r.must(errors.Join(r.sweep(t.Context()), r.issuer.Maintain(t.Context())))
		r.restart()
		got = r.tokensIn(r.refresh(got.Refresh))
	}

	r.users.edit("1", func(u *fakeUser) { u.Roles = nil })
	r.refresh(got.Refresh).Expect(400, "roles")
	r.expectAudit("client_refused alice")
	r.users.edit("1", func(u *fakeUser) { u.Roles, u.refusal = []string{"staff"}, delegate.AccountDisabled })
	r.refresh(got.Refresh).Expect(400, "session has ended")
	r.users.edit("1", func(u *fakeUser) { u.refusal = "" })
	r.refresh(got.Refresh).Expect(400)
}

func TestRefreshesAtOnceShareOneSuccessor(t *testing.T) {
	r := newRig(t, withLoginSite, withClients)
	first := r.offline(r.loggedIn("alice"))
	successor := r.tokensIn(r.refresh(first.Refresh)).Refresh
	var seen sync.Map
	n := together(20, func(int) bool {
		var got tokens
		page := r.refresh(successor)
		_ = json.Unmarshal([]byte(page.Body), &got) // a failure shows in the count
		seen.Store(got.Refresh, true)
		return page.Status == 200
	})
	if different := len(maps.Collect(seen.Range)); n != 20 || different != 1 {
		t.Errorf("%d refreshes worked, and gave %d refresh tokens", n, different)
	}
}

func TestALoginOlderThanTheIssuersSessionLifetimeIsRepeated(t *testing.T) {
	r := newRig(t, withLoginSite, withClients, func(c *Config) { c.Issuer.Lifetimes.Session = 10 * time.Minute })
	b := r.loggedIn("alice")
	r.wait(10 * time.Minute)
	earlier := r.tokensIn(r.redeem("trusted", r.code(b, "trusted")))
	r.wait(time.Millisecond)
	r.redeem("trusted", r.answer(b.Open(authorizeURL("trusted")).LogIn("alice", rightPassword)).Get("code")).Expect(200)
	r.userinfo(earlier.Access).Expect(200) // the session is the same
}

func TestAfterIdentityCanKeepASessionFromAClient(t *testing.T) {
	r := newRig(t, withLoginSite, withClients, func(c *Config) {
		c.Hooks = []delegate.Hooks{{Name: "test", AfterIdentity: func(_ context.Context, attempt delegate.Attempt, _ delegate.Principal) error {
			if attempt.Application == "client:other" {
				return delegate.Refuse(delegate.NotAuthorized, "internal detail")
			}
			return nil
		}}}
	})
	b := r.loggedIn("alice")
	r.code(b, "trusted")
	if answer := r.answer(b.Open(authorizeURL("other"))); answer.Get("error") != "access_denied" || strings.Contains(answer.Encode(), "internal") {
		t.Errorf("got %v", answer)
	}
}

func TestBackchannelLogoutFollowsEveryEndOfASessionAndSurvivesARestart(t *testing.T) {
	var status atomic.Int32
	received := make(chan string, 16)
	client := httptest.NewServer(http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		received <- r.PostFormValue("logout_token")
		w.WriteHeader(int(status.Load()))
	}))
	t.Cleanup(client.Close)
	r := newRig(t, withLoginSite, withClients, withClient(func(c *oauth.Client) { c.BackchannelLogoutURI = client.URL }))
	deliver := func(want int) {
		t.Helper()
		if r.must(r.deliverLogouts(t.Context())); len(received) != want {
			t.Fatalf("the client got %d tokens, want %d", len(received), want)
		}
	}
	for _, end := range []func(*visitor.Browser){
		func(b *visitor.Browser) { b.Open(wiki + "/.gatehouse/logout").Submit() },
		func(*visitor.Browser) { r.wait(2 * time.Hour); r.must(r.sweep(t.Context())) },
		func(*visitor.Browser) { r.must(r.Admin.Delete(t.Context(), "test", "alice")) },
	} {
		b := r.loggedIn("alice")
		sid := regexp.MustCompile(`"sid":"\w+","sub":"\w+"`).FindString(claimsIn(r.offline(b).ID))
		status.Store(http.StatusServiceUnavailable)
		deliver(0)
		end(b)
		deliver(1)
		deliver(1)
		r.restart()
		r.wait(10 * time.Second)
		status.Store(http.StatusOK)
		deliver(2)
		for range 2 {
			if claims := claimsIn(<-received); sid == "" || !strings.Contains(claims, sid) {
				t.Errorf("the logout token holds %s, want %s", claims, sid)
			}
		}
		if r.count("logouts") != 0 {
			t.Error("a delivered logout is still stored")
		}
	}
}

func TestTheConsentPageShowsARegisteredClientAsText(t *testing.T) {
	r := newRig(t, withLoginSite, func(c *Config) { c.Issuer.Registration = &oauth.Registration{Open: true} })
	id := r.register(`{"client_name": "<b>Bank</b>", "logo_uri": "https://cdn.example/logo.png", "tos_uri": "https://client.example/terms", "redirect_uris": ["` + callback + `"]}`)
	r.expectAudit("client_registered")
	r.restart()

	page := r.loggedIn("alice").Open(authorizeURL(id)).Expect(200, "Allow <b>Bank</b>?", "registered itself", "client.example/terms", `src="https://cdn.example/logo.png"`)
	if policy := page.Header.Get("Content-Security-Policy"); strings.Contains(page.Body, "<b>") || !strings.Contains(policy, "img-src https://cdn.example 'self'") {
		t.Errorf("the page has the policy %s:\n%s", policy, page.Body)
	}
}

func TestNoTokenOrSecretIsReadableInTheStore(t *testing.T) {
	r := newRig(t, withLoginSite, withClients)
	got := r.offline(r.loggedIn("alice"))
	added, err := r.issuer.AddClient(t.Context(), oauth.Client{Type: oauth.ResourceServer, Metadata: oauth.Metadata{AuthMethod: "client_secret_jwt"}})
	r.must(err)
	stored := []byte(r.storedBytes())
	if !bytes.Contains(stored, []byte(added.ID)) {
		t.Fatal("the file is not the whole store")
	}
	for _, secret := range []string{got.Access, got.Refresh, added.Secret, `"kty"`} {
		if bytes.Contains(stored, []byte(secret)) || strings.Contains(r.logged(), secret) {
			t.Errorf("the store or the log holds %s", secret)
		}
	}
}

func TestAClientCannotPassForASiteInHooksOrTheAuditTrail(t *testing.T) {
	var seen sync.Map
	r := newRig(t, withLoginSite, withClients, withClient(withEveryGrant), withClient(func(c *oauth.Client) { c.ID = crm }), func(c *Config) {
		c.Hooks = []delegate.Hooks{{Name: "test", AfterIdentity: func(_ context.Context, attempt delegate.Attempt, _ delegate.Principal) error {
			if seen.Store(attempt.Application, true); attempt.Application == crm {
				return delegate.Refuse(delegate.NotAuthorized, "not for this user")
			}
			return nil
		}}}
	})
	b := r.loggedIn("alice")
	r.code(b, crm)
	r.browser().Post(issuer+"/token", "grant_type", "password", "username", "bob", "password", rightPassword, "client_id", crm, "client_secret", clientSecret).Expect(200)
	if _, told := seen.Load("client:" + crm); !told || r.count("audit WHERE application = '"+crm+"'") != 0 {
		t.Errorf("the hook was told of %v, or the audit trail names the site", maps.Collect(seen.Range))
	}
	b.Open(crm).Expect(403)
}

func TestTheIssuersLogoutEndsAHalfFinishedLogin(t *testing.T) {
	r := newRig(t, withLoginSite, withTOTP)
	b := r.browser()
	b.Open(wiki).LogIn("alice", rightPassword).TOTPKey()
	b.Open(issuer+"/logout").Submit().Expect(200, "logged out")
	b.Open(wiki).Expect(200, `name="password"`)
}
