package e2e

import (
	"encoding/base64"
	"encoding/json"
	"fmt"
	"net/http"
	"net/http/httptest"
	"net/url"
	"os"
	"path/filepath"
	"strings"
	"testing"

	"github.com/coreos/go-oidc/v3/oidc"
	"golang.org/x/oauth2"
)

// smartEHR is a mock that knows one launch.
func smartEHR(t *testing.T) string {
	ehr := httptest.NewServer(http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		var request struct{ Launch string }
		switch err := json.NewDecoder(r.Body).Decode(&request); {
		case err != nil || r.Header.Get("Authorization") != "Bearer the-ehr-token" || request.Launch == "broken":
			w.WriteHeader(http.StatusInternalServerError)
		case request.Launch != "xyz":
			w.WriteHeader(http.StatusNotFound)
		default:
			fmt.Fprint(w, `{"username": "doctor", "client_id": "growth-chart", "patient": "789", "encounter": "e1"}`)
		}
	}))
	t.Cleanup(ehr.Close)
	return ehr.URL
}

func TestTheSMARTExampleBindsTokensToAPatient(t *testing.T) {
	t.Parallel()
	s := install(t)
	s.Env = []string{"DEMO_PASSWORD=" + password, "FHIR_SECRET=" + clientSecret, "EHR_TOKEN=the-ehr-token"}
	read := func(name string) string {
		text, err := os.ReadFile(filepath.Join(repository, "examples/smart-on-fhir", name))
		must(t, err)
		return string(text)
	}
	s.write("hooks.star", read("hooks.star"))
	s.write("users.star", read("users.star"))
	s.configure("{\nadmin $ADMIN\ndefault_bind 127.0.0.1\n" +
		strings.NewReplacer(":8080", ":$PORT", "http://127.0.0.1:9000", smartEHR(t), "127.0.0.1:9001", "$APP").Replace(read("Caddyfile")[1:]))
	s.start()

	fhir := s.fill("http://fhir.localhost:$PORT/r4")
	var endpoints struct {
		Authorize  string `json:"authorization_endpoint"`
		Token      string `json:"token_endpoint"`
		Introspect string `json:"introspection_endpoint"`
	}
	must(t, json.Unmarshal([]byte(s.browser().Fetch(fhir+"/.well-known/smart-configuration").Expect(200).Body), &endpoints))
	ctx, verifier := oidc.ClientContext(t.Context(), &http.Client{Transport: s.transport()}), oauth2.GenerateVerifier()
	app := oauth2.Config{
		ClientID: "growth-chart", RedirectURL: s.fill("http://$APP/callback"),
		Endpoint: oauth2.Endpoint{AuthURL: endpoints.Authorize, TokenURL: endpoints.Token, AuthStyle: oauth2.AuthStyleInParams},
	}
	launch := func(user, scope, launch string, fields ...string) url.Values {
		app.Scopes = strings.Fields(scope)
		browser := s.browser()
		page := browser.Open(app.AuthCodeURL("s", oauth2.S256ChallengeOption(verifier), oauth2.SetAuthURLParam("aud", fhir), oauth2.SetAuthURLParam("launch", launch)))
		if page = browser.Post(page.URL.String(), append(fields, "username", user, "password", password)...); page.Title() == "Allow Growth chart?" {
			page = page.Submit("decision", "accept")
		}
		return page.URL.Query()
	}
	boundTo := func(patient string, answer url.Values) *oauth2.Token {
		t.Helper()
		token, err := app.Exchange(ctx, answer.Get("code"), oauth2.VerifierOption(verifier))
		if err != nil || token.Extra("patient") != patient {
			t.Fatalf("the answer %v gave %+v, %v", answer, token, err)
		}
		s.browser().Post(endpoints.Introspect, "client_id", "fhir-server", "client_secret", clientSecret, "token", token.AccessToken).
			Expect(200, `"active":true`, `"patient":"`+patient+`"`, `"aud":"`+fhir+`"`)
		return token
	}

	token := boundTo("789", launch("doctor", "launch openid fhirUser offline_access patient/*.rs", "xyz"))
	for jwt, want := range map[string]string{token.AccessToken: `"patient":"789"`, token.Extra("id_token").(string): `"fhirUser":"` + fhir + `/Practitioner/7"`} {
		if claims, _ := base64.RawURLEncoding.DecodeString(strings.Split(jwt, ".")[1]); !strings.Contains(string(claims), want) {
			t.Errorf("the claims %s lack %s", claims, want)
		}
	}
	token, err := app.TokenSource(ctx, &oauth2.Token{RefreshToken: token.RefreshToken}).Token()
	if must(t, err); token.Extra("patient") != "789" || token.Extra("encounter") != "e1" {
		t.Errorf("the refresh gave %+v", token)
	}
	boundTo("123", launch("patient", "launch/patient patient/Observation.rs", ""))
	boundTo("123", launch("patient", "patient/Observation.rs?category=laboratory", ""))

	for _, refused := range []url.Values{
		launch("patient", "launch patient/*.rs", "xyz"), launch("doctor", "launch patient/*.rs", "other"), launch("doctor", "patient/*.rs", ""),
		launch("parent", "launch/patient", ""), launch("parent", "launch/patient", "", "p_patient", "789"),
	} {
		if refused.Get("error") != "access_denied" {
			t.Errorf("got %v", refused)
		}
	}
	if answer := launch("doctor", "launch", "broken"); answer.Get("error") != "temporarily_unavailable" {
		t.Errorf("with the EHR failing: %v", answer)
	}
}
