package oauth_test

// These tests are modelled on those of the OpenID Foundation's conformance suite,
// whose names they bear. They are not that suite, and prove no certification.
//
// The suite skips the tests of what an issuer does not advertise. Here those check
// that it is neither advertised nor accepted.

import (
	"cmp"
	"crypto/sha256"
	"encoding/base64"
	"fmt"
	"maps"
	"net/http"
	"net/url"
	"slices"
	"strings"
	"testing"
	"time"

	"golang.org/x/oauth2"

	"github.com/gatehouse-auth/gatehouse/internal/testenv/visitor"
	"github.com/gatehouse-auth/gatehouse/oauth"
)

// variant is one response type and mode, tried by a client that registered itself.
type variant struct {
	*rig
	response, mode string
	client         string
	secret         string
	user           *visitor.Browser
}

// outcome is what a whole flow gave the client.
type outcome struct {
	code   string
	tokens object
	id     object
}

func (v *variant) has(part string) bool { return slices.Contains(strings.Fields(v.response), part) }

func (v *variant) request(parameters ...string) url.Values {
	return request(v.client, append([]string{"response_type", v.response, "response_mode", v.mode}, parameters...)...)
}

func (v *variant) open(parameters ...string) *visitor.Page {
	return v.user.Open(issuer + "/authorize?" + v.request(parameters...).Encode())
}

// through logs in and consents where it is asked to.
func (v *variant) through(page *visitor.Page) *visitor.Page {
	if page.Title() == "Log in" {
		v.wait(time.Second)
		page = page.LogIn("alice", rightPassword)
	}
	if strings.HasPrefix(page.Title(), "Allow") {
		page = page.Submit("decision", "accept")
	}
	return page
}

func (v *variant) flow(parameters ...string) outcome {
	v.t.Helper()
	return v.finish(v.through(v.open(parameters...)), v.request(parameters...).Get("nonce"))
}

func (v *variant) exchange(code string, fields ...string) *visitor.Page {
	if len(fields) == 0 {
		form := visitor.Form("grant_type", oauth.GrantCode, "code", code, "redirect_uri", callback)
		basic := base64.StdEncoding.EncodeToString([]byte(url.QueryEscape(v.client) + ":" + url.QueryEscape(v.secret)))
		return v.browser().Send(http.MethodPost, issuer+"/token", form, "Authorization", "Basic "+basic)
	}
	return v.redeem(v.client, code, append([]string{"client_secret", v.secret}, fields...)...)
}

// finish checks an answer as a client must, and redeems its code with the fields.
func (v *variant) finish(page *visitor.Page, nonce string, fields ...string) (o outcome) {
	v.t.Helper()
	answer, mode := v.answerIn(page)
	if want := cmp.Or(v.mode, map[bool]string{true: "query", false: "fragment"}[v.response == "code"]); mode != want {
		v.t.Errorf("the answer came by %s, want %s", mode, want)
	}
	if answer.Has("code") != v.has("code") || answer.Has("id_token") != v.has("id_token") || answer.Has("access_token") != v.has("token") || answer.Has("refresh_token") {
		v.t.Fatalf("the answer %v does not fit the response type", answer)
	}
	o.code, o.tokens = answer.Get("code"), object{}
	for name := range answer {
		o.tokens[name] = answer.Get(name)
	}
	front := v.checkTokens(o.tokens, nonce)
	if o.id = front; v.has("code") {
		if len(o.code) < 43 {
			v.t.Errorf("the code %q is short", o.code)
		}
		page := v.exchange(o.code, fields...)
		if o.tokens = v.json(page); page.Header.Get("Cache-Control") != "no-store" || page.Header.Get("Pragma") != "no-cache" {
			v.t.Errorf("the tokens may be cached: %v", page.Header)
		}
		if o.id = v.checkTokens(o.tokens, nonce); front != nil {
			v.expect(o.id, "sub", front["sub"], "auth_time", front["auth_time"], "sid", front["sid"])
		}
	}
	return o
}

func leftHalf(token string) any {
	if token == "" {
		return nil
	}
	sum := sha256.Sum256([]byte(token))
	return base64.RawURLEncoding.EncodeToString(sum[:16])
}

func (v *variant) checkTokens(tokens object, nonce string) object {
	v.t.Helper()
	if tokens["access_token"] != nil {
		v.expect(tokens, "token_type", "Bearer", "expires_in", 3600)
	}
	if tokens["id_token"] == nil {
		return nil
	}
	id := v.verified(tokens.text("id_token"))
	v.expect(id, "iss", issuer, "aud", v.client, "azp", v.client, "sub", "id-alice", "iat", v.now().Unix(), "exp", v.now().Unix()+3600,
		"at_hash", leftHalf(tokens.text("access_token")), "c_hash", leftHalf(tokens.text("code")))
	if id.text("nonce") != nonce {
		v.t.Errorf("the nonce is %v, want %q", id["nonce"], nonce)
	}
	return id
}

// claims returns userinfo or, where there is no access token, the ID token.
func (v *variant) claims(o outcome) object {
	if v.response == "id_token" {
		return o.id
	}
	claims := v.json(v.userinfo(o.tokens))
	v.expect(claims, "sub", o.id["sub"])
	return claims
}

func (v *variant) reregister(metadata object) {
	body := object{"response_types": everyResponse, "grant_types": everyGrant, "token_endpoint_auth_method": "client_secret_basic"}
	maps.Copy(body, metadata)
	registered := v.register(body)
	v.client, v.secret = registered.text("client_id"), registered.text("client_secret")
}

func (v *variant) expectNotAdvertised(list, value string) {
	v.t.Helper()
	if advertised := v.discovery()[list].([]any); slices.Contains(advertised, any(value)) {
		v.t.Errorf("%s has %s", list, value)
	}
}

func scopeTest(scope string, claims ...any) func(*variant) {
	return func(v *variant) {
		o := v.flow("scope", "openid "+scope)
		v.expect(v.claims(o), claims...)
		for i := 0; i < len(claims) && v.response != "id_token"; i += 2 {
			v.expect(o.id, claims[i], nil)
		}
	}
}

func succeeds(parameters ...string) func(*variant) {
	return func(v *variant) { v.flow(parameters...) }
}

// secondFlow checks whether a request that follows a login asks for another.
func secondFlow(asks bool, parameters ...string) func(*variant) {
	return func(v *variant) {
		first := v.flow()
		v.wait(2 * time.Second)
		page := v.open(parameters...)
		if (page.Title() == "Log in") != asks {
			v.t.Fatalf("got the page %q", page.Title())
		}
		want := first.id["auth_time"]
		if page = v.through(page); asks {
			want = v.now().Unix()
		}
		v.expect(v.finish(page, "n-1").id, "sub", first.id["sub"], "auth_time", want)
	}
}

func codeReuse(after time.Duration) func(*variant) {
	return func(v *variant) {
		o := v.flow()
		v.wait(after)
		v.userinfo(o.tokens).Expect(200)
		v.exchange(o.code).Expect(400, "invalid_grant")
		v.userinfo(o.tokens).Expect(401)
	}
}

func refusesUnsigned(v *variant) {
	v.expectNotAdvertised("request_object_signing_alg_values_supported", "none")
	v.expectError(v.open("request", unsigned(object{"scope": "openid"})), "invalid_request_object")
}

func refusesUnsignedByReference(v *variant) {
	p := v.peer(unsigned(object{"scope": "openid"}))
	v.reregister(object{"request_uris": []string{p.URL}, "jwks": keySet(rsaKey())})
	v.expectError(v.open("request_uri", p.URL), "invalid_request_object")
}

func refusesUnsignedIDTokens(v *variant) {
	v.expectNotAdvertised("id_token_signing_alg_values_supported", "none")
	v.tryRegister(object{"id_token_signed_response_alg": "none"}).Expect(400, "invalid_client_metadata")
}

var (
	profile = []any{"name", "Alice Example", "preferred_username", "alice"}
	email   = []any{"email", "alice@example.test", "email_verified", true}
	address = []any{"address", "map[country:US locality:Springfield]"}
	phone   = []any{"phone_number", "+12025550100"}
)

// The plans are Basic, Implicit and Hybrid. Each also runs as Form Post.
var flowTests = []struct {
	name, plans string
	run         func(*variant)
}{
	{"oidcc-server", "BIH", func(v *variant) { v.expect(v.flow().id, "email", nil, "name", nil, "groups", nil) }},
	{"oidcc-response-type-missing", "BIH", func(v *variant) { v.expectError(v.open("response_type", ""), "invalid_request") }},
	{"oidcc-idtoken-signature", "BIH", func(v *variant) {
		v.reregister(nil)
		if header := v.header(v.flow().tokens.text("id_token")); header.Algorithm != "RS256" || header.KeyID == "" {
			v.t.Errorf("the header is %+v", header)
		}
	}},
	{"oidcc-idtoken-unsigned", "B", refusesUnsignedIDTokens},
	{"oidcc-userinfo-get", "BIH", func(v *variant) { v.claims(v.flow()) }},
	{"oidcc-userinfo-post-header", "BIH", func(v *variant) {
		v.browser().Send(http.MethodPost, issuer+"/userinfo", nil, "Authorization", "Bearer "+v.flow().tokens.text("access_token")).Expect(200, "id-alice")
	}},
	{"oidcc-userinfo-post-body", "BIH", func(v *variant) {
		v.browser().Post(issuer+"/userinfo", "access_token", v.flow().tokens.text("access_token")).Expect(200, "id-alice")
	}},
	{"oidcc-ensure-request-without-nonce", "BIH", func(v *variant) {
		if v.has("id_token") {
			v.expectError(v.open("nonce", ""), "invalid_request")
		} else {
			v.flow("nonce", "")
		}
	}},
	{"oidcc-scope-profile", "BIH", scopeTest("profile", profile...)},
	{"oidcc-scope-email", "BIH", scopeTest("email", append([]any{"name", nil}, email...)...)},
	{"oidcc-scope-address", "BIH", scopeTest("address", address...)},
	{"oidcc-scope-phone", "BIH", scopeTest("phone", phone...)},
	{"oidcc-scope-all", "BIH", scopeTest("profile email address phone", slices.Concat(profile, email, address, phone)...)},
	{"oidcc-alternate-happy-flow", "BIH", func(v *variant) {
		words := strings.Fields(v.response)
		slices.Reverse(words)
		pairs := strings.Split(v.request("scope", "email openid", "response_type", strings.Join(words, " ")).Encode(), "&")
		slices.Reverse(pairs)
		v.expect(v.claims(v.finish(v.through(v.user.Open(issuer+"/authorize?"+strings.Join(pairs, "&"))), "n-1")), email...)
	}},
	{"oidcc-display-page", "BIH", succeeds("display", "page")},
	{"oidcc-display-popup", "BIH", succeeds("display", "popup")},
	{"oidcc-prompt-login", "BIH", secondFlow(true, "prompt", "login")},
	{"oidcc-prompt-none-not-logged-in", "BIH", func(v *variant) { v.expectError(v.open("prompt", "none"), "login_required") }},
	{"oidcc-prompt-none-logged-in", "BIH", secondFlow(false, "prompt", "none")},
	{"oidcc-max-age-1", "BIH", secondFlow(true, "max_age", "1")},
	{"oidcc-max-age-10000", "BIH", secondFlow(false, "max_age", "10000")},
	{"oidcc-ensure-request-with-unknown-parameter-succeeds", "BIH", succeeds("extra", "foobar")},
	{"oidcc-id-token-hint", "BIH", func(v *variant) {
		v.finish(v.open("prompt", "none", "id_token_hint", v.flow().tokens.text("id_token")), "n-1")
	}},
	{"oidcc-login-hint", "BIH", func(v *variant) {
		v.finish(v.through(v.open("login_hint", "alice@example.test").Expect(200, "hint=alice@example.test")), "n-1")
	}},
	{"oidcc-ui-locales", "BIH", succeeds("ui_locales", "se")},
	{"oidcc-claims-locales", "BIH", succeeds("claims_locales", "se")},
	{"oidcc-ensure-request-with-acr-values-succeeds", "BIH", func(v *variant) { v.expect(v.flow("acr_values", "one two").id, "acr", "one") }},
	{"oidcc-codereuse", "BH", codeReuse(0)},
	{"oidcc-codereuse-30seconds", "BH", codeReuse(30 * time.Second)},
	{"oidcc-ensure-registered-redirect-uri", "BIH", func(v *variant) { v.open("redirect_uri", callback+"/other").Expect(400, "not registered") }},
	{"oidcc-ensure-post-request-succeeds", "B", func(v *variant) {
		v.finish(v.through(v.user.Send(http.MethodPost, issuer+"/authorize", v.request(), "Sec-Fetch-Site", "cross-site")), "n-1")
	}},
	{"oidcc-server-client-secret-post", "BH", func(v *variant) {
		v.reregister(object{"token_endpoint_auth_method": "client_secret_post"})
		v.finish(v.through(v.open()), "n-1", "client_id", v.client)
	}},
	{"oidcc-request-uri-unsigned-supported-correctly-or-rejected-as-unsupported", "BIH", refusesUnsignedByReference},
	{"oidcc-unsigned-request-object-supported-correctly-or-rejected-as-unsupported", "BIH", refusesUnsigned},
	{"oidcc-claims-essential", "BIH", func(v *variant) {
		place := map[bool]string{true: "id_token", false: "userinfo"}[v.response == "id_token"]
		v.expect(v.claims(v.flow("claims", fmt.Sprintf(`{%q: {"name": {"essential": true}}}`, place))), "name", "Alice Example", "preferred_username", nil)
	}},
	{"oidcc-ensure-request-object-with-redirect-uri", "BIH", func(v *variant) {
		v.reregister(object{"jwks": keySet(rsaKey())})
		v.flow("redirect_uri", callback+"/other", "request", v.sign(rsaKey(), object{"redirect_uri": callback}))
	}},
	{"oidcc-refresh-token", "BH", func(v *variant) {
		first := v.flow("scope", "openid offline_access", "prompt", "consent")
		v.wait(time.Minute)
		v.reload(app("other"))
		v.refresh("other", first.tokens).Expect(400, "invalid_grant")
		second := v.json(v.refresh(v.client, first.tokens))
		v.expect(v.checkTokens(second, ""), "sub", first.id["sub"], "auth_time", first.id["auth_time"], "sid", first.id["sid"])
		if v.userinfo(second).Expect(200); second["access_token"] == first.tokens["access_token"] {
			v.t.Error("the access token is the old one")
		}
	}},
	{"oidcc-ensure-request-with-valid-pkce-succeeds", "BH", func(v *variant) {
		verifier := oauth2.GenerateVerifier()
		page := v.open("code_challenge", oauth2.S256ChallengeFromVerifier(verifier), "code_challenge_method", "S256")
		v.finish(v.through(page), "n-1", "code_verifier", verifier)
	}},
}

func newVariant(t *testing.T, response, mode string) *variant {
	t.Parallel()
	r := newRig(t, withRegistration, app("app", asksConsent, func(c *oauth.Client) { c.StrictIDToken = true }), func(c *oauth.Config) {
		c.EmailsVerified = true
		c.Claims = []oauth.ClaimMapping{{Claim: "address.locality", Attributes: []string{"l"}}, {Claim: "address.country", Attributes: []string{"c"}}}
	})
	return &variant{rig: r, response: response, mode: mode, client: "app", secret: clientSecret, user: r.browser()}
}

func TestModelledOnTheBasicImplicitHybridAndFormPostPlans(t *testing.T) {
	t.Parallel()
	plans := map[string]string{
		"code": "B", "id_token": "I", "id_token token": "I", "code id_token": "H", "code token": "H", "code id_token token": "H",
	}
	for _, test := range flowTests {
		for response, plan := range plans {
			if !strings.Contains(test.plans, plan) || response == "id_token" && strings.HasPrefix(test.name, "oidcc-userinfo") {
				continue
			}
			// Two of the suite's tests are one case here, as they split the response types.
			name := test.name
			if strings.HasSuffix(name, "without-nonce") {
				name += map[bool]string{true: "-fails", false: "-succeeds-for-code-flow"}[strings.Contains(response, "id_token")]
			}
			for _, mode := range []string{"", "form_post"} {
				t.Run(name+"/"+strings.TrimSpace(response+" "+mode), func(t *testing.T) { test.run(newVariant(t, response, mode)) })
			}
		}
	}
}
