package provider

import (
	"context"
	"crypto/ed25519"
	"encoding/json"
	"time"

	"github.com/coreos/go-oidc/v3/oidc"
	"github.com/go-jose/go-jose/v4"
)

// ed25519Algorithm is RFC 9864's name for EdDSA on that curve. go-jose knows only the older one.
const ed25519Algorithm = "Ed25519"

var publicKeyAlgorithms = []jose.SignatureAlgorithm{
	jose.RS256, jose.RS384, jose.RS512, jose.PS256, jose.PS384, jose.PS512, jose.ES256, jose.ES384, jose.ES512, jose.EdDSA, ed25519Algorithm,
}

var errUnknownKey = refuse("none of the provider's keys has signed the token")

// keySet is a provider's signing keys.
type keySet []jose.JSONWebKey

// fetchKeys passes over keys of kinds that we do not know, as RFC 7517 asks.
func (p *Provider) fetchKeys(ctx context.Context, address string) (*keySet, error) {
	var document struct{ Keys []json.RawMessage }
	if err := p.getJSON(ctx, address, &document); err != nil {
		return nil, p.failed("its keys: %w", err)
	} else if document.Keys == nil {
		return nil, p.failed("%s is no key set", address)
	}
	var keys keySet
	for _, text := range document.Keys {
		var key jose.JSONWebKey
		if key.UnmarshalJSON(text) == nil && key.IsPublic() && key.Use != "enc" {
			keys = append(keys, key)
		}
	}
	return &keys, nil
}

// verify returns the payload, or nil if no key fits.
func (keys keySet) verify(signed *jose.JSONWebSignature) []byte {
	for _, key := range keys {
		if id := signed.Signatures[0].Header.KeyID; id != "" && id != key.KeyID {
			continue
		}
		verifier := key.Key
		if public, ok := key.Key.(ed25519.PublicKey); ok {
			verifier = ed25519Verifier(public)
		}
		if payload, err := signed.Verify(verifier); err == nil {
			return payload
		}
	}
	return nil
}

// ed25519Verifier takes both names of its algorithm.
type ed25519Verifier ed25519.PublicKey

func (key ed25519Verifier) VerifyPayload(payload, signature []byte, algorithm jose.SignatureAlgorithm) error {
	if algorithm != jose.EdDSA && algorithm != ed25519Algorithm || !ed25519.Verify(ed25519.PublicKey(key), payload, signature) {
		return jose.ErrCryptoFailure
	}
	return nil
}

// verifySignature returns the payload of a JWS that one of the provider's keys has signed.
func (p *Provider) verifySignature(ctx context.Context, raw string) ([]byte, error) {
	signed, err := jose.ParseSignedCompact(raw, publicKeyAlgorithms)
	if err != nil {
		return nil, refuse("the token is no JWT that is signed with a public key")
	}
	found, err := p.discover(ctx)
	if err != nil {
		return nil, err
	}
	fetch := func() (*keySet, error) { return p.fetchKeys(context.WithoutCancel(ctx), found.KeysURL) }
	// The keys may have changed since they were fetched.
	for _, source := range []func(func() time.Time, func() (*keySet, error)) (*keySet, error){p.keys.get, p.keys.latest} {
		keys, err := source(p.Now, fetch)
		if err != nil {
			return nil, err
		}
		if payload := keys.verify(signed); payload != nil {
			return payload, nil
		}
	}
	return nil, errUnknownKey
}

// verified is a payload whose signature has been checked.
type verified []byte

func (v verified) VerifySignature(context.Context, string) ([]byte, error) { return v, nil }

// verify checks a JWT's signature and issuer, and by default its audience and times.
func (p *Provider) verify(ctx context.Context, raw string, config oidc.Config) (claims, error) {
	payload, err := p.verifySignature(ctx, raw)
	if err != nil {
		return nil, err
	}
	config.Now = p.Now
	for _, algorithm := range publicKeyAlgorithms {
		config.SupportedSigningAlgs = append(config.SupportedSigningAlgs, string(algorithm))
	}
	var said claims
	token, err := oidc.NewVerifier(p.Issuer, verified(payload), &config).Verify(ctx, raw)
	if err == nil {
		err = token.Claims(&said)
	}
	if err != nil {
		return nil, refuse("%.200s", err.Error())
	}
	return said, nil
}
