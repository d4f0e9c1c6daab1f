package provider

import (
	"encoding/json"
	"strings"
	"testing"
	"time"
)

const tenant = "72f988bf-0000-41af-91ab-2d7cd011db47"

// The issuers, scopes and claims in this file are those of the vendors' documentation.
// None of the vendors is asked.

func TestShortFormsAndIssuersLeadToTheirPreset(t *testing.T) {
	for line, want := range map[string]string{
		"google ":                                                   "google https://accounts.google.com",
		"entra " + strings.ToUpper(tenant):                          "entra https://login.microsoftonline.com/" + tenant + "/v2.0",
		"okta example.okta.com":                                     "okta https://example.okta.com",
		"okta sso.example.com/oauth2/default":                       "okta https://sso.example.com/oauth2/default",
		"keycloak https://id.example/corp":                          "keycloak https://id.example/corp",
		"corp https://id.example/auth/realms/corp":                  "keycloak",
		"corp https://login.microsoftonline.us/" + tenant + "/v2.0": "entra",
		"corp https://sts.windows.net/" + tenant + "/":              "entra",
		"corp https://example.oktapreview.com/oauth2/default":       "okta",
		"corp https://example.b2clogin.com/" + tenant + "/v2.0/":    "none",
		"corp https://example.okta.com.evil.example":                "none",
		"google https://dex.example":                                "none",
		"entra https://adfs.example/adfs":                           "none",
		"entra common":                                              "write the Directory", "entra example.onmicrosoft.com": "write the Directory",
		"okta ": `"" is not an issuer`, "corp example.okta.com": `"example.okta.com" is not an issuer`,
	} {
		name, text, _ := strings.Cut(line, " ")
		issuer, err := FullIssuer(name, text)
		got := PresetOf(name, issuer) + " " + issuer
		if err != nil {
			got = err.Error()
		}
		if !strings.HasPrefix(got, want) {
			t.Errorf("%s: got %s, want %s", line, got, want)
		}
	}
}

func TestEachVendorIsAskedForARefreshTokenInItsOwnWay(t *testing.T) {
	groups := Mapping{Claims: []Condition{{"groups", []string{"eng"}}}}
	offline := []string{"openid", "offline_access"}
	for want, p := range map[string]*Provider{
		"openid profile email||":                       {Preset: "keycloak", Mapping: groups},
		"openid offline_access|consent|":               {Scopes: offline},
		"openid||":                                     {Scopes: offline, NoRefresh: true},
		"openid email profile offline_access||":        {Preset: "entra", Scopes: []string{"openid", "email"}},
		"openid|consent|offline":                       {Issuer: googleIssuer, Scopes: offline},
		"openid email||":                               {Issuer: googleIssuer, Scopes: []string{"openid", "email"}, NoRefresh: true},
		"openid profile email offline_access groups||": {Issuer: "https://example.okta.com", Mapping: groups},
		"openid profile email offline_access||":        {Issuer: "https://example.okta.com/oauth2/default", Mapping: groups},
	} {
		p.Now = time.Now
		sent := p.parameters(LoginState{})
		if got := sent.Get("scope") + "|" + sent.Get("prompt") + "|" + sent.Get("access_type"); got != want {
			t.Errorf("got %s, want %s", got, want)
		}
	}
	google := &Provider{Issuer: googleIssuer, Mapping: groups, Now: time.Now}
	if got := google.parameters(LoginState{Wish: Wish{Since: time.Now()}}).Get("prompt"); got != "select_account consent" {
		t.Errorf("for a fresh login Google gets the prompt %q", got)
	}
	if google.Warning() == "" || (&Provider{Mapping: groups}).Warning() != "" {
		t.Error("only Google has no groups")
	}
}

func TestEntraVerifiesAnAddressByItsOwnClaim(t *testing.T) {
	for members, want := range map[string]bool{
		`"xms_edov":true`: true, `"xms_edov":"1"`: true, `"xms_edov":false`: false, `"xms_edov":"0"`: false, `"xms_edov":true,"email_verified":false`: false,
	} {
		if _, err := vouchFor(t, Mapping{EmailDomains: []string{"work.example"}}, `"email":"a@work.example",`+members); (err == nil) != want {
			t.Errorf("%s: got %v", members, err)
		}
	}
	var told Statement
	if err := json.Unmarshal([]byte(`{"token":{"xms_edov":true},"userinfo":{"email":"a@work.example"}}`), &told); err != nil {
		t.Fatal(err)
	}
	if address, _ := told.claims().verifiedEmail(); address != "" {
		t.Errorf("the token's mark verified %s, which is from userinfo", address)
	}
}

func TestOnlyARefusalOfTheUserEndsALogin(t *testing.T) {
	for failure, want := range map[oauthError]bool{
		{400, "invalid_grant", ""}: true, {403, "invalid_grant", ""}: true, {400, "interaction_required", ""}: true, {400, "invalid_request", ""}: true,
		{401, "invalid_client", ""}: false, {400, "invalid_client", ""}: false, {401, "unauthorized_client", ""}: false,
		{400, "temporarily_unavailable", ""}: false, {429, "too_many_requests", ""}: false, {500, "server_error", ""}: false,
	} {
		if endsLogin(&failure) != want {
			t.Errorf("%v: want %t", failure, want)
		}
	}
}
