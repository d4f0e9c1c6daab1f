package engine

import (
	"encoding/json"
	"net/url"
	"reflect"
	"testing"

	"github.com/gatehouse-auth/gatehouse/internal/admin"
	"github.com/gatehouse-auth/gatehouse/internal/core/site"
	"github.com/gatehouse-auth/gatehouse/internal/testenv/visitor"
	"github.com/gatehouse-auth/gatehouse/internal/web/gate"
	"github.com/gatehouse-auth/gatehouse/oauth"
)

const clientBack = "https://client.example/back"

func withGuardedAPI(c *Config) {
	c.Issuer.Audiences = []string{wiki}
	c.Issuer.GrantTypes = []string{oauth.GrantCode, oauth.GrantRefresh, oauth.GrantClientCredentials, oauth.GrantPassword}
	c.Issuer.Clients = []oauth.Client{{ID: "fixed", Secret: "a secret from the configuration", Metadata: oauth.Metadata{RedirectURIs: []string{clientBack}}}}
}

// credentialsOn returns the id and secret that a page hands over.
func credentialsOn(page *visitor.Page) (id, secret string) {
	values := page.Expect(200, "Client secret").Texts("code")
	return values[1], values[2]
}

func (r *rig) ownToken(id, secret string, fields ...string) *visitor.Page {
	form := visitor.Form(append(fields, "grant_type", "client_credentials", "client_id", id, "client_secret", secret)...)
	return r.browser().Send("POST", loginSite+"/oauth2/token", form)
}

func (r *rig) storedClient(id string) oauth.ClientStatus {
	r.t.Helper()
	c, err := r.Admin.Issuer.Client(r.t.Context(), id)
	r.must(err)
	return c
}

func TestAClientIsManagedInTheConsoleFromAddToDelete(t *testing.T) {
	r := newRig(t, withConsole, withGuardedAPI)
	r.staff()
	developer := r.operator("developer")
	form := developer.get("/clients").Follow("Add a client")
	developer.post("/clients/new", "client_name", "Kept", "redirect_uris", "http://plain.example/back").Expect(422, "must use https", `value="Kept"`)
	form.Submit("lifetimes.code", "soon").Expect(422, "Codes: ", `value="soon"`)
	id, secret := credentialsOn(developer.post("/clients/new", "client_name", "Notes", "redirect_uris", clientBack+"\r\n"+clientBack+"2", "grant_types", "authorization_code", "grant_types", "client_credentials"))
	r.ownToken(id, secret).Expect(200, "access_token")
	page := developer.get("/clients?q=NOTES").Follow("Notes").Expect(200, clientBack+"2")
	r.expectAbsent(page, secret)

	page.Follow("Edit").Submit("client_name", "Notes", "grant_types", "client_credentials", "response_types", "code", "lifetimes.access_token", "5m").Expect(200, "have been saved")
	r.expectAudit(`client_updated  grant_types = ["client_credentials"]; lifetimes`)
	r.ownToken(id, secret).Expect(200, `"expires_in":300`)

	_, newer := credentialsOn(page.Follow("Replace the secret").Submit())
	r.ownToken(id, secret).Expect(401)
	r.ownToken(id, newer).Expect(200)

	page.Follow("Update public keys").Expect(200)
	developer.post("/client/keys?id="+id, "jwks", "").Expect(422, "Enter the keys")
	developer.post("/client/keys?id="+id, "jwks", r.browser().Fetch(loginSite+"/oauth2/jwks").Body).Expect(200, "have been replaced", `"kty"`)

	page.Follow("Delete").Submit().Expect(200, "has been deleted")
	r.ownToken(id, newer).Expect(401)
	for _, event := range r.events(admin.EventQuery{Application: id}) {
		if event.Kind != "client_refused" && event.Kind != "client_authorized" && event.Actor != "console:developer" {
			t.Errorf("%+v does not say who made it", event)
		}
	}
}

func TestAClientOfTheConfigurationIsReadOnly(t *testing.T) {
	r := newRig(t, withConsole, withGuardedAPI)
	r.staff()
	boss := r.operator("boss")
	r.expectAbsent(boss.get("/client?id=fixed").Expect(200, "Change it there", clientBack), "a secret from", "/client/edit")
	for _, path := range []string{"edit", "secret", "keys", "delete"} {
		boss.post("/client/"+path+"?id=fixed", "jwks_uri", "https://client.example/keys").Expect(403, "Change it there")
	}
}

func TestAClientAdministratorsClientsOpenNoAPI(t *testing.T) {
	r := newRig(t, withConsole, withGuardedAPI)
	r.staff()
	developer := r.operator("developer")
	id, secret := credentialsOn(developer.post("/clients/new", "grant_types", "client_credentials", "audiences", wiki, "launch_url", crm, "no_audiences", "false"))
	for _, audience := range []string{wiki, crm} {
		r.ownToken(id, secret, "resource", audience).Expect(400, "invalid_target")
	}
	for _, fields := range [][]string{
		{"type", "resource_server"}, {"grant_types", "password"},
		{"redirect_uris", clientBack, "backchannel_logout_uri", "http://caddy.example/stop"},
		{"redirect_uris", clientBack, "jwks_uri", "http://intranet.example/keys"},
		{"redirect_uris", clientBack, "request_uris", "http://intranet.example/request"},
	} {
		developer.post("/clients/new", fields...).Expect(403, "Only an administrator")
		developer.post("/client/edit?id="+id, fields...).Expect(403, "Only an administrator")
	}
	developer.post("/client/keys?id="+id, "jwks_uri", "http://intranet.example/keys").Expect(403, "Only an administrator")
}

func TestAClientAdministratorCannotTakeOverAStrongerClient(t *testing.T) {
	r := newRig(t, withConsole, withGuardedAPI)
	r.staff()
	developer, boss := r.operator("developer"), r.operator("boss")
	add := func(fields ...string) string {
		id, _ := credentialsOn(boss.post("/clients/new", fields...))
		return id
	}
	named := add("grant_types", "client_credentials", "no_audiences", "true")
	r.reload(func(c *Config) {
		c.RulesOn = func(site.Origin) []*gate.Rule { return []*gate.Rule{{Bearers: []gate.Bearer{{Audience: named}}}} }
	})
	for _, id := range []string{
		named, add("grant_types", "client_credentials"), add("redirect_uris", clientBack, "audiences", wiki),
		add("type", "resource_server", "no_audiences", "true"), add("grant_types", "password", "no_audiences", "true"),
	} {
		before := r.storedClient(id)
		developer.get("/client?id="+id).Expect(200, "Only an administrator")
		for _, path := range []string{"edit", "secret", "keys", "delete"} {
			developer.post("/client/"+path+"?id="+id, "redirect_uris", "https://own.example/back", "jwks_uri", "https://own.example/keys").Expect(403)
		}
		if after := r.storedClient(id); !reflect.DeepEqual(before, after) {
			t.Errorf("the client became %+v", after)
		}
	}
}

func TestASecretThatAClientAdministratorHoldsGainsNothingFromALaterAudience(t *testing.T) {
	r := newRig(t, withConsole)
	r.staff()
	id, _ := credentialsOn(r.operator("boss").post("/clients/new", "grant_types", "client_credentials"))
	_, secret := credentialsOn(r.operator("developer").post("/client/secret?id=" + id))
	r.reload(withGuardedAPI)
	r.ownToken(id, secret).Expect(200)
	r.ownToken(id, secret, "resource", wiki).Expect(400, "invalid_target")
}

func TestAClientGetsASecretWhenAChangeCallsForOneAndLosesItWhenPublic(t *testing.T) {
	r := newRig(t, withConsole)
	r.staff()
	boss := r.operator("boss")
	id := boss.post("/clients/new", "type", "public", "redirect_uris", clientBack).Expect(200, "has been added").URL.Query().Get("id")
	_, secret := credentialsOn(boss.post("/client/edit?id="+id, "grant_types", "client_credentials"))
	r.ownToken(id, secret).Expect(200)
	boss.post("/client/edit?id="+id, "type", "public", "redirect_uris", clientBack).Expect(200, "have been saved")
	if _, again := credentialsOn(boss.post("/client/edit?id="+id, "grant_types", "client_credentials")); again == secret {
		t.Error("the old secret came back")
	}
	r.ownToken(id, secret).Expect(401)
}

func TestTheHelpDeskRevokesWhatAClientHoldsForAUser(t *testing.T) {
	r := newRig(t, withConsole, withGuardedAPI)
	r.staff()
	desk, alice := r.operator("desk"), r.loggedIn("alice")
	alice.StopAt = clientBack
	query := visitor.Form("client_id", "fixed", "response_type", "code", "redirect_uri", clientBack, "scope", "openid offline_access")
	back, err := url.Parse(alice.Open(loginSite+"/oauth2/authorize?"+query.Encode()).Submit("decision", "accept").Header.Get("Location"))
	r.must(err)
	var tokens struct {
		Access string `json:"access_token"`
	}
	r.must(json.Unmarshal([]byte(r.browser().Send("POST", loginSite+"/oauth2/token", visitor.Form("grant_type", "authorization_code",
		"code", back.Query().Get("code"), "redirect_uri", clientBack, "client_id", "fixed", "client_secret", "a secret from the configuration")).Expect(200).Body), &tokens))
	userinfo := func() *visitor.Page {
		return r.browser().Send("GET", loginSite+"/oauth2/userinfo", nil, "Authorization", "Bearer "+tokens.Access)
	}
	userinfo().Expect(200)

	page := desk.get("/user?id=alice").Expect(200, "Tokens of a client", "Clients that may hold tokens")
	r.expectAbsent(page.Submit("client", "fixed").Expect(200, "has been ended"), "Tokens of a client")
	r.expectAudit("consent_revoked alice")
	userinfo().Expect(401)
}
