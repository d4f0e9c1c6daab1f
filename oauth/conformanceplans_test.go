package oauth_test

// More tests that are modelled on the conformance suite. See conformance_test.go.

import (
	"fmt"
	"maps"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/gatehouse-auth/gatehouse/internal/testenv/visitor"
	"github.com/gatehouse-auth/gatehouse/oauth"
)

func withKeys(v *variant, metadata object) {
	metadata["token_endpoint_auth_method"] = "private_key_jwt"
	v.reregister(metadata)
}

func redirectTest(registered []string, sent string, status int) func(*variant) {
	return func(v *variant) {
		v.reregister(object{"redirect_uris": registered})
		page := v.through(v.open("redirect_uri", sent)).Expect(status)
		if location := page.Header.Get("Location"); status == 303 && (!strings.HasPrefix(location, sent+"&") || !v.answer(page).Has("code")) {
			v.t.Errorf("the answer went to %s", location)
		}
	}
}

func loginPageShows(member string) func(*variant) {
	return func(v *variant) {
		v.reregister(object{member: "https://client.example/" + member})
		v.open().Expect(200, "https://client.example/"+member)
	}
}

func refusesPairwise(v *variant) {
	v.expectNotAdvertised("subject_types_supported", "pairwise")
	v.tryRegister(object{"subject_type": "pairwise", "sector_identifier_uri": "https://client.example/sector"}).Expect(400, "invalid_client_metadata")
}

var dynamicTests = map[string]func(*variant){
	"oidcc-discovery-endpoint-verification": func(v *variant) {
		document := v.discovery()
		v.expect(document, "issuer", issuer)
		for name, value := range document {
			if (strings.HasSuffix(name, "_endpoint") || name == "jwks_uri") && !strings.HasPrefix(fmt.Sprint(value), issuer+"/") {
				v.t.Errorf("%s is %v", name, value)
			}
		}
		for list, values := range map[string][]any{
			"id_token_signing_alg_values_supported": {"RS256"}, "scopes_supported": {"openid"}, "subject_types_supported": {"public"},
			"response_types_supported": {"code", "id_token", "id_token token"}, "grant_types_supported": {"authorization_code", "implicit"},
		} {
			if slices.ContainsFunc(values, func(value any) bool { return !slices.Contains(document[list].([]any), value) }) {
				v.t.Errorf("%s is %v", list, document[list])
			}
		}
		ids := map[string]bool{"": true}
		for _, key := range v.published().Keys {
			if !key.Valid() || !key.IsPublic() || ids[key.KeyID] || key.Algorithm == "" || key.Use == "" {
				v.t.Errorf("the key %+v is unfit", key)
			}
			ids[key.KeyID] = true
		}
	},
	"oidcc-server": func(v *variant) {
		withKeys(v, object{"jwks": keySet(rsaKey())})
		v.finish(v.through(v.open()), "n-1", v.assertion(v.client, rsaKey(), nil)...)
	},
	"oidcc-idtoken-unsigned": refusesUnsignedIDTokens,
	"oidcc-idtoken-rs256": func(v *variant) {
		v.reload(func(c *oauth.Config) { c.Keys.Signing = []string{"ES256", "RS256"} })
		v.reregister(object{"id_token_signed_response_alg": "RS256"})
		if algorithm := v.header(v.flow().tokens.text("id_token")).Algorithm; algorithm != "RS256" {
			v.t.Errorf("the algorithm is %s", algorithm)
		}
	},
	"oidcc-userinfo-rs256": func(v *variant) {
		v.reregister(object{"userinfo_signed_response_alg": "RS256"})
		page := v.userinfo(v.flow().tokens).Expect(200)
		v.expect(v.verified(page.Body), "sub", "id-alice", "iss", issuer, "aud", v.client, "nonce", nil)
		if page.Header.Get("Content-Type") != "application/jwt" || v.header(page.Body).Algorithm != "RS256" {
			v.t.Errorf("got %v, %s", page.Header, page.Body)
		}
	},
	"oidcc-ensure-redirect-uri-in-authorization-request": redirectTest([]string{callback, callback + "2"}, "", 400),
	"oidcc-redirect-uri-query-OK":                        redirectTest([]string{callback + "?bar=foo"}, callback+"?bar=foo", 303),
	"oidcc-redirect-uri-query-mismatch":                  redirectTest([]string{callback + "?bar=foo"}, callback+"?foo=bar", 400),
	"oidcc-redirect-uri-query-added":                     redirectTest([]string{callback}, callback+"?foo=bar", 400),
	"oidcc-redirect-uri-regfrag": func(v *variant) {
		v.tryRegister(object{"redirect_uris": []string{callback + "#foobar"}}).Expect(400, `"error":"invalid_redirect_uri"`)
	},
	"oidcc-registration-logo-uri":   loginPageShows("logo_uri"),
	"oidcc-registration-policy-uri": loginPageShows("policy_uri"),
	"oidcc-registration-tos-uri":    loginPageShows("tos_uri"),
	"oidcc-registration-jwks-uri": func(v *variant) {
		withKeys(v, object{"jwks_uri": v.peer(string(keySet(rsaKey()))).URL})
		v.finish(v.through(v.open()), "n-1", v.assertion(v.client, rsaKey(), nil)...)
	},
	"oidcc-registration-sector-uri": refusesPairwise,
	"oidcc-registration-sector-bad": refusesPairwise,
	"oidcc-server-rotate-keys": func(v *variant) {
		before, old := v.published(), v.flow().tokens.text("id_token")
		v.must(v.RotateKeys(v.t.Context(), oauth.RotatePlanned))
		if v.verified(old); len(v.published().Keys) <= len(before.Keys) {
			v.t.Error("no new key is published")
		}
	},
	"oidcc-refresh-token-rp-key-rotation": func(v *variant) {
		p, next := v.peer(string(keySet(rsaKey()))), newECKey()
		withKeys(v, object{"jwks_uri": p.URL})
		o := v.finish(v.through(v.open("scope", "openid offline_access")), "n-1", v.assertion(v.client, rsaKey(), nil)...)
		p.serve(200, string(keySet(next)))
		v.wait(time.Minute)
		v.refresh(v.client, o.tokens, v.assertion(v.client, next, nil)...).Expect(200)
	},
	"oidcc-request-uri-unsigned": refusesUnsignedByReference,
	"oidcc-request-uri-signed-rs256": func(v *variant) {
		p := v.peer("")
		v.reregister(object{"jwks": keySet(rsaKey()), "request_uris": []string{p.URL + "/request#one"}, "request_object_signing_alg": "RS256"})
		p.serve(200, v.sign(rsaKey(), object{"iss": v.client, "aud": issuer, "nonce": "from the object"}))
		v.finish(v.through(v.open("request_uri", p.URL+"/request#two")), "from the object")
	},
	"oidcc-ensure-client-assertion-with-iss-aud-succeeds": func(v *variant) {
		withKeys(v, object{"jwks": keySet(rsaKey())})
		v.finish(v.through(v.open()), "n-1", v.assertion(v.client, rsaKey(), object{"aud": issuer})...)
	},
}

func TestModelledOnTheConfigAndDynamicPlans(t *testing.T) {
	t.Parallel()
	for name, run := range dynamicTests {
		t.Run(name, func(t *testing.T) { run(newVariant(t, "code", "")) })
	}
}

// logoutTest sends the usual request with changes. Unless it is sent on to a
// location, the user is asked, and is then told.
func logoutTest(location string, asks bool, changes func(v *variant, hint object) []string) func(*variant) {
	return func(v *variant) {
		o := v.flow()
		query := visitor.Form("id_token_hint", o.tokens.text("id_token"), "post_logout_redirect_uri", afterLogout, "state", "s1")
		page := v.user.Open(issuer + "/logout?" + with(query, changes(v, maps.Clone(o.id))...).Encode())
		if asks {
			page.Expect(200, "Log out?")
			v.finish(v.open("prompt", "none"), "n-1")
			page = page.Submit()
		}
		if got := page.Header.Get("Location"); got != location || location == "" && page.Title() != "You are logged out" {
			v.t.Errorf("got the page %q and the location %q", page.Title(), got)
		}
		v.expectError(v.open("prompt", "none"), "login_required")
	}
}

func fixed(changes ...string) func(*variant, object) []string {
	return func(*variant, object) []string { return changes }
}

var logoutTests = map[string]func(*variant){
	"oidcc-rp-initiated-logout-discovery-endpoint-verification": func(v *variant) {
		v.expect(v.discovery(), "end_session_endpoint", issuer+"/logout")
	},
	"oidcc-rp-initiated-logout":                              logoutTest(afterLogout+"?state=s1", false, fixed()),
	"oidcc-rp-initiated-logout-bad-post-logout-redirect-uri": logoutTest("", true, fixed("post_logout_redirect_uri", afterLogout+"/bad")),
	"oidcc-rp-initiated-logout-modified-id-token-hint": logoutTest("", true, func(_ *variant, hint object) []string {
		return []string{"id_token_hint", unsigned(hint)}
	}),
	"oidcc-rp-initiated-logout-no-id-token-hint":                        logoutTest("", true, fixed("id_token_hint", "")),
	"oidcc-rp-initiated-logout-no-params":                               logoutTest("", true, fixed("id_token_hint", "", "post_logout_redirect_uri", "", "state", "")),
	"oidcc-rp-initiated-logout-no-post-logout-redirect-uri":             logoutTest("", false, fixed("post_logout_redirect_uri", "")),
	"oidcc-rp-initiated-logout-no-state":                                logoutTest(afterLogout, false, fixed("state", "")),
	"oidcc-rp-initiated-logout-only-state":                              logoutTest("", true, fixed("id_token_hint", "", "post_logout_redirect_uri", "")),
	"oidcc-rp-initiated-logout-query-added-to-post-logout-redirect-uri": logoutTest("", true, fixed("post_logout_redirect_uri", afterLogout+"?foo=bar")),
	"oidcc-rp-initiated-logout-bad-id-token-hint": logoutTest("", true, func(v *variant, hint object) []string {
		foreign := rsaKey()
		foreign.KeyID = v.published().Keys[0].KeyID
		return []string{"id_token_hint", v.sign(foreign, hint)}
	}),
	"oidcc-backchannel-logout-discovery-endpoint-verification": func(v *variant) {
		v.expect(v.discovery(), "backchannel_logout_supported", true, "backchannel_logout_session_supported", true, "end_session_endpoint", issuer+"/logout")
	},
	"oidcc-backchannel-rp-initiated-logout": func(v *variant) {
		p := v.peer("")
		v.reregister(object{"backchannel_logout_uri": p.URL, "post_logout_redirect_uris": []string{afterLogout}})
		var id object
		logoutTest(afterLogout+"?state=s1", false, func(_ *variant, hint object) []string { id = hint; return nil })(v)
		if len(p.received()) != 1 {
			v.t.Fatalf("the client got %v", p.received())
		}
		token := p.received()[0].Get("logout_token")
		claims := v.verified(token)
		v.expect(claims, "iss", issuer, "aud", v.client, "sub", id["sub"], "sid", id["sid"], "nonce", nil, "exp", v.now().Unix()+120,
			"events", "map[http://schemas.openid.net/event/backchannel-logout:map[]]")
		if claims.text("jti") == "" || claims.text("sid") == "" || v.header(token).ExtraHeaders["typ"] != "logout+jwt" {
			v.t.Errorf("the logout token is %v", claims)
		}
	},
}

func TestModelledOnTheLogoutPlans(t *testing.T) {
	t.Parallel()
	for name, run := range logoutTests {
		for _, response := range []string{"code", "id_token", "id_token token", "code id_token", "code token", "code id_token token"} {
			t.Run(name+"/"+response, func(t *testing.T) { run(newVariant(t, response, "")) })
		}
	}
}
