package caddymodule

import (
	"cmp"
	"errors"
	"fmt"
	"io/fs"
	"path/filepath"
	"unicode/utf8"

	"github.com/caddyserver/caddy/v2"
	"github.com/caddyserver/caddy/v2/caddyconfig/caddyfile"

	"github.com/gatehouse-auth/gatehouse/caddymodule/internal/placeholder"
	"github.com/gatehouse-auth/gatehouse/caddymodule/internal/syntax"
	"github.com/gatehouse-auth/gatehouse/internal/base/secret"
	"github.com/gatehouse-auth/gatehouse/internal/base/textfile"
	"github.com/gatehouse-auth/gatehouse/internal/store"
)

// StoreOptions say where state is kept.
type StoreOptions struct {
	// The path of the SQLite file.
	SQLite string `json:"sqlite,omitempty"`

	// The URL of a PostgreSQL database, which any number of nodes can share. It
	// needs a secret_key.
	Postgres string `json:"postgres,omitempty"`

	// Allows a PostgreSQL server on another host whose certificate is not verified.
	// Whoever can answer in its place can log in as anyone.
	InsecureTransport bool `json:"insecure_transport,omitempty"`
}

var errSharedKey = errors.New("store postgres needs a secret_key, the same on every node")

// address returns the absolute path or the URL.
func (o *StoreOptions) address() (string, error) {
	address, err := placeholder.Expand("store", cmp.Or(o.Postgres, o.SQLite))
	switch {
	case err != nil:
		return "", err
	case o.Postgres == "":
		return filepath.Abs(cmp.Or(address, filepath.Join(caddy.AppDataDir(), appName, "gatehouse.db")))
	case o.SQLite != "":
		return "", errors.New("store: choose one of sqlite and postgres")
	}
	if err := store.CheckPostgres(address, o.InsecureTransport); err != nil {
		return "", fmt.Errorf("store: %w", err)
	}
	return address, nil
}

func (a *App) provisionStore() (err error) {
	if a.Store.Postgres != "" && a.SecretKey == "" {
		return errSharedKey
	}
	a.storePath, err = a.Store.address()
	if err != nil || a.SecretKey == "" {
		return err
	}
	a.config.SecretKey, err = placeholder.Expand("secret_key", a.SecretKey)
	if err != nil {
		return err
	}
	if err := checkSecretKey(a.config.SecretKey); err != nil {
		return fmt.Errorf("secret_key: %w", err)
	}
	return nil
}

func (o *StoreOptions) parse(d *caddyfile.Dispenser) error {
	switch words := d.RemainingArgs(); {
	case len(words) != 2 || words[1] == "":
	case words[0] == "sqlite":
		o.SQLite = words[1]
		return nil
	case words[0] == "postgres":
		// The transport can depend on the server's environment, and is checked there.
		o.Postgres = words[1]
		if err := store.CheckPostgres(o.Postgres, true); err != nil && !placeholder.In(o.Postgres) {
			return d.Errf("store: %v", err)
		}
		return syntax.Block{"insecure_transport": syntax.Flag(&o.InsecureTransport)}.Parse(d, "store")
	}
	return d.Err("write `store sqlite <path>` or `store postgres <URL>`")
}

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
	key, err = a.loadKey()
	if key != "" || err != nil {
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
