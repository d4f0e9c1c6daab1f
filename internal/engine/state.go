package engine

import (
	"context"
	"errors"
	"fmt"

	"github.com/gatehouse-auth/gatehouse/internal/login"
	"github.com/gatehouse-auth/gatehouse/internal/secret"
	"github.com/gatehouse-auth/gatehouse/internal/session"
	"github.com/gatehouse-auth/gatehouse/internal/store"
)

// State is what outlives a configuration. While one engine replaces another,
// both must use the same state, or a logout in one would not reach the other.
type State struct {
	store    *store.Store
	cache    *session.Cache
	inFlight login.InFlight
}

// OpenState opens the store at a path or a PostgreSQL URL.
func OpenState(ctx context.Context, path string) (*State, error) {
	state := &State{cache: session.NewCache()}
	var err error
	if state.store, err = store.Open(ctx, path, state.cache); err != nil {
		return nil, fmt.Errorf("opening the store: %w", err)
	}
	return state, nil
}

// Close stores when sessions were last used, and closes the store.
func (s *State) Close() error {
	sessions := session.Manager{Store: s.store, Cache: s.cache}
	return errors.Join(sessions.SaveActivity(context.Background()), s.store.Close())
}

// HasKey reports whether the store was made with a secret key, which is then the
// only one that it takes.
func (s *State) HasKey(ctx context.Context) (bool, error) { return s.store.HasKey(ctx) }

func (s *State) useKey(ctx context.Context, material string) (secret.Key, error) {
	key := secret.NewKey(material)
	right, err := s.store.UseKey(ctx, key.For("key check").Tag())
	if err == nil && !right {
		err = errors.New("the secret key is not the one that this store was made with; " +
			"restore the earlier secret_key, or name a new store to start afresh")
	}
	return key, err
}
