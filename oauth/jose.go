package oauth

import (
	"cmp"
	"context"
	"crypto"
	"crypto/sha256"
	_ "crypto/sha512" // for crypto.SHA384 and crypto.SHA512
	"encoding/base64"
	"encoding/json"
	"errors"
	"fmt"
	"slices"
	"strings"
	"time"

	"github.com/go-jose/go-jose/v4"
	"github.com/go-jose/go-jose/v4/jwt"

	"github.com/gatehouse-auth/gatehouse/oauth/internal/keyring"
)

const (
	typeID     = "JWT"
	typeAccess = "at+jwt"
	typeLogout = "logout+jwt"

	maxJWTBytes = 32 << 10
	clockSkew   = time.Minute

	defaultContentAlgorithm = "A128CBC-HS256"
)

// No list has "none", RSA1_5 or PBES2.
var (
	hmacAlgorithms    = []string{"HS256", "HS384", "HS512"}
	secretAlgorithms  = []string{"A128KW", "A192KW", "A256KW", "dir"}
	clientAlgorithms  = slices.Concat(keyring.Signing, hmacAlgorithms)
	keyAlgorithms     = slices.Concat(keyring.Encryption, secretAlgorithms)
	contentAlgorithms = []string{"A128CBC-HS256", "A192CBC-HS384", "A256CBC-HS512", "A128GCM", "A192GCM", "A256GCM"}

	keyBytes = map[string]int{
		"A128KW": 16, "A192KW": 24, "A256KW": 32, "A128GCM": 16, "A192GCM": 24, "A256GCM": 32,
		"A128CBC-HS256": 32, "A192CBC-HS384": 48, "A256CBC-HS512": 64,
	}
)

var errSignature = errors.New("the signature is not the client's")

// isSymmetric reports whether an algorithm's key is the client's secret.
func isSymmetric(algorithm string) bool {
	return slices.Contains(hmacAlgorithms, algorithm) || slices.Contains(secretAlgorithms, algorithm)
}

// hmacKey pads a secret to the length that go-jose demands. HMAC pads with zeros
// itself (RFC 2104, section 2), so every signature stays the same.
func hmacKey(clientSecret string) []byte {
	return append([]byte(clientSecret), make([]byte, max(0, 64-len(clientSecret)))...)
}

// secretKey follows OpenID Connect Core, section 10.2.
func secretKey(clientSecret, keyAlgorithm, contentAlgorithm string) []byte {
	size := cmp.Or(keyBytes[keyAlgorithm], keyBytes[contentAlgorithm])
	function := crypto.SHA256
	if size > 48 {
		function = crypto.SHA512
	} else if size > sha256.Size {
		function = crypto.SHA384
	}
	return digest(function, clientSecret)[:size]
}

func digest(function crypto.Hash, text string) []byte {
	h := function.New()
	h.Write([]byte(text))
	return h.Sum(nil)
}

// halfHash is the value of at_hash or c_hash.
func halfHash(algorithm, token string) string {
	function := crypto.SHA512
	if strings.HasSuffix(algorithm, "256") {
		function = crypto.SHA256
	} else if strings.HasSuffix(algorithm, "384") {
		function = crypto.SHA384
	}
	return base64.RawURLEncoding.EncodeToString(digest(function, token)[:function.Size()/2])
}

func (s *settings) algorithmOr(named string) string { return cmp.Or(named, s.config.Keys.Signing[0]) }

// jwtCodec signs and encrypts the issuer's JWTs, and reads those that were encrypted to it
// or signed by it.
type jwtCodec struct {
	*settings
	keys    *keyring.Ring
	clients *clientRegistry
}

// sign returns a JWT and the id of its key. Only HMAC needs the client.
func (j *jwtCodec) sign(ctx context.Context, c *client, algorithm, typ string, claims claimSet) (token, keyID string, err error) {
	var key jose.JSONWebKey
	algorithm = j.algorithmOr(algorithm)
	if isSymmetric(algorithm) {
		key.Key = hmacKey(c.Secret)
	} else {
		key, err = j.keys.Current(ctx, algorithm)
	}
	if err != nil {
		return "", "", err
	}
	payload, err := json.Marshal(claims)
	if err != nil {
		return "", "", err
	}
	signer, err := jose.NewSigner(jose.SigningKey{Algorithm: jose.SignatureAlgorithm(algorithm), Key: key},
		new(jose.SignerOptions).WithType(jose.ContentType(typ)))
	if err != nil {
		return "", "", err
	}
	signature, err := signer.Sign(payload)
	if err != nil {
		return "", "", err
	}
	token, err = signature.CompactSerialize()
	return token, key.KeyID, err
}

// encrypt encrypts a JWT or bare JSON to a client, unless keyAlgorithm is empty.
func (j *jwtCodec) encrypt(ctx context.Context, c *client, keyAlgorithm, contentAlgorithm, plaintext string) (string, error) {
	if keyAlgorithm == "" {
		return plaintext, nil
	}
	contentAlgorithm = cmp.Or(contentAlgorithm, defaultContentAlgorithm)
	recipient := jose.Recipient{Algorithm: jose.KeyAlgorithm(keyAlgorithm)}
	if isSymmetric(keyAlgorithm) {
		recipient.Key = secretKey(c.Secret, keyAlgorithm, contentAlgorithm)
	} else {
		keys, err := j.clients.publicKeys(ctx, c, false)
		keys = keysFor(keys, keyAlgorithm, "")
		if len(keys) == 0 {
			return "", cmp.Or(err, fmt.Errorf("the client %s has no key for %s", c.ID, keyAlgorithm))
		}
		key := keys[max(0, slices.IndexFunc(keys, func(key jose.JSONWebKey) bool { return key.Use == "enc" }))]
		recipient.Key, recipient.KeyID = key.Key, key.KeyID
	}
	options := new(jose.EncrypterOptions)
	if !strings.HasPrefix(plaintext, "{") {
		options = options.WithContentType("JWT")
	}
	encrypter, err := jose.NewEncrypter(jose.ContentEncryption(contentAlgorithm), recipient, options)
	if err != nil {
		return "", err
	}
	encrypted, err := encrypter.Encrypt([]byte(plaintext))
	if err != nil {
		return "", err
	}
	return encrypted.CompactSerialize()
}

func converted[T ~string](names []string) []T {
	values := make([]T, len(names))
	for i, name := range names {
		values[i] = T(name)
	}
	return values
}

// decrypt opens a JWT that was encrypted to the issuer, and returns any other as
// it is. The client may be nil. It returns "" for what it cannot open.
func (j *jwtCodec) decrypt(ctx context.Context, c *client, token string) (string, error) {
	if strings.Count(token, ".") != 4 || len(token) > maxJWTBytes {
		return token, nil
	}
	encrypted, err := jose.ParseEncryptedCompact(token, converted[jose.KeyAlgorithm](keyAlgorithms), converted[jose.ContentEncryption](contentAlgorithms))
	if err != nil {
		return "", nil //nolint:nilerr // The sender's fault, which the caller reports.
	}
	header := encrypted.Header
	keys, err := j.keys.Private(ctx, header.Algorithm, header.KeyID)
	if err != nil {
		return "", err
	}
	if content, _ := header.ExtraHeaders["enc"].(string); isSymmetric(header.Algorithm) && c != nil && len(c.Secret) >= minKeySecretBytes {
		keys = append(keys, jose.JSONWebKey{Key: secretKey(c.Secret, header.Algorithm, content)})
	}
	for _, key := range keys {
		if plaintext, err := encrypted.Decrypt(key.Key); err == nil {
			return string(plaintext), nil
		}
	}
	return "", nil
}

// signed is a JWT whose signature is yet to be checked.
type signed struct{ *jose.JSONWebSignature }

func (s signed) algorithm() string { return s.Signatures[0].Protected.Algorithm }
func (s signed) keyID() string     { return s.Signatures[0].Protected.KeyID }

func (s signed) typ() string {
	typ, _ := s.Signatures[0].Protected.ExtraHeaders[jose.HeaderType].(string)
	return typ
}

// by reports whether one of the keys made the signature. It never uses a key that the
// token itself carries or points to.
func (s signed) by(keys ...jose.JSONWebKey) bool {
	return slices.ContainsFunc(keys, func(key jose.JSONWebKey) bool {
		_, err := s.Verify(key.Key)
		return err == nil
	})
}

// parseSigned reads the claims, which are not to be believed until the signature
// has been checked. An error completes a sentence about the token.
func parseSigned[T any](token string, claims *T) (signed, error) {
	if len(token) > maxJWTBytes {
		return signed{}, fmt.Errorf("is longer than %d bytes", maxJWTBytes)
	}
	signature, err := jose.ParseSignedCompact(token, converted[jose.SignatureAlgorithm](clientAlgorithms))
	if err != nil {
		return signed{}, errors.New("is not a JWT that is signed, and perhaps encrypted, with an algorithm and key that the issuer offers")
	}
	if json.Unmarshal(signature.UnsafePayloadWithoutVerification(), claims) != nil {
		return signed{}, errors.New("has malformed claims")
	}
	return signed{signature}, nil
}

// inTime checks those of exp and nbf that are present.
func inTime(claims jwt.Claims, now time.Time) bool {
	return (claims.Expiry == nil || now.Before(claims.Expiry.Time().Add(clockSkew))) &&
		(claims.NotBefore == nil || !claims.NotBefore.Time().After(now.Add(clockSkew)))
}

// publishedKey returns the public signing key that has an id, if there still is one.
func (j *jwtCodec) publishedKey(ctx context.Context, id string) (jose.JSONWebKey, bool, error) {
	keys, err := j.keys.Having(ctx, id)
	for _, key := range keys {
		if key.JWK.KeyID == id && key.JWK.Use == "sig" {
			return key.JWK.Public(), true, nil
		}
	}
	return jose.JSONWebKey{}, false, err
}

// hint is an ID token that a client has sent back as id_token_hint.
type hint struct {
	Issuer    string `json:"iss"`
	Subject   string `json:"sub"`
	ClientID  string `json:"azp"`
	SessionID string `json:"sid"`

	client *client
}

// readHint checks an id_token_hint, which may have expired. The client may be nil.
func (j *jwtCodec) readHint(ctx context.Context, text string, c *client) (h hint, err error) {
	invalid := refuse(invalidRequest, "id_token_hint is not an ID token that this issuer gave to this client")
	text, err = j.decrypt(ctx, c, text)
	if err != nil {
		return h, err
	}
	token, err := parseSigned(text, &h)
	if err != nil || token.typ() != typeID || h.Issuer != j.config.URL || h.Subject == "" || c != nil && h.ClientID != c.ID {
		return h, invalid
	}
	h.client, err = j.clients.find(ctx, h.ClientID)
	if errors.Is(err, ErrNotFound) {
		return h, invalid
	} else if err != nil {
		return h, err
	}
	key, known, err := j.publishedKey(ctx, token.keyID())
	if err != nil {
		return h, err
	}
	if isSymmetric(h.client.IDTokenAlgorithm) {
		key.Key, key.Algorithm, known = hmacKey(h.client.Secret), h.client.IDTokenAlgorithm, true
	}
	if !known || key.Algorithm != token.algorithm() || !token.by(key) {
		return h, invalid
	}
	return h, nil
}
