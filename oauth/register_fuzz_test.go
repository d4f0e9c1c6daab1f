package oauth_test

import (
	"net/http"
	"net/http/httptest"
	"net/url"
	"slices"
	"strings"
	"testing"
)

func FuzzAStrangerRegistersNothingThatActsWithoutAUser(f *testing.F) {
	for _, more := range []string{
		`"grant_types":["client_credentials","password"]`, `"grant_types":["implicit"],"response_types":["id_token token"]`,
		`"token_endpoint_auth_method":"private_key_jwt","jwks":{"keys":[{"kty":"oct","k":"AA"}]}`, `"scope":"openid *"`,
		`"redirect_uris":["javascript:alert(1)","app.example:/x"],"application_type":"native"`, `"client_name":"\u0000","default_max_age":-1`,
	} {
		f.Add(`{"redirect_uris":["https://client.example/callback"],` + more + `}`)
	}
	f.Fuzz(func(t *testing.T, metadata string) {
		b := newRig(t, openRegistration)
		r, w := httptest.NewRequest(http.MethodPost, issuer+"/register", strings.NewReader(metadata)), httptest.NewRecorder()
		r.Header.Set("Content-Type", "application/json")
		if b.ServeHTTP(w, r); w.Code == http.StatusBadRequest {
			return
		} else if w.Code != http.StatusCreated {
			t.Fatalf("got %d: %s", w.Code, w.Body)
		}
		c, err := b.Client(t.Context(), b.decode(w.Body.String()).text("client_id"))
		b.must(err)
		if slices.Contains(c.GrantTypes, "client_credentials") || slices.Contains(c.GrantTypes, "password") || c.SkipConsent {
			t.Errorf("registered %+v", c)
		}
		for _, address := range c.RedirectURIs {
			if u, err := url.Parse(address); err != nil || slices.Contains([]string{"", "javascript", "data", "file"}, u.Scheme) {
				t.Errorf("registered the redirect URI %q", address)
			}
		}
	})
}
