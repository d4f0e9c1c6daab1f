package caddymodule

import (
	"errors"
	"fmt"
	"io/fs"
	"unicode/utf8"

	"github.com/gatehouse-auth/gatehouse/internal/base/secret"
	"github.com/gatehouse-auth/gatehouse/internal/base/textfile"
)

const minSecretKeyChars = 32

// storedKeyName is where Caddy's storage keeps the key that we generate.
const storedKeyName = "gatehouse/secret_key"

// loadKey returns the key in Caddy's storage, or "".
func (a *App) loadKey() (string, error) {
	stored, err := a.ctx.Storage().Load(a.ctx, storedKeyName)
	if errors.Is(err, fs.ErrNotExist) {
		return "", nil
	}
	key := textfile.Line(stored) // it may have been restored by hand
	if err == nil {
		err = checkSecretKey(key)
	}
	if err != nil {
		return "", fmt.Errorf("reading %s from Caddy's storage: %w", storedKeyName, err)
	}
	return key, nil
}

// makeKey puts a key into Caddy's storage, unless another process just has.
func (a *App) makeKey() (key string, err error) {
	storage := a.ctx.Storage()
	if err := storage.Lock(a.ctx, storedKeyName); err != nil {
		return "", fmt.Errorf("locking the secret key in Caddy's storage: %w", err)
	}
	defer func() { err = errors.Join(err, storage.Unlock(a.ctx, storedKeyName)) }()
	if key, err = a.loadKey(); key != "" || err != nil {
		return key, err
	}
	key = secret.NewToken()
	return key, storage.Store(a.ctx, storedKeyName, []byte(key))
}

func checkSecretKey(key string) error {
	if utf8.RuneCountInString(key) < minSecretKeyChars {
		return fmt.Errorf("the key needs at least %d characters; make one with `openssl rand -base64 32`", minSecretKeyChars)
	}
	return nil
}
