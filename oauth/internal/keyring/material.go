package keyring

import (
	"crypto"
	"crypto/ecdsa"
	"crypto/ed25519"
	"crypto/elliptic"
	"crypto/rand"
	"crypto/rsa"
	"crypto/sha256"
	"crypto/tls"
	"crypto/x509"
	"errors"
	"fmt"
	"slices"
	"strings"

	"github.com/go-jose/go-jose/v4"
	"golang.org/x/sync/errgroup"

	"github.com/gatehouse-auth/gatehouse/internal/base/secret"
)

const rsaBits = 2048

// The algorithms that use a key pair. RSA1_5 is left out on purpose.
var (
	Signing    = []string{"RS256", "RS384", "RS512", "PS256", "PS384", "PS512", "ES256", "ES384", "ES512", "EdDSA"}
	Encryption = []string{"RSA-OAEP", "RSA-OAEP-256", "ECDH-ES", "ECDH-ES+A128KW", "ECDH-ES+A192KW", "ECDH-ES+A256KW"}
)

var curves = map[string]elliptic.Curve{"ES256": elliptic.P256(), "ES384": elliptic.P384(), "ES512": elliptic.P521()}

func usesRSA(algorithm string) bool {
	return strings.HasPrefix(algorithm, "RS") || strings.HasPrefix(algorithm, "PS")
}

// Fits reports whether a public key is of the kind and strength that an
// algorithm needs.
func Fits(public crypto.PublicKey, algorithm string) bool {
	switch key := public.(type) {
	case *rsa.PublicKey:
		return usesRSA(algorithm) && key.N.BitLen() >= rsaBits && key.N.BitLen() <= 8192
	case *ecdsa.PublicKey:
		return curves[algorithm] == key.Curve || strings.HasPrefix(algorithm, "ECDH-ES")
	case ed25519.PublicKey:
		return algorithm == "EdDSA"
	}
	return false
}

// Use returns the "use" of an algorithm's keys.
func Use(algorithm string) string {
	if slices.Contains(Signing, algorithm) {
		return "sig"
	}
	return "enc"
}

// generateAll fills in keys of which only the algorithm is known.
func generateAll(keys []Key) error {
	var group errgroup.Group
	for i := range keys {
		group.Go(func() error {
			algorithm := keys[i].JWK.Algorithm
			private, err := generate(algorithm)
			if err == nil {
				keys[i].JWK, err = newJWK(private, algorithm)
			}
			return err
		})
	}
	return group.Wait()
}

func generate(algorithm string) (crypto.PrivateKey, error) {
	switch {
	case usesRSA(algorithm):
		return rsa.GenerateKey(rand.Reader, rsaBits)
	case algorithm == "EdDSA":
		_, private, err := ed25519.GenerateKey(rand.Reader)
		return private, err
	case curves[algorithm] != nil:
		return ecdsa.GenerateKey(curves[algorithm], rand.Reader)
	}
	return ecdsa.GenerateKey(elliptic.P256(), rand.Reader)
}

// newJWK puts the algorithm into the id, because a certificate's one key may
// serve several.
func newJWK(private crypto.PrivateKey, algorithm string) (jose.JSONWebKey, error) {
	key := jose.JSONWebKey{Key: private, Algorithm: algorithm, Use: Use(algorithm)}
	thumbprint, err := key.Thumbprint(crypto.SHA256)
	key.KeyID = secret.Hash(algorithm + string(thumbprint)).String()[:22]
	return key, err
}

// precompute restores what makes RSA quick, which a JWK does not hold.
func precompute(keys []Key) {
	for _, key := range keys {
		if private, ok := key.JWK.Key.(*rsa.PrivateKey); ok {
			private.Precompute()
		}
	}
}

// FromCertificate returns a certificate's key once for each algorithm, and
// nothing for no certificate.
func FromCertificate(certificate *tls.Certificate, algorithms []string) ([]jose.JSONWebKey, error) {
	if certificate == nil {
		return nil, nil
	}
	chain, err := x509.ParseCertificates(slices.Concat(certificate.Certificate...))
	if err != nil || len(chain) == 0 || certificate.PrivateKey == nil {
		return nil, errors.New("the certificate is damaged or lacks its private key")
	}
	thumbprint := sha256.Sum256(chain[0].Raw)
	var keys []jose.JSONWebKey
	for _, algorithm := range algorithms {
		if !Fits(chain[0].PublicKey, algorithm) {
			return nil, fmt.Errorf("the certificate's key is of the wrong kind for %s, or is RSA with fewer than %d bits", algorithm, rsaBits)
		}
		key, err := newJWK(certificate.PrivateKey, algorithm)
		if err != nil {
			return nil, err
		}
		key.Certificates, key.CertificateThumbprintSHA256 = chain, thumbprint[:]
		keys = append(keys, key)
	}
	return keys, nil
}
