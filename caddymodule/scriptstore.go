package caddymodule

import (
	"context"
	"time"
)

// scriptStore reaches the store only when a script uses it, since it is not open
// while modules are provisioned.
type scriptStore struct{ app *App }

func (s scriptStore) Get(ctx context.Context, key string, now time.Time) (string, error) {
	e, err := s.app.engine()
	if err != nil {
		return "", err
	}
	return e.ScriptStore().Get(ctx, key, now)
}

func (s scriptStore) Set(ctx context.Context, key, value string, now, expires time.Time) error {
	e, err := s.app.engine()
	if err != nil {
		return err
	}
	return e.ScriptStore().Set(ctx, key, value, now, expires)
}

func (s scriptStore) Increment(ctx context.Context, key string, by int64, now, expires time.Time) (int64, error) {
	e, err := s.app.engine()
	if err != nil {
		return 0, err
	}
	return e.ScriptStore().Increment(ctx, key, by, now, expires)
}

func (s scriptStore) Delete(ctx context.Context, key string) error {
	e, err := s.app.engine()
	if err != nil {
		return err
	}
	return e.ScriptStore().Delete(ctx, key)
}
