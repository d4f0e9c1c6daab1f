package oauth

import (
	"context"
	"crypto"
	"crypto/x509"
	"encoding/base64"
	"encoding/json"
	"encoding/pem"
	"errors"
	"fmt"
	"slices"
	"sync"
	"time"

	"github.com/go-jose/go-jose/v4"

	"github.com/gatehouse-auth/gatehouse/oauth/internal/fetch"
	"github.com/gatehouse-auth/gatehouse/oauth/internal/keyring"
)

const (
	maxClientKeys = 32

	// A key set at a URL is relied on for keySetLife, and is fetched at most once
	// in refetchWait.
	keySetLife  = 15 * time.Minute
	refetchWait = 10 * time.Second
)

// parseKeySet skips keys that it cannot use, as RFC 7517, section 5, advises.
func parseKeySet(document []byte) ([]jose.JSONWebKey, error) {
	var set struct {
		Keys []json.RawMessage `json:"keys"`
	}
	if err := json.Unmarshal(document, &set); err != nil || len(set.Keys) > maxClientKeys {
		return nil, fmt.Errorf(`a key set must be JSON of the form {"keys": [...]}, with at most %d keys`, maxClientKeys)
	}
	var keys []jose.JSONWebKey
	for _, raw := range set.Keys {
		var key jose.JSONWebKey
		if key.UnmarshalJSON(raw) != nil {
			continue
		}
		if !key.IsPublic() {
			return nil, errors.New("the key set holds a private or secret key; give only the public ones")
		}
		if slices.ContainsFunc(slices.Concat(keyring.Signing, keyring.Encryption), func(algorithm string) bool { return keyring.Fits(key.Key, algorithm) }) {
			keys = append(keys, key)
		}
	}
	if len(keys) == 0 {
		return nil, errors.New("the key set has no usable key: RSA of 2048 bits or more, P-256, P-384, P-521 or Ed25519")
	}
	return keys, nil
}

func (c *client) readKeys() (err error) {
	if string(c.JWKS) == "null" {
		c.JWKS = nil
	}
	c.keys = nil
	if len(c.JWKS) == 0 {
		return nil
	}
	if c.JWKSURL != "" {
		return errors.New("give the client's keys or their URL, not both")
	}
	c.keys, err = parseKeySet(c.JWKS)
	return err
}

// KeySetFromPEM returns the key of a certificate, or a bare public key, as a key
// set for [Metadata.JWKS]. Of a chain it takes the first certificate only.
func KeySetFromPEM(data []byte) (json.RawMessage, error) {
	var key jose.JSONWebKey
	var err error
	switch block, _ := pem.Decode(data); {
	case block != nil && block.Type == "PUBLIC KEY":
		key.Key, err = x509.ParsePKIXPublicKey(block.Bytes)
	case block != nil && block.Type == "CERTIFICATE":
		var certificate *x509.Certificate
		certificate, err = x509.ParseCertificate(block.Bytes)
		if err == nil {
			key.Key = certificate.PublicKey
		}
	default:
		err = errors.New("it must start with a CERTIFICATE or a PUBLIC KEY in PEM form")
	}
	if err != nil {
		return nil, err
	}
	return json.Marshal(jose.JSONWebKeySet{Keys: []jose.JSONWebKey{key}})
}

// keysFor returns the keys that suit an algorithm. A key with no id may be the
// one that any id names.
func keysFor(keys []jose.JSONWebKey, algorithm, id string) []jose.JSONWebKey {
	return slices.DeleteFunc(slices.Clone(keys), func(key jose.JSONWebKey) bool {
		return !keyring.Fits(key.Key, algorithm) || key.Use != "" && key.Use != keyring.Use(algorithm) ||
			key.Algorithm != "" && key.Algorithm != algorithm || id != "" && key.KeyID != "" && key.KeyID != id
	})
}

// thumbprint is the id of RFC 7638, which tells a log's reader which key is meant.
func thumbprint(key jose.JSONWebKey) string {
	sum, _ := key.Thumbprint(crypto.SHA256) // fails only for a key that parseKeySet refuses
	return base64.RawURLEncoding.EncodeToString(sum)
}

// remoteKeySet is what a client's URL last gave.
type remoteKeySet struct {
	mu             sync.Mutex
	url            string
	keys           []jose.JSONWebKey
	fetched, tried time.Time
	failure        error
}

// fetcher returns the HTTP client for the URLs of a client.
func (reg *clientRegistry) fetcher(c *client) *fetch.Client {
	if c.Source == SelfRegistered {
		return reg.public
	}
	return reg.trusted
}

// publicKeys returns a client's public keys. With again, it fetches them even if
// it has them, unless it has just done so.
func (reg *clientRegistry) publicKeys(ctx context.Context, c *client, again bool) ([]jose.JSONWebKey, error) {
	if c.JWKSURL == "" {
		return c.keys, nil
	}
	entry, _ := reg.remoteKeys.LoadOrStore(c.ID, new(remoteKeySet))
	set := entry.(*remoteKeySet)
	set.mu.Lock()
	defer set.mu.Unlock()
	now := reg.config.Now()
	usable := set.url == c.JWKSURL && now.Sub(set.fetched) < keySetLife
	if usable && !again {
		return set.keys, nil
	}
	if set.url != c.JWKSURL {
		set.url, set.keys, set.fetched, set.tried = c.JWKSURL, nil, time.Time{}, time.Time{}
	}
	if now.Sub(set.tried) >= refetchWait {
		// Other requests wait for this fetch, so it must not be cancelled with this one.
		document, err := reg.fetcher(c).Get(context.WithoutCancel(ctx), c.JWKSURL)
		var keys []jose.JSONWebKey
		if err == nil {
			keys, err = parseKeySet(document)
		}
		set.tried, set.failure = now, err
		if err == nil {
			set.keys, set.fetched = keys, now
		}
	}
	if set.failure != nil {
		return nil, fmt.Errorf("fetching the keys of the client %s: %w", c.ID, set.failure)
	}
	return set.keys, nil
}

// forgetOldKeySets frees the keys of clients that another node has deleted, among others.
func (reg *clientRegistry) forgetOldKeySets() {
	for id, entry := range reg.remoteKeys.Range {
		if set := entry.(*remoteKeySet); set.mu.TryLock() {
			if reg.config.Now().Sub(set.tried) >= keySetLife {
				reg.remoteKeys.Delete(id)
			}
			set.mu.Unlock()
		}
	}
}

// RefreshClientKeys fetches a client's keys from their URL, unless that was done
// in the last ten seconds, and returns the id of each.
func (is *Issuer) RefreshClientKeys(ctx context.Context, id string) ([]string, error) {
	c, err := is.clients.find(ctx, id)
	if err != nil {
		return nil, err
	}
	if c.JWKSURL == "" {
		return nil, &ClientError{ID: id, Err: errors.New("its keys are not at a URL, so there is nothing to fetch")}
	}
	keys, err := is.clients.publicKeys(ctx, c, true)
	var ids []string
	for _, key := range keys {
		if key.KeyID == "" {
			key.KeyID = thumbprint(key)
		}
		ids = append(ids, key.KeyID)
	}
	return ids, err
}
