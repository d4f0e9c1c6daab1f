package oauth_test

import (
	"os"
	"path/filepath"
	"strings"
	"testing"

	"github.com/gatehouse-auth/gatehouse/delegate/script"
	"github.com/gatehouse-auth/gatehouse/oauth"
	issuerscript "github.com/gatehouse-auth/gatehouse/oauth/script"
)

func loadScript(t *testing.T, text string) (*issuerscript.File, error) {
	path := filepath.Join(t.TempDir(), "hooks.star")
	if err := os.WriteFile(path, []byte(text), 0o600); err != nil {
		t.Fatal(err)
	}
	return issuerscript.Load(path, script.Options{MaxSteps: 10000})
}

func scripted(t *testing.T, text string) option {
	file, err := loadScript(t, text)
	if err != nil {
		t.Fatal(err)
	}
	return hooks(file.IssuerHooks())
}

func TestAScriptCanDoWhatAGoHookCan(t *testing.T) {
	b := newRig(t, scripted(t, `
declare_claims("team")

def before_authenticate(properties):
    properties.scopes.append("profile")
    properties.custom = {"came_with": properties.parameters.get("ticket")}

def validate_user(properties):
    if "Admins" not in properties.user.roles:
        return deny("admins only")
    properties.claims["team"] = {"ids": [1, 2.5], "lead": True}
    properties.claims["badge"] = 12345678901234567
    properties.claims.pop("name")
    properties.send("badge", "introspection")
    properties.response["seen"] = [properties.session_reused, properties.form.get("patient"), properties.login.amr, properties.client.name]

def validate_client(properties):
    properties.response["user"] = str(properties.user)

def after_authenticate(properties):
    properties.scopes = [scope for scope in properties.scopes if scope != "email"]
    properties.response["custom"] = properties.custom

def generate_access_token(properties):
    if properties.grant_type == "client_credentials":
        return properties.claims["sub"] + "." + crypto.random()
`))
	page := b.browser().Open(authorizeURL("app", "scope", "openid email", "ticket", "t1")).Submit("username", "alice", "password", rightPassword, "p_patient", "123")
	tokens := b.json(b.redeem("app", b.answer(page).Get("code")))
	b.expect(tokens, "scope", "openid profile", "seen", "[false 123 [pwd] app]", "custom", "map[came_with:t1 client_id:app]")
	b.userinfo(tokens).Expect(200, `{"preferred_username":"alice","sub":"id-alice","team":{"ids":[1,2.5],"lead":true}}`)
	b.expect(b.introspect("app", tokens.text("access_token")), "badge", 12345678901234567)
	b.browser().Fetch(issuer+"/.well-known/openid-configuration").Expect(200, `"team"`)
	b.expect(b.tokens(b.loggedIn("alice"), "app"), "seen", "[true <nil> [pwd] app]")
	b.expect(userGrants["password"](b, "app", "bob"), "error", "invalid_grant", "error_description", "admins only")
	b.ownToken("app").Expect(200, `"access_token":"app.`, `"user":"None"`)

	// A claim that the script only read still follows the account.
	b.host.change(func() { b.host.users["alice"] = oauth.User{Subject: "id-alice", Username: "renamed"} })
	b.userinfo(tokens).Expect(200, "renamed")
}

func TestAScriptsMistakeIssuesNothingAndIsLogged(t *testing.T) {
	for line, want := range map[string]string{
		`return False`: "returned a bool",
		`return "some-token-of-the-right-length"`:   "returned a string",
		`properties.claims["iss"] = "x"`:            "iss is the issuer's own",
		`properties.response["access_token"] = "x"`: "access_token is the issuer's own",
		`properties.custom["client_id"] = "x"`:      "client_id is the issuer's own",
		`properties.send("x", "everywhere")`:        "choose from id_token",
		`properties.scopes = "admin"`:               "properties.scopes",
		`properties.scopes.append("a b")`:           "no spaces",
		`properties.parameters["x"] = "y"`:          "frozen",
		`declare_claims("late")`:                    "top level",
		`[x for x in range(100000)]`:                "steps",
	} {
		b := newRig(t, scripted(t, "def validate_client(properties):\n    "+line))
		b.ownToken("app").Expect(503)
		b.expectLog(want)
	}
	for _, text := range []string{
		"def validate_user(properties):\n    deny()", "def validate_user(properties):\n    return properties.scope", "def validate(properties):\n    pass",
	} {
		if _, err := loadScript(t, text); err == nil {
			t.Errorf("this was loaded:\n%s", text)
		}
	}
}

func TestAScriptSeesEveryFieldThatTheManualLists(t *testing.T) {
	b := newRig(t, app("app", func(c *oauth.Client) { c.Audiences = []string{api} }), scripted(t, `
def before_authenticate(p):
    p.response["before"] = [p.user, p.login]
def validate_user(p):
    p.response["fields"] = [dir(p.client), dir(p.user), dir(p.login)]
    p.response["values"] = [p.grant_type, p.audience, "email" in str(p.requested_claims), p.client.id, p.user.subject, p.login.second_factor]
`))
	b.expect(b.tokens(b.loggedIn("alice"), "app", "resource", api, "claims", `{"userinfo":{"email":null}}`),
		"before", "[<nil> <nil>]", "values", "[authorization_code ["+api+"] true app id-alice false]",
		"fields", "[[description home_page id launch_url logo name policy self_registered terms] "+
			"[attributes email full_name phone roles subject username] [acr amr second_factor time]]")
	if _, err := loadScript(t, "def validate_user(p):\n    backends.names()"); err == nil || !strings.Contains(err.Error(), "undefined: backends") {
		t.Errorf("got %v", err)
	}
}

func TestAUserIsAskedForAScopeThatAHookAddsBeforeConsentAndForNoLaterOne(t *testing.T) {
	b := newRig(t, app("app", asksConsent), scripted(t, `
def validate_user(p):
    p.scopes.append("early-scope")
def after_authenticate(p):
    p.scopes.append("late-scope")
`))
	page := b.browser().Open(authorizeURL("app")).Submit("username", "bob", "password", rightPassword, "decision", "accept").Expect(200, "early-scope")
	if strings.Contains(page.Body, "late-scope") {
		t.Error("the consent page shows a scope that is added after it")
	}
	b.redeem("app", b.answer(page.Submit("decision", "accept")).Get("code")).Expect(200, "early-scope", "late-scope")
}
