package store

import (
	"context"
	"slices"

	"github.com/gatehouse-auth/gatehouse/internal/base/secret"
)

// DataKey opens the store's own key, or gives a new store one.
func (s *Store) DataKey(ctx context.Context, keys secret.OperatorKeys) (key secret.Key, _ error) {
	err := s.write(ctx, func(t *tx) error {
		stored, err := scanWrapped(t.row(selectSetting, dataKey))
		if err != nil {
			return err
		}
		var next secret.Wrapped
		if key, next, err = keys.Unwrap(stored); err != nil || slices.EqualFunc(stored, next, slices.Equal) {
			return err
		}
		return t.run(replaceSetting, dataKey, asJSON(&next))
	})
	return key, err
}

// WrappedKey returns the data key as it is stored.
func (s *Store) WrappedKey(ctx context.Context) (secret.Wrapped, error) {
	return scanWrapped(s.row(ctx, selectSetting, dataKey))
}

func scanWrapped(row scanner) (stored secret.Wrapped, _ error) {
	err := row.Scan(asJSON(&stored))
	return stored, orMissing(err, nil)
}
