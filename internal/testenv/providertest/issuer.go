// Package providertest is a mock OpenID provider, which says whatever a test tells
// it to. The tests of the binary use a real one. Begin with [Start].
package providertest

import (
	"crypto/ecdsa"
	"crypto/elliptic"
	"crypto/rand"
	"encoding/json"
	"maps"
	"net/http"
	"net/http/httptest"
	"net/url"
	"sync"
	"testing"
	"time"

	"github.com/go-jose/go-jose/v4"
	"github.com/go-jose/go-jose/v4/jwt"
	"golang.org/x/oauth2"

	"github.com/gatehouse-auth/gatehouse/internal/auth/provider"
)

// The one client that an [Issuer] knows.
const (
	ClientID     = "gatehouse"
	ClientSecret = "the-providers-marker-secret"
)

// Claims are those of a token. A nil value leaves one of the usual claims out.
type Claims map[string]any

// Issuer is the provider.
type Issuer struct {
	URL string

	t   testing.TB
	now func() time.Time

	mu       sync.Mutex
	key      jose.JSONWebKey
	grants   map[string]grant
	userinfo Claims
	down     bool
	requests int
}

type grant struct{ challenge, redirectURI, scope, idToken string }

// Start serves an issuer on loopback until the test ends.
func Start(t testing.TB, now func() time.Time) *Issuer {
	is := &Issuer{t: t, now: now, grants: map[string]grant{}}
	is.ReplaceKey()
	server := httptest.NewServer(is)
	t.Cleanup(server.Close)
	is.URL = server.URL
	return is
}

// Provider returns the issuer as Gatehouse is told of it.
func (is *Issuer) Provider(name string, mapping provider.Mapping) *provider.Provider {
	return &provider.Provider{
		Name: name, Label: name, Issuer: is.URL, ClientID: ClientID, ClientSecret: ClientSecret, Scopes: []string{"openid"},
		Mapping: mapping, Client: provider.NewClient(nil, is.now), Now: is.now,
	}
}

func (is *Issuer) do(change func()) {
	is.mu.Lock()
	defer is.mu.Unlock()
	change()
}

func (is *Issuer) must(err error) {
	is.t.Helper()
	if err != nil {
		is.t.Fatal(err)
	}
}

// ReplaceKey withdraws the signing key and makes another.
func (is *Issuer) ReplaceKey() {
	key, err := ecdsa.GenerateKey(elliptic.P256(), rand.Reader)
	is.must(err)
	is.do(func() { is.key = jose.JSONWebKey{Key: key, KeyID: rand.Text()} })
}

// SetDown makes every request fail, or work again.
func (is *Issuer) SetDown(down bool) { is.do(func() { is.down = down }) }

// SetUserinfo sets what that endpoint tells. With nil it repeats the subject "1".
func (is *Issuer) SetUserinfo(claims Claims) { is.do(func() { is.userinfo = claims }) }

// Requests counts those that have arrived.
func (is *Issuer) Requests() (n int) {
	is.do(func() { n = is.requests })
	return n
}

// Sign returns a JWT of a type, which may be empty. Unless the claims say otherwise
// it is about the subject "1" and lasts two days.
func (is *Issuer) Sign(kind string, claims ...Claims) string {
	is.t.Helper()
	all := Claims{"iss": is.URL, "sub": "1", "exp": is.now().Add(48 * time.Hour).Unix()}
	for _, more := range claims {
		maps.Copy(all, more)
	}
	maps.DeleteFunc(all, func(_ string, value any) bool { return value == nil })
	options := new(jose.SignerOptions)
	if kind != "" {
		options.WithType(jose.ContentType(kind))
	}
	key := jose.SigningKey{Algorithm: jose.ES256}
	is.do(func() { key.Key = is.key })
	signer, err := jose.NewSigner(key, options)
	is.must(err)
	token, err := jwt.Signed(signer).Claims(map[string]any(all)).Serialize()
	is.must(err)
	return token
}

// Answer plays a user who logs in at a link, and returns where they are sent back to.
func (is *Issuer) Answer(link string, claims Claims) *url.URL {
	is.t.Helper()
	asked, err := url.Parse(link)
	is.must(err)
	query, code := asked.Query(), rand.Text()
	idToken := is.Sign("JWT", Claims{"aud": query.Get("client_id"), "nonce": query.Get("nonce")}, claims)
	is.do(func() {
		is.grants[code] = grant{query.Get("code_challenge"), query.Get("redirect_uri"), query.Get("scope"), idToken}
	})
	back, err := url.Parse(query.Get("redirect_uri"))
	is.must(err)
	back.RawQuery = url.Values{"code": {code}, "state": {query.Get("state")}}.Encode()
	return back
}

func (is *Issuer) ServeHTTP(w http.ResponseWriter, r *http.Request) {
	is.mu.Lock()
	defer is.mu.Unlock()
	is.requests++
	status, body := is.respond(r)
	w.Header().Set("Content-Type", "application/json")
	w.WriteHeader(status)
	_ = json.NewEncoder(w).Encode(body) // the client notices a failure
}

func (is *Issuer) respond(r *http.Request) (status int, body Claims) {
	switch {
	case is.down:
		return http.StatusServiceUnavailable, nil
	case r.URL.Path == "/jwks":
		return http.StatusOK, Claims{"keys": []jose.JSONWebKey{is.key.Public()}}
	case r.URL.Path == "/token":
		return is.redeem(r)
	case r.URL.Path == "/userinfo" && is.userinfo == nil:
		return http.StatusOK, Claims{"sub": "1"}
	case r.URL.Path == "/userinfo":
		return http.StatusOK, is.userinfo
	}
	return http.StatusOK, Claims{
		"issuer": is.URL, "authorization_endpoint": is.URL + "/authorize", "token_endpoint": is.URL + "/token",
		"userinfo_endpoint": is.URL + "/userinfo", "jwks_uri": is.URL + "/jwks", "id_token_signing_alg_values_supported": []string{"ES256", "HS256", "none"},
	}
}

func (is *Issuer) redeem(r *http.Request) (status int, body Claims) {
	if _, secret, _ := r.BasicAuth(); secret != ClientSecret && r.PostFormValue("client_secret") != ClientSecret {
		return http.StatusUnauthorized, Claims{"error": "invalid_client"}
	}
	g, ok := is.grants[r.PostFormValue("code")]
	delete(is.grants, r.PostFormValue("code"))
	if !ok || g.challenge != oauth2.S256ChallengeFromVerifier(r.PostFormValue("code_verifier")) || g.redirectURI != r.PostFormValue("redirect_uri") {
		return http.StatusBadRequest, Claims{"error": "invalid_grant"}
	}
	return http.StatusOK, Claims{"access_token": rand.Text(), "token_type": "Bearer", "scope": g.scope, "id_token": g.idToken}
}
