package oauth_test

import (
	"crypto/ecdsa"
	"crypto/elliptic"
	"crypto/rand"
	"crypto/rsa"
	"encoding/base64"
	"encoding/json"
	"fmt"
	"maps"
	"net/http"
	"net/http/httptest"
	"net/url"
	"slices"
	"sync"
	"time"

	"github.com/go-jose/go-jose/v4"
)

var everyAlgorithm = []jose.SignatureAlgorithm{"RS256", "RS384", "RS512", "PS256", "PS384", "PS512", "ES256", "ES384", "ES512", "EdDSA", "HS256", "HS384", "HS512"}

func (b *rig) header(token string) jose.Header {
	b.t.Helper()
	parsed, err := jose.ParseSignedCompact(token, everyAlgorithm)
	b.must(err)
	return parsed.Signatures[0].Protected
}

// verified returns the claims of a JWT that a published key has signed.
func (b *rig) verified(token string) object {
	b.t.Helper()
	parsed, err := jose.ParseSignedCompact(token, everyAlgorithm)
	b.must(err)
	payload, err := parsed.Verify(b.published())
	b.must(err)
	return b.decode(string(payload))
}

func (b *rig) sign(key jose.JSONWebKey, claims object) string {
	b.t.Helper()
	payload, err := json.Marshal(claims)
	b.must(err)
	signer, err := jose.NewSigner(jose.SigningKey{Algorithm: jose.SignatureAlgorithm(key.Algorithm), Key: key}, new(jose.SignerOptions).WithType("JWT"))
	b.must(err)
	signature, err := signer.Sign(payload)
	b.must(err)
	token, err := signature.CompactSerialize()
	b.must(err)
	return token
}

func unsigned(claims object) string {
	payload, _ := json.Marshal(claims)
	return base64.RawURLEncoding.EncodeToString([]byte(`{"alg":"none"}`)) + "." + base64.RawURLEncoding.EncodeToString(payload) + "."
}

// assertion returns the fields with which a client authenticates by a JWT.
func (b *rig) assertion(client string, key jose.JSONWebKey, changes object) []string {
	claims := object{"iss": client, "sub": client, "aud": issuer + "/token", "jti": rand.Text(), "exp": b.now().Add(time.Minute).Unix()}
	maps.Copy(claims, changes)
	return []string{"client_secret", "", "client_assertion_type", "urn:ietf:params:oauth:client-assertion-type:jwt-bearer", "client_assertion", b.sign(key, claims)}
}

var rsaKey = sync.OnceValue(func() jose.JSONWebKey {
	key, _ := rsa.GenerateKey(rand.Reader, 2048)
	return jose.JSONWebKey{Key: key, KeyID: "rsa", Algorithm: "RS256"}
})

func newECKey() jose.JSONWebKey {
	key, _ := ecdsa.GenerateKey(elliptic.P256(), rand.Reader)
	return jose.JSONWebKey{Key: key, KeyID: rand.Text(), Algorithm: "ES256"}
}

// keySet leaves the algorithms out, so that a key serves for encryption too.
func keySet(keys ...jose.JSONWebKey) json.RawMessage {
	var set jose.JSONWebKeySet
	for _, key := range keys {
		key.Algorithm = ""
		set.Keys = append(set.Keys, key.Public())
	}
	encoded, _ := json.Marshal(set)
	return encoded
}

// peer is a client's server, on loopback.
type peer struct {
	URL string

	mu       sync.Mutex
	document string
	status   int
	requests []url.Values
}

func (b *rig) peer(document string) *peer {
	p := &peer{document: document, status: http.StatusOK}
	server := httptest.NewServer(http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		p.mu.Lock()
		defer p.mu.Unlock()
		_ = r.ParseForm()
		p.requests = append(p.requests, r.PostForm)
		w.WriteHeader(p.status)
		fmt.Fprint(w, p.document)
	}))
	b.t.Cleanup(server.Close)
	p.URL = server.URL
	return p
}

func (p *peer) serve(status int, document string) {
	p.mu.Lock()
	defer p.mu.Unlock()
	p.status, p.document = status, document
}

func (p *peer) received() []url.Values {
	p.mu.Lock()
	defer p.mu.Unlock()
	return slices.Clone(p.requests)
}
