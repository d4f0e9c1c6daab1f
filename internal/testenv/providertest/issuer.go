// Package providertest is a mock OpenID provider, which says whatever a test tells
// it to, on a clock that the test moves. The tests of the binary use real ones. Begin with [Start].
package providertest

import (
	"cmp"
	"crypto/ecdsa"
	"crypto/elliptic"
	"crypto/rand"
	"encoding/json"
	"maps"
	"net/http"
	"net/http/httptest"
	"net/url"
	"slices"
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

// RefreshTokenPrefix lets a test search for refresh tokens.
const RefreshTokenPrefix = "refresh-marker-"

// Claims are those of a token. A nil value leaves one of the usual claims out.
type Claims map[string]any

// Issuer is the provider.
type Issuer struct {
	URL string

	t   testing.TB
	now func() time.Time

	mu          sync.Mutex
	key         jose.JSONWebKey
	grants      map[string]grant
	userinfo    Claims
	accessToken string
	failing     []string
	amend       func(r *http.Request, answer func() (int, Claims)) (int, Claims)
	refresh     func(sid string) Claims
	logins      map[string]*login // by every refresh token, spent or not
	requests    int
}

type grant struct{ challenge, redirectURI, scope, sid, idToken string }

// login is what a refresh token stands for.
type login struct{ sid, scope, refreshToken string }

// Start serves an issuer on loopback until the test ends.
func Start(t testing.TB, now func() time.Time) *Issuer {
	is := &Issuer{t: t, now: now, grants: map[string]grant{}, logins: map[string]*login{}}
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
		Mapping: mapping, Client: provider.NewClient(nil), Now: is.now,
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
func (is *Issuer) SetDown(down bool) {
	if down {
		is.SetFailing("/")
	} else {
		is.SetFailing()
	}
}

// SetFailing makes the requests for some paths fail, such as /jwks, /token and /userinfo.
func (is *Issuer) SetFailing(paths ...string) { is.do(func() { is.failing = paths }) }

// SetRefresh makes logins come with a refresh token, which works once: a second use ends the
// login (RFC 9700, section 4.14.2). The function gives the claims of the new ID token for the
// login's sid, or nil to refuse. With claims that are empty, no ID token is sent.
func (is *Issuer) SetRefresh(claims func(sid string) Claims) { is.do(func() { is.refresh = claims }) }

// AmendTokenEndpoint puts a function before the token endpoint, to imitate a vendor that
// departs from the standard. It may not call the issuer's methods.
func (is *Issuer) AmendTokenEndpoint(amend func(r *http.Request, answer func() (int, Claims)) (int, Claims)) {
	is.do(func() { is.amend = amend })
}

// LogoutToken returns one as OpenID Connect Back-Channel Logout describes it.
func (is *Issuer) LogoutToken(claims Claims) string {
	is.t.Helper()
	return is.Sign("logout+jwt", Claims{
		"aud": ClientID, "iat": is.now().Unix(), "exp": is.now().Add(2 * time.Minute).Unix(), "jti": rand.Text(),
		"events": Claims{"http://schemas.openid.net/event/backchannel-logout": Claims{}},
	}, claims)
}

// SetUserinfo sets what that endpoint tells. With nil it repeats the subject "1".
func (is *Issuer) SetUserinfo(claims Claims) { is.do(func() { is.userinfo = claims }) }

// SetAccessToken sets the one that all logins get.
func (is *Issuer) SetAccessToken(token string) { is.do(func() { is.accessToken = token }) }

// Requests counts those that have arrived.
func (is *Issuer) Requests() (n int) {
	is.do(func() { n = is.requests })
	return n
}

// Sign returns a JWT of a type, which may be empty. Unless the claims say otherwise
// it is about the subject "1" and lasts two days.
func (is *Issuer) Sign(kind string, claims ...Claims) string {
	is.t.Helper()
	is.mu.Lock()
	defer is.mu.Unlock()
	token, err := is.sign(kind, claims...)
	is.must(err)
	return token
}

func (is *Issuer) sign(kind string, claims ...Claims) (string, error) {
	all := Claims{"iss": is.URL, "sub": "1", "exp": is.now().Add(48 * time.Hour).Unix()}
	for _, more := range claims {
		maps.Copy(all, more)
	}
	maps.DeleteFunc(all, func(_ string, value any) bool { return value == nil })
	options := new(jose.SignerOptions)
	if kind != "" {
		options.WithType(jose.ContentType(kind))
	}
	signer, err := jose.NewSigner(jose.SigningKey{Algorithm: jose.ES256, Key: is.key}, options)
	if err != nil {
		return "", err
	}
	return jwt.Signed(signer).Claims(map[string]any(all)).Serialize()
}

// Answer plays a user who logs in at a link, and returns where they are sent back to.
func (is *Issuer) Answer(link string, claims Claims) *url.URL {
	is.t.Helper()
	asked, err := url.Parse(link)
	is.must(err)
	query, code := asked.Query(), rand.Text()
	idToken := is.Sign("JWT", Claims{"aud": query.Get("client_id"), "nonce": query.Get("nonce")}, claims)
	sid, _ := claims["sid"].(string)
	is.do(func() {
		is.grants[code] = grant{query.Get("code_challenge"), query.Get("redirect_uri"), query.Get("scope"), sid, idToken}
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
	case slices.Contains(is.failing, "/") || slices.Contains(is.failing, r.URL.Path):
		return http.StatusServiceUnavailable, nil
	case r.URL.Path == "/jwks":
		return http.StatusOK, Claims{"keys": []jose.JSONWebKey{is.key.Public()}}
	case r.URL.Path == "/token" && is.amend != nil:
		return is.amend(r, func() (int, Claims) { return is.redeem(r) })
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
	if r.PostFormValue("grant_type") == "refresh_token" {
		return is.renew(r.PostFormValue("refresh_token"))
	}
	g, ok := is.grants[r.PostFormValue("code")]
	delete(is.grants, r.PostFormValue("code"))
	if !ok || g.challenge != oauth2.S256ChallengeFromVerifier(r.PostFormValue("code_verifier")) || g.redirectURI != r.PostFormValue("redirect_uri") {
		return http.StatusBadRequest, Claims{"error": "invalid_grant"}
	}
	return http.StatusOK, is.tokens(&login{sid: g.sid, scope: g.scope}, g.idToken)
}

func (is *Issuer) renew(refreshToken string) (status int, body Claims) {
	var said Claims
	l := is.logins[refreshToken]
	if l != nil && l.refreshToken == refreshToken {
		said = is.refresh(l.sid)
	} else if l != nil {
		l.refreshToken = ""
	}
	if said == nil {
		return http.StatusBadRequest, Claims{"error": "invalid_grant", "error_description": "the session is not active"}
	} else if len(said) == 0 {
		return http.StatusOK, is.tokens(l, "")
	}
	idToken, err := is.sign("JWT", Claims{"aud": ClientID}, said)
	if err != nil {
		return http.StatusInternalServerError, nil
	}
	return http.StatusOK, is.tokens(l, idToken)
}

func (is *Issuer) tokens(l *login, idToken string) Claims {
	body := Claims{"access_token": cmp.Or(is.accessToken, rand.Text()), "token_type": "Bearer", "scope": l.scope}
	if idToken != "" {
		body["id_token"] = idToken
	}
	if is.refresh != nil {
		l.refreshToken = RefreshTokenPrefix + rand.Text()
		is.logins[l.refreshToken], body["refresh_token"] = l, l.refreshToken
	}
	return body
}
