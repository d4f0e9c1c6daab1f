package engine

import (
	"context"
	"errors"
	"fmt"

	"github.com/gatehouse-auth/gatehouse/internal/base/sandbox"
	"github.com/gatehouse-auth/gatehouse/internal/base/secret"
	"github.com/gatehouse-auth/gatehouse/internal/core/session"
	"github.com/gatehouse-auth/gatehouse/internal/core/throttle"
	"github.com/gatehouse-auth/gatehouse/internal/store"
)

// State is what outlives a configuration. While one engine replaces another,
// both must use the same state, or a logout in one would not reach the other.
type State struct {
	store    *store.Store
	cache    *session.Cache
	inFlight throttle.InFlight
}

// OpenState opens the store at a path or a PostgreSQL URL.
func OpenState(ctx context.Context, path string) (*State, error) {
	state := &State{cache: session.NewCache()}
	var err error
	state.store, err = store.Open(ctx, path, state.cache)
	if err != nil {
		return nil, fmt.Errorf("opening the store: %w", err)
	}
	return state, nil
}

// Close stores when sessions were last used, and closes the store.
func (s *State) Close() error {
	sessions := session.Manager{Store: s.store, Cache: s.cache}
	return errors.Join(sessions.SaveActivity(context.Background()), s.store.Close())
}

// InspectStore changes nothing, so it comes before [OpenState], which migrates. It
// refuses a store from a newer release, and returns the key of one that has a key.
func InspectStore(ctx context.Context, path string) (secret.Wrapped, error) {
	wrapped, err := store.Inspect(ctx, path)
	if err != nil && !store.IsPostgres(path) {
		err = fmt.Errorf("%s: %w", path, err)
	}
	if err != nil {
		return nil, fmt.Errorf("opening the store: %w", err)
	}
	return wrapped, nil
}

// SecretKeys returns the keys that are to open the store.
func (c *Config) SecretKeys() secret.OperatorKeys {
	return secret.OperatorKeys{Current: c.SecretKey, Previous: c.PreviousSecretKey}
}

// ScriptStore returns the key-value data that scripts share.
func (e *Engine) ScriptStore() sandbox.Store { return e.state.store.KV() }
