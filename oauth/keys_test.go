package oauth_test

import (
	"crypto/rand"
	"crypto/rsa"
	"crypto/sha256"
	"crypto/sha512"
	"crypto/tls"
	"crypto/x509"
	"errors"
	"fmt"
	"math/big"
	"net/http"
	"slices"
	"sync"
	"testing"
	"time"

	"github.com/coreos/go-oidc/v3/oidc"
	"github.com/go-jose/go-jose/v4"

	"github.com/gatehouse-auth/gatehouse/oauth"
)

func (b *rig) signedID() (token, keyID string) {
	token = userGrants["password"](b, "app", "alice").text("id_token")
	return token, b.header(token).KeyID
}

func (b *rig) isPublished(keyID string) bool { return len(new(b.published()).Key(keyID)) > 0 }

func certificateFor(t *testing.T, key jose.JSONWebKey) *tls.Certificate {
	template := &x509.Certificate{SerialNumber: big.NewInt(1), NotAfter: start.AddDate(1, 0, 0)}
	der, err := x509.CreateCertificate(rand.Reader, template, template, key.Public().Key, key.Key)
	if err != nil {
		t.Fatal(err)
	}
	return &tls.Certificate{Certificate: [][]byte{der}, PrivateKey: key.Key}
}

// The RSA algorithms share a certificate's key here, which spares making twelve.
func TestEverySigningAlgorithm(t *testing.T) {
	for _, algorithm := range everyAlgorithm {
		name := string(algorithm)
		b := newRig(t, app("app", func(c *oauth.Client) { c.IDTokenAlgorithm, c.UserinfoAlgorithm = name, name }), func(c *oauth.Config) {
			if name[1] == 'S' && name[0] != 'E' && name[0] != 'H' {
				c.Keys.Certificate = certificateFor(t, rsaKey())
			}
		})
		tokens := b.tokens(b.loggedIn("alice"), "app")
		for _, token := range []string{tokens.text("id_token"), b.userinfo(tokens).Body} {
			parsed, err := jose.ParseSignedCompact(token, []jose.SignatureAlgorithm{algorithm})
			b.must(err)
			var key any = b.published()
			if name[0] == 'H' {
				key = secretKey(clientSecret).Key
			}
			_, err = parsed.Verify(key)
			b.must(err)
		}
		b.code(b.loggedIn("alice"), "app", "id_token_hint", tokens.text("id_token"))
		if name[0] == 'H' {
			continue
		}
		ctx := oidc.ClientContext(t.Context(), &http.Client{Transport: b})
		provider, err := oidc.NewProvider(ctx, issuer)
		b.must(err)
		id, err := provider.Verifier(&oidc.Config{ClientID: "app", Now: b.now}).Verify(ctx, tokens.text("id_token"))
		b.must(err)
		b.must(id.VerifyAccessToken(tokens.text("access_token")))
	}
}

func (b *rig) decrypted(token, keyAlgorithm, content string, key any) string {
	b.t.Helper()
	parsed, err := jose.ParseEncryptedCompact(token, []jose.KeyAlgorithm{jose.KeyAlgorithm(keyAlgorithm)}, []jose.ContentEncryption{jose.ContentEncryption(content)})
	b.must(err)
	plaintext, err := parsed.Decrypt(key)
	b.must(err)
	return string(plaintext)
}

func TestEveryAdvertisedEncryption(t *testing.T) {
	b, ec := newRig(t), newECKey()
	short, middle, long := sha256.Sum256([]byte(clientSecret)), sha512.Sum384([]byte(clientSecret)), sha512.Sum512([]byte(clientSecret))
	fromSecret := map[string][]byte{
		"A128KW": short[:16], "A192KW": short[:24], "A256KW": short[:], "dirA128GCM": short[:16], "dirA192GCM": short[:24], "dirA256GCM": short[:],
		"dirA128CBC-HS256": short[:], "dirA192CBC-HS384": middle[:], "dirA256CBC-HS512": long[:],
	}
	document := b.discovery()
	for _, keyAlgorithm := range document["id_token_encryption_alg_values_supported"].([]any) {
		for _, contentAlgorithm := range document["id_token_encryption_enc_values_supported"].([]any) {
			algorithm, content := keyAlgorithm.(string), contentAlgorithm.(string)
			b.reload(app("app", func(c *oauth.Client) {
				c.JWKS, c.IDTokenAlgorithm = keySet(rsaKey(), ec), "ES256"
				c.IDTokenKeyAlgorithm, c.IDTokenContentAlgorithm, c.UserinfoKeyAlgorithm, c.UserinfoContentAlgorithm = algorithm, content, algorithm, content
			}))
			key := map[byte]any{'R': rsaKey().Key, 'E': ec.Key, 'A': fromSecret[algorithm], 'd': fromSecret[algorithm+content]}[algorithm[0]]
			tokens := userGrants["password"](b, "app", "alice")
			b.expect(b.verified(b.decrypted(tokens.text("id_token"), algorithm, content, key)), "sub", "id-alice")
			b.expect(b.decode(b.decrypted(b.userinfo(tokens).Body, algorithm, content, key)), "sub", "id-alice")
		}
	}
}

func TestJWTAccessTokensFollowRFC9068AndCanBeEncryptedToTheirServer(t *testing.T) {
	key := newECKey()
	b := newRig(t, app("app", func(c *oauth.Client) { c.TokenFormat, c.AccessTokenAlgorithm = oauth.JWT, "ES256" }), app("api", func(c *oauth.Client) {
		c.Type, c.Metadata, c.Resources, c.AccessTokenKeyAlgorithm = oauth.ResourceServer, oauth.Metadata{JWKS: keySet(key)}, []string{api}, "ECDH-ES"
	}))
	token := b.tokens(b.loggedIn("alice"), "app", "scope", "openid email groups").text("access_token")
	claims := b.verified(token)
	b.expect(claims, "iss", issuer, "sub", "id-alice", "aud", "app", "client_id", "app", "exp", b.now().Unix()+3600, "iat", b.now().Unix(),
		"scope", "openid email groups", "groups", []string{"Admins", "staff"}, "email", nil, "jti", b.introspect("app", token)["jti"])
	if header := b.header(token); header.ExtraHeaders["typ"] != "at+jwt" || header.Algorithm != "ES256" || claims.text("jti") == "" {
		t.Errorf("the token has %+v and %v", header, claims)
	}
	b.userinfo(object{"access_token": unsigned(claims)}).Expect(401)

	token = b.json(b.ownToken("app", "resource", api)).text("access_token")
	b.expect(b.verified(b.decrypted(token, "ECDH-ES", "A128CBC-HS256", key.Key)), "sub", "app", "aud", api)
	b.expect(b.introspect("api", token), "active", true)
	b.ownToken("app", "resource", api, "aud", otherAPI).Expect(400, "invalid_target")
}

func TestTheNextKeyIsKnownBeforeItSignsAndTheOldOneAfter(t *testing.T) {
	b := newRig(t, func(c *oauth.Config) { c.Keys.Signing = []string{"ES256"} }, app("slow", func(c *oauth.Client) { c.Lifetimes.AccessToken = 48 * time.Hour }))
	rotate := func(how oauth.Rotation) string {
		b.must(b.RotateKeys(t.Context(), how))
		_, id := b.signedID()
		return id
	}
	cached := b.published()
	_, first := b.signedID()
	second := rotate(oauth.RotatePlanned)
	if second == first || len(cached.Key(second)) == 0 {
		t.Fatal("the key that took over was not the published one")
	}
	for range 2 {
		if rotate(oauth.RotatePlanned) != second {
			t.Error("a key signed as soon as it was published")
		}
	}
	b.wait(24 * time.Hour)
	if _, third := b.signedID(); third == second || rotate(oauth.RotatePlanned) == third {
		t.Error("the keys did not take over in time")
	}
	if _, fourth := b.signedID(); rotate(oauth.RotateNow) == fourth {
		t.Error("the key did not take over at once")
	}

	b.wait(24 * time.Hour)
	if b.must(b.Maintain(t.Context())); !b.isPublished(first) {
		t.Error("a key was dropped while its tokens could be live")
	}
	b.wait(time.Minute)
	if b.must(b.Maintain(t.Context())); b.isPublished(first) || !b.isPublished(second) {
		t.Error("the wrong keys were dropped")
	}
}

func TestNodesRotateOnceOnSchedule(t *testing.T) {
	b := newRig(t, func(c *oauth.Config) { c.Keys.Signing = []string{"ES256"} })
	_, first := b.signedID()
	b.wait(90*24*time.Hour - time.Second)
	b.must(b.Maintain(t.Context()))
	if _, id := b.signedID(); id != first {
		t.Error("the key rotated early")
	}
	b.wait(time.Second)
	var nodes sync.WaitGroup
	for range 4 {
		b.reload()
		node := b.Issuer
		nodes.Go(func() {
			if err := node.Maintain(t.Context()); err != nil {
				t.Error(err)
			}
		})
	}
	nodes.Wait()
	keys, err := b.Keys(t.Context())
	b.must(err)
	states := map[string]int{}
	for _, key := range keys {
		states[key.Algorithm+" "+key.State]++
	}
	if _, id := b.signedID(); id == first || fmt.Sprint(states) != "map[ECDH-ES current:1 ECDH-ES next:1 ECDH-ES retired:1 ES256 current:1 ES256 next:1 ES256 retired:1]" {
		t.Errorf("the keys are %v", states)
	}
}

func (b *rig) encryptedTo(key jose.JSONWebKey, token string) string {
	encrypter, err := jose.NewEncrypter(jose.A256GCM, jose.Recipient{Algorithm: jose.KeyAlgorithm(key.Algorithm), Key: key.Key, KeyID: key.KeyID}, nil)
	b.must(err)
	encrypted, err := encrypter.Encrypt([]byte(token))
	b.must(err)
	text, err := encrypted.CompactSerialize()
	b.must(err)
	return text
}

func TestOldKeysDecryptUntilAnEmergencyWithdrawsThemEverywhere(t *testing.T) {
	key := newECKey()
	b := newRig(t, app("app", func(c *oauth.Client) { c.JWKS = keySet(key) }), func(c *oauth.Config) { c.Keys.Signing, c.TokenFormat = []string{"ES256"}, oauth.JWT })
	user, before := b.loggedIn("alice"), b.published().Keys
	ours := before[slices.IndexFunc(before, func(k jose.JSONWebKey) bool { return k.Use == "enc" })]
	request := b.encryptedTo(ours, b.sign(key, object{"scope": "openid offline_access"}))
	b.expectError(user.Open(authorizeURL("app", "request", b.encryptedTo(ours, `{"scope": "openid"}`))), "invalid_request_object")
	sum := sha256.Sum256([]byte(clientSecret))
	b.code(user, "app", "request", b.encryptedTo(jose.JSONWebKey{Key: sum[:16], Algorithm: "A128KW"}, b.sign(key, object{})))

	b.must(b.RotateKeys(t.Context(), oauth.RotatePlanned))
	tokens, otherNode := b.tokens(user, "app", "request", request), b.Issuer
	b.reload()
	b.must(otherNode.RotateKeys(t.Context(), oauth.RotateEmergency))
	b.wait(time.Second)
	if slices.ContainsFunc(before, func(k jose.JSONWebKey) bool { return b.isPublished(k.KeyID) }) {
		t.Error("a withdrawn key is still published")
	}
	b.userinfo(tokens).Expect(401)
	b.expectError(user.Open(authorizeURL("app", "request", request)), "invalid_request_object")
	b.expectError(user.Open(authorizeURL("app", "id_token_hint", tokens.text("id_token"))), "invalid_request")
	b.verified(b.json(b.refresh("app", tokens)).text("id_token"))
}

func TestACertificatesKeyCannotRotateAndOutlastsItsReplacement(t *testing.T) {
	b := newRig(t)
	generated, _ := b.signedID()
	b.reload(func(c *oauth.Config) { c.Keys.Certificate = certificateFor(t, rsaKey()) })
	token, id := b.signedID()
	if key := new(b.published()).Key(id)[0]; len(key.Certificates) != 1 || !key.Key.(*rsa.PublicKey).Equal(new(rsaKey()).Public().Key) {
		t.Errorf("the key is %+v", key)
	}
	if err := b.RotateKeys(t.Context(), oauth.RotatePlanned); !errors.Is(err, oauth.ErrFixedKey) {
		t.Errorf("rotating: %v", err)
	}

	b.reload(func(c *oauth.Config) { c.Keys.Certificate = certificateFor(t, newECKey()) })
	b.verified(generated)
	b.verified(token)
	b.must(b.RotateKeys(t.Context(), oauth.RotateEmergency))
	if token, _ = b.signedID(); len(b.published().Keys) != 1 || b.header(token).Algorithm != "ES256" {
		t.Errorf("the keys are %+v", b.published())
	}
	if err := b.RotateKeys(t.Context(), oauth.RotateEmergency); !errors.Is(err, oauth.ErrFixedKey) {
		t.Errorf("withdrawing the certificate's key: %v", err)
	}

	b.reload(func(c *oauth.Config) { c.Keys = oauth.KeyConfig{Signing: []string{"ES256"}} })
	generated, _ = b.signedID()
	b.verified(generated)
	b.verified(token)
}

func TestSignMakesJWTsThatCannotPassForTheIssuersOwn(t *testing.T) {
	b := newRig(t)
	token, err := b.Sign(t.Context(), "identity+jwt", time.Minute, object{"sub": "id-alice", "aud": api, "azp": "app", "iss": "forged", "exp": 1})
	b.must(err)
	b.expect(b.verified(token), "iss", issuer, "sub", "id-alice", "exp", b.now().Unix()+60)
	if id, err := b.SigningKeyID(t.Context()); err != nil || id != b.header(token).KeyID {
		t.Errorf("the signing key is said to be %q, %v", id, err)
	}
	b.expectError(b.loggedIn("alice").Open(authorizeURL("app", "id_token_hint", token)), "invalid_request")
	for typ, claims := range map[string]object{"JWT": {}, "application/at+jwt": {}, "logout+jwt": {}, "": {}, "identity+jwt": {"aud": "app"}} {
		if _, err := b.Sign(t.Context(), typ, time.Minute, claims); err == nil {
			t.Errorf("signed %q with %v", typ, claims)
		}
	}
}
