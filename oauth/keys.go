package oauth

import (
	"context"
	"crypto"
	"crypto/rand"
	"crypto/rsa"
	"encoding/base64"
	"errors"
	"net/http"
	"time"

	"github.com/go-jose/go-jose/v4"
)

type keySet struct {
	signer jose.Signer
	public jose.JSONWebKeySet
}

func loadKeys(ctx context.Context, store Store, sealer Sealer, now time.Time) (*keySet, error) {
	sealed, err := store.SigningKeys(ctx)
	if err == nil && len(sealed) == 0 {
		if err = addFirstKey(ctx, store, sealer, now); err == nil {
			sealed, err = store.SigningKeys(ctx)
		}
	}
	if err != nil {
		return nil, err
	}
	if len(sealed) == 0 {
		return nil, errors.New("the store did not keep the key")
	}

	var set keySet
	var key jose.JSONWebKey
	for _, one := range sealed {
		plain, err := sealer.Open(one)
		if err != nil {
			return nil, err
		}
		if err := key.UnmarshalJSON(plain); err != nil {
			return nil, err
		}
		set.public.Keys = append(set.public.Keys, key.Public())
	}
	set.signer, err = jose.NewSigner(jose.SigningKey{Algorithm: jose.RS256, Key: key}, new(jose.SignerOptions).WithType("JWT"))
	return &set, err
}

func addFirstKey(ctx context.Context, store Store, sealer Sealer, now time.Time) error {
	private, err := rsa.GenerateKey(rand.Reader, 2048)
	if err != nil {
		return err
	}
	key := jose.JSONWebKey{Key: private, Algorithm: string(jose.RS256), Use: "sig"}
	thumbprint, err := key.Thumbprint(crypto.SHA256)
	if err != nil {
		return err
	}
	key.KeyID = base64.RawURLEncoding.EncodeToString(thumbprint)
	plain, err := key.MarshalJSON()
	if err != nil {
		return err
	}
	return store.AddFirstSigningKey(ctx, sealer.Seal(plain), now)
}

func (is *Issuer) serveJWKS(w http.ResponseWriter, _ *http.Request) error {
	writeJSON(w, http.StatusOK, is.keys.public)
	return nil
}
