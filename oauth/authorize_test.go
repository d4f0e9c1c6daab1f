package oauth_test

import (
	"net/http"
	"net/http/httptest"
	"net/url"
	"regexp"
	"strings"
	"testing"
	"time"

	"golang.org/x/oauth2"

	"github.com/gatehouse-auth/gatehouse/internal/testenv/visitor"
	"github.com/gatehouse-auth/gatehouse/oauth"
)

func TestScopesHaveDefaultsPatternsAndCanBeIgnored(t *testing.T) {
	b := newRig(t, app("narrow", func(c *oauth.Client) {
		c.Scopes, c.DefaultScopes = []string{"email", "patient/Observation.rs"}, []string{"email"}
	}), func(c *oauth.Config) {
		c.Scopes, c.DefaultScopes = []oauth.Scope{{Name: "patient/*.rs", Description: "Read health records"}}, []string{"openid", "profile"}
	})
	user := b.loggedIn("alice")
	b.expect(b.tokens(user, "app", "scope", ""), "scope", "openid profile")
	b.expect(b.tokens(user, "narrow", "scope", ""), "scope", "email")
	for _, scope := range []string{"patient/*.rs", "patient/Condition.rs", "patient/Observation.rs?category=http://example.org/c|lab"} {
		b.expect(b.tokens(user, "app", "scope", scope), "scope", scope)
	}
	for _, scope := range []string{"patient/.rs", "patient/X.cruds", "patient/X.cruds?a=.rs", "patient/a/b.rs", "patient/X.cud.rs", "user/X.rs", "patient/X.rsx", `patient/X.rs?"`} {
		b.expectError(user.Open(authorizeURL("app", "scope", scope)), "invalid_scope")
	}
	b.expectError(user.Open(authorizeURL("narrow", "scope", "patient/*.rs")), "invalid_scope")
	b.expectError(user.Open(authorizeURL("app", "scope", strings.Repeat("openid ", 65))), "invalid_scope")

	b.reload(func(c *oauth.Config) { c.IgnoreUnknownScopes = true })
	b.expect(b.tokens(user, "narrow", "scope", "groups email nonsense"), "scope", "email")
	b.expectError(user.Open(authorizeURL("narrow", "scope", "groups")), "invalid_scope")
}

func TestARequiredAudienceMustBeSentAndKnown(t *testing.T) {
	const launch = "https://client.example/launch"
	b := newRig(t, app("smart", func(c *oauth.Client) { c.LaunchURL = launch }), func(c *oauth.Config) { c.RequireAudience = true })
	user := b.loggedIn("alice")
	b.expectError(user.Open(authorizeURL("app")), "invalid_target")
	b.expectError(user.Open(authorizeURL("app", "aud", api+"/")), "invalid_target")
	b.expectError(user.Open(authorizeURL("app", "aud", launch)), "invalid_target")
	b.ownToken("app").Expect(400, "invalid_target")
	b.code(user, "app", "resource", api)
	b.expect(b.introspect("smart", b.tokens(user, "smart", "aud", launch).text("access_token")), "aud", launch)
}

func TestConsentSetsNewItemsApartAndCanBeRevoked(t *testing.T) {
	b := newRig(t, app("app", asksConsent), app("other"))
	user := b.loggedIn("alice")
	b.expectError(user.Open(authorizeURL("app")).Submit("decision", "cancel"), "access_denied")
	b.expectError(user.Open(authorizeURL("app", "prompt", "none")), "consent_required")
	b.answer(user.Open(authorizeURL("app", "scope", "openid offline_access")).Submit("decision", "accept"))
	tokens, others := b.tokens(user, "app", "scope", "openid offline_access"), b.tokens(user, "other")

	// Neither a single claim nor a resource slips in under an earlier consent.
	page := user.Open(authorizeURL("app", "scope", "openid groups", "aud", api, "claims", `{"userinfo":{"email":null}}`))
	if lists := page.Texts("ul"); len(lists) != 2 || lists[0] != "See the groups that you belong toSee your emailAct for you at "+api || lists[1] != "Know who you are" {
		t.Errorf("the page lists %q", lists)
	}
	user.Open(authorizeURL("app", "prompt", "consent")).Expect(200, "Allow app?")
	b.loggedIn("bob").Open(authorizeURL("app")).Expect(200, "Allow app?")

	consents, err := b.Consents(t.Context(), "id-alice")
	if b.must(err); len(consents) != 2 || consents[0].Client.ID != "app" || len(consents[0].Scopes) != 2 {
		t.Fatalf("the consents are %+v", consents)
	}
	code := b.code(user, "app")
	b.must(b.RevokeConsent(t.Context(), "id-alice", "app"))
	b.userinfo(tokens).Expect(401)
	b.refresh("app", tokens).Expect(400)
	b.redeem("app", code).Expect(400)
	b.userinfo(others).Expect(200)
	user.Open(authorizeURL("app")).Expect(200, "Allow app?")
}

var flowField = regexp.MustCompile(`name="flow" value="([^"]*)"`)

func TestAConsentFormWorksOnlyForItsSessionAndFromOurPage(t *testing.T) {
	b := newRig(t, app("app", asksConsent))
	alice, bob := b.loggedIn("alice"), b.loggedIn("bob")
	flow := flowField.FindStringSubmatch(bob.Open(authorizeURL("app")).Body)[1]
	bob.Send(http.MethodPost, issuer+"/consent", visitor.Form("flow", flow, "decision", "accept"), "Sec-Fetch-Site", "same-site").Expect(403)
	bob.Open(issuer + "/consent?decision=accept&flow=" + flow).Expect(405)
	bob.Post(issuer+"/consent", "flow", flow[:len(flow)-4], "decision", "accept").Expect(400, "expired")
	alice.Post(issuer+"/consent", "flow", flow, "decision", "accept").Expect(200, "logged in as alice")
	alice.Open(issuer+"/authorize/continue?flow="+flow).Expect(200, "logged in as alice")
	b.browser().Post(issuer+"/consent", "flow", flow, "decision", "accept").Expect(200, "Log in")
}

func TestANativeAppIsConfirmedEveryTime(t *testing.T) {
	b := newRig(t, app("native", public, asksConsent))
	user := b.loggedIn("alice")
	user.StopAt = "127.0.0.1"
	address := authorizeURL("native", "redirect_uri", "http://127.0.0.1:49152/callback", "code_challenge", oauth2.S256ChallengeFromVerifier("v"), "code_challenge_method", "S256")
	for range 2 {
		b.answer(user.Open(address).Expect(200, "Allow native?").Submit("decision", "accept"))
	}
}

func TestCancelOnTheLoginPageTellsTheClient(t *testing.T) {
	b := newRig(t)
	b.expectError(b.browser().Open(authorizeURL("app")).Follow("Cancel"), "access_denied")
}

func TestALoginPageThatWasLeftOpenWorksUntilTheClientChanges(t *testing.T) {
	b := newRig(t)
	first, second, third := b.browser().Open(authorizeURL("app")), b.browser().Open(authorizeURL("app")), b.browser().Open(authorizeURL("app"))
	b.wait(12*time.Hour - time.Second)
	b.redeem("app", b.answer(first.LogIn("alice", rightPassword)).Get("code")).Expect(200)
	b.reload(app("app", func(c *oauth.Client) { c.RedirectURIs = []string{callback + "2"} }))
	second.LogIn("alice", rightPassword).Expect(400, "expired")
	b.reload(app("app"))
	b.wait(time.Second)
	third.LogIn("alice", rightPassword).Expect(400, "expired")
}

func TestWithoutSessionsEveryAuthorizationAsks(t *testing.T) {
	b := newRig(t, func(c *oauth.Config) { c.NoSessions = true })
	user := b.loggedIn("alice")
	b.expectError(user.Open(authorizeURL("app", "prompt", "none")), "login_required")
	kept := origin + user.Open(authorizeURL("app")).URL.Query().Get("next")
	done := user.Open(authorizeURL("app")).LogIn("alice", rightPassword)
	b.redeem("app", b.answer(done).Get("code")).Expect(200)

	b.wait(time.Second)
	user.Open(done.URL.String()).Expect(200, "Log in") // the Back button
	b.wait(15 * time.Minute)
	user.Open(kept).Expect(200, "Log in") // a link from before that login
}

func TestALoginIsReusedUpToTheSessionLifetimeOrTheClientsMaxAge(t *testing.T) {
	b := newRig(t, app("strict", func(c *oauth.Client) { c.DefaultMaxAge = new(uint32(60)) }),
		app("lenient", func(c *oauth.Client) { c.Lifetimes.Session = oauth.Forever }))
	user := b.loggedIn("alice")
	b.wait(59 * time.Second)
	b.code(user, "strict")
	b.wait(time.Second)
	user.Open(authorizeURL("strict")).Expect(200, "Log in")
	b.code(user, "strict", "max_age", "3600")
	b.wait(24 * time.Hour)
	user.Open(authorizeURL("app", "max_age", "999999")).Expect(200, "Log in")
	b.code(user, "lenient")
}

func TestACRCanDemandASecondFactor(t *testing.T) {
	b := newRig(t)
	user := b.loggedIn("alice")
	acr := func(tokens object) object { return b.verified(tokens.text("id_token")) }
	b.expect(acr(b.tokens(user, "app", "acr_values", "unknown")), "acr", "one")
	b.expectError(user.Open(authorizeURL("app", "acr_values", "two", "prompt", "none")), "login_required")
	b.expectError(user.Open(authorizeURL("app", "claims", `{"id_token":{"acr":{"essential":true,"value":"three"}}}`)), "unmet_authentication_requirements")

	page := user.Open(authorizeURL("app", "claims", `{"id_token":{"acr":{"essential":true,"values":["three","two"]}}}`))
	page = page.LogIn("alice", rightPassword).Expect(200, "Log in").Submit("username", "alice", "password", rightPassword, "code", "123456")
	b.expect(acr(b.json(b.redeem("app", b.answer(page).Get("code")))), "acr", "two", "amr", []string{"pwd", "otp"})
}

func TestTheClaimsParameterCannotReachPastTheClientsScopes(t *testing.T) {
	b := newRig(t, app("app", func(c *oauth.Client) { c.Scopes = []string{"openid", "profile"} }))
	user := b.loggedIn("alice")
	tokens := b.tokens(user, "app", "claims", `{
		"id_token": {"email": {"essential": true}, "name": {"value": "Alice Example"}},
		"userinfo": {"groups": null, "name": {"values": ["Bob", "Carol"]}, "preferred_username": {"values": ["alice", "bob"]}}}`)
	b.expect(b.verified(tokens.text("id_token")), "email", nil, "name", "Alice Example", "preferred_username", nil)
	b.expect(b.json(b.userinfo(tokens)), "groups", nil, "name", nil, "preferred_username", "alice")
	b.expectError(user.Open(authorizeURL("app", "claims", `{"id_token": []}`)), "invalid_request")
}

func TestARequestForOneUserIsNeverAnsweredForAnother(t *testing.T) {
	b := newRig(t, app("other"))
	hint := b.tokens(b.loggedIn("alice"), "app").text("id_token")
	b.wait(2 * time.Hour) // an expired hint still counts
	for _, parameters := range [][]string{{"id_token_hint", hint}, {"claims", `{"id_token":{"sub":{"value":"id-alice"}}}`}} {
		bob := b.loggedIn("bob")
		b.expectError(bob.Open(authorizeURL("app", append(parameters, "prompt", "none")...)), "login_required")
		b.expectError(bob.Open(authorizeURL("app", parameters...)).LogIn("bob", rightPassword), "login_required")
		b.wait(time.Second)
		b.redeem("app", b.answer(bob.Open(authorizeURL("app", parameters...)).LogIn("alice", rightPassword)).Get("code")).Expect(200)
	}
	b.expectError(b.loggedIn("alice").Open(authorizeURL("other", "id_token_hint", hint)), "invalid_request")
}

func TestAttributesBecomeClaimsUnderTheirScope(t *testing.T) {
	b := newRig(t, func(c *oauth.Config) {
		c.Scopes, c.TokenFormat = []oauth.Scope{{Name: "hr"}}, oauth.JWT
		c.Claims = []oauth.ClaimMapping{
			{Claim: "department", Attributes: []string{"missing", "DEPARTMENTNUMBER"}, Scope: "hr", Type: "number", To: oauth.ToAccessToken},
			{Claim: "departments", Attributes: []string{"departmentNumber"}, Scope: "hr", Type: "list"},
			{Claim: "on_call", Attributes: []string{"onCall"}, Type: "boolean"},
			{Claim: "broken", Attributes: []string{"l"}, Type: "number"},
		}
	})
	user := b.loggedIn("alice")
	b.userinfo(b.tokens(user, "app", "scope", "openid profile")).Expect(200, `{"name":"Alice Example","on_call":true,"preferred_username":"alice","sub":"id-alice"}`)
	tokens := b.tokens(user, "app", "scope", "openid hr")
	b.userinfo(tokens).Expect(200, `{"departments":["42","43"],"sub":"id-alice"}`)
	b.expect(b.verified(tokens.text("access_token")), "department", 42, "departments", nil)
	b.browser().Fetch(issuer+"/.well-known/openid-configuration").Expect(200, `"on_call"`)

	b.expect(b.json(b.userinfo(b.tokens(b.loggedIn("bob"), "app", "scope", "openid email"))), "email", nil)
	b.expectLog("mail attribute")
	b.reload(func(c *oauth.Config) {
		c.Claims = []oauth.ClaimMapping{{Claim: "email", Attributes: []string{"userPrincipalName"}}}
	})
	b.userinfo(b.tokens(b.loggedIn("bob"), "app", "scope", "openid email")).Expect(200, "bob@corp.example.test")
	b.userinfo(b.tokens(user, "app", "scope", "openid email")).Expect(200, "alice@example.test")
}

func TestPushedRequests(t *testing.T) {
	b := newRig(t, app("app", func(c *oauth.Client) { c.RequirePushedRequest = true }), app("other"))
	user := b.loggedIn("alice")
	push := func(fields ...string) *visitor.Page {
		return b.post("/par", "app", append([]string{"response_type", "code", "redirect_uri", callback, "scope", "openid", "state", state}, fields...)...)
	}
	pushed := func() string { return b.decode(push().Expect(201, `"expires_in":90`).Body).text("request_uri") }
	push("client_secret", "wrong").Expect(401)
	push("redirect_uri", callback+"2").Expect(400, "not registered")
	push("scope", "nonsense").Expect(400, "invalid_scope")
	push("request_uri", pushed()).Expect(400)
	b.expectError(user.Open(authorizeURL("app")), "invalid_request")

	uri := pushed()
	user.Open(authorizeURL("other", "request_uri", uri)).Expect(400, "expired")
	b.expect(b.tokens(user, "app", "request_uri", uri, "scope", "openid groups", "state", "another"), "scope", "openid")
	user.Open(authorizeURL("app", "request_uri", uri)).Expect(400, "has been used")
	uri = pushed()
	b.wait(90 * time.Second)
	user.Open(authorizeURL("app", "request_uri", uri)).Expect(400, "expired")
}

func TestRequestObjectsMustBeTheClientsAndMeantForUs(t *testing.T) {
	key := newECKey()
	b := newRig(t, app("app", func(c *oauth.Client) { c.JWKS, c.RequestAlgorithm = keySet(key, rsaKey()), "ES256" }))
	user := b.loggedIn("alice")
	b.expect(b.tokens(user, "app", "request", b.sign(key, object{"scope": "openid email", "max_age": 100, "aud": issuer, "resource": []string{api}})), "scope", "openid email")
	stranger := newECKey()
	stranger.KeyID = key.KeyID
	for _, bad := range []string{
		b.sign(stranger, object{}), b.sign(rsaKey(), object{}), "not.a.jwt", "a.b.c.d.e",
		b.sign(key, object{"iss": "other"}), b.sign(key, object{"aud": api}), b.sign(key, object{"sub": "app"}),
		b.sign(key, object{"client_id": "other"}), b.sign(key, object{"response_type": "token"}), b.sign(key, object{"request_uri": api}),
		b.sign(key, object{"exp": b.now().Unix() - 60}), b.sign(key, object{"nbf": b.now().Unix() + 61}),
	} {
		b.expectError(user.Open(authorizeURL("app", "request", bad)), "invalid_request_object")
	}
	user.Open(authorizeURL("app", "request", b.sign(key, object{"redirect_uri": callback + "2"}))).Expect(400, "not registered")
	p := b.peer(b.sign(key, object{}))
	if b.expectError(user.Open(authorizeURL("app", "request_uri", p.URL)), "invalid_request_uri"); len(p.received()) != 0 {
		t.Error("an unregistered request_uri was fetched")
	}

	b.reload(app("app", func(c *oauth.Client) { c.JWKS, c.RequireSignedRequest = keySet(key), true }))
	b.expectError(user.Open(authorizeURL("app")), "invalid_request")
	whole := b.sign(key, object{"response_type": "code", "redirect_uri": callback, "scope": "openid", "state": state})
	b.expect(b.verified(b.tokens(user, "app", "request", whole, "nonce", "unsigned").text("id_token")), "nonce", nil)
}

func TestLogoutWithoutThisSessionsIDTokenIsConfirmed(t *testing.T) {
	b := newRig(t)
	alice, bobs := b.loggedIn("alice"), b.tokens(b.loggedIn("bob"), "app").text("id_token")
	for _, query := range []url.Values{
		visitor.Form("id_token_hint", bobs, "post_logout_redirect_uri", afterLogout),
		visitor.Form("client_id", "app", "post_logout_redirect_uri", afterLogout),
	} {
		alice.Open(issuer+"/logout?"+query.Encode()).Expect(200, "Log out?")
	}
	alice.Send(http.MethodPost, issuer+"/logout/confirm", url.Values{}, "Sec-Fetch-Site", "cross-site").Expect(403)
	own := b.tokens(alice, "app")

	form := visitor.Form("id_token_hint", own.text("id_token"), "post_logout_redirect_uri", afterLogout)
	for range 2 { // the second time, nobody is logged in
		if page := alice.Send(http.MethodPost, issuer+"/logout", form, "Sec-Fetch-Site", "cross-site"); page.Header.Get("Location") != afterLogout {
			t.Errorf("got %d: %s", page.Status, page.Body)
		}
		b.userinfo(own).Expect(401)
	}
}

func TestBackchannelLogoutBacksOffAndGivesUp(t *testing.T) {
	b := newRig(t)
	p := b.peer("")
	p.serve(http.StatusBadGateway, "")
	b.reload(app("app", func(c *oauth.Client) { c.BackchannelLogoutURI = p.URL }))
	sid := b.verified(b.tokens(b.loggedIn("alice"), "app").text("id_token")).text("sid")
	deliver := func(want int) {
		t.Helper()
		if b.must(b.DeliverLogouts(t.Context())); len(p.received()) != want {
			t.Fatalf("there were %d attempts, want %d", len(p.received()), want)
		}
	}
	deliver(0)
	b.must(b.SessionEnded(t.Context(), sid))
	for attempt := 1; attempt <= 13; attempt++ {
		deliver(attempt)
		b.wait(10*time.Second<<(attempt-1) - time.Millisecond)
		deliver(attempt)
		b.wait(time.Millisecond)
	}
	deliver(13)
	b.expectLog("for the last time")
}

func TestCORSIsForEndpointsThatReadNoCookie(t *testing.T) {
	b := newRig(t)
	for path, open := range map[string]bool{
		"/token": true, "/userinfo": true, "/revocation": true, "/jwks": true, "/par": true, "/.well-known/openid-configuration": true,
		"/authorize": false, "/consent": false, "/logout": false, "/device": false, "/introspection": false,
	} {
		page := b.browser().Send(http.MethodOptions, issuer+path, nil, "Origin", "https://client.example", "Access-Control-Request-Method", "POST")
		if (page.Header.Get("Access-Control-Allow-Origin") == "*") != open || (page.Status == 204) != open || page.Header.Get("Access-Control-Allow-Credentials") != "" {
			t.Errorf("%s: got %d with %v", path, page.Status, page.Header)
		}
	}
}

func TestMetadataIsAtEachWellKnownPlaceUnderAPrefix(t *testing.T) {
	b := newRig(t, func(c *oauth.Config) { c.URL, c.Terms = origin+"/auth/oauth2", "https://example.com/terms" })
	for _, path := range []string{
		"/auth/oauth2/.well-known/openid-configuration", "/auth/oauth2/.well-known/oauth-authorization-server", "/.well-known/oauth-authorization-server/auth/oauth2",
	} {
		page := b.browser().Send(http.MethodGet, "https://elsewhere.example"+path, nil, "X-Forwarded-Host", "elsewhere.example")
		b.expect(b.json(page), "issuer", origin+"/auth/oauth2", "token_endpoint", origin+"/auth/oauth2/token", "op_tos_uri", "https://example.com/terms", "op_policy_uri", nil)
		if !b.Serves(path) || b.Serves("/auth/oauth2x/token") {
			t.Errorf("Serves is wrong about %s", path)
		}
	}
}

func TestOversizedAndMistypedRequestsAreExplained(t *testing.T) {
	b := newRig(t)
	user := b.loggedIn("alice")
	b.expectError(user.Open(authorizeURL("app", "extra", strings.Repeat("x", 4096))), "invalid_request")
	b.redeem("app", b.answer(b.browser().Open(authorizeURL("app", "extra", strings.Repeat("x", 3900))).LogIn("alice", rightPassword)).Get("code")).Expect(200)
	b.ownToken("app", "extra", strings.Repeat("x", 64<<10)).Expect(400, "longer than")
	b.sendJSON(http.MethodPost, issuer+"/token", "", object{"grant_type": "password"}).Expect(400, "x-www-form-urlencoded")
	if page := user.Open(authorizeURL("app", "redirect_uri", "<script>x</script>")).Expect(400); strings.Contains(page.Body, "<script>") {
		t.Errorf("markup reached the page: %s", page.Body)
	}
}

// No request may panic, or send a browser anywhere but to a registered URI.
func FuzzAuthorizationRequest(f *testing.F) {
	for _, seed := range []url.Values{
		request("app"), request("app", "claims", `{"id_token":{"acr":{"values":[1]}}}`), request("app", "response_type", "code token", "response_mode", "form_post"),
		request("app", "request", "e30.e30.e30"), request("app", "redirect_uri", "http://127.0.0.1:80@client.example/callback"), request("app", "max_age", "-1"),
	} {
		f.Add(seed.Encode())
	}
	registered := regexp.MustCompile(`^(/login\?|/oauth2/|https://client\.example/callback[?#]|http://127\.0\.0\.1(:\d+)?/callback[?#])`)
	f.Fuzz(func(t *testing.T, query string) {
		b := newRig(t)
		for _, path := range []string{"/authorize", "/logout", "/authorize/continue"} {
			r, w := httptest.NewRequest(http.MethodGet, issuer+path, nil), httptest.NewRecorder()
			r.URL.RawQuery = query
			if b.ServeHTTP(w, r); w.Code >= 500 || w.Code/100 == 3 && !registered.MatchString(w.Header().Get("Location")) {
				t.Errorf("%s: got %d to %s", path, w.Code, w.Header().Get("Location"))
			}
		}
	})
}
