package store

import (
	"context"
	"slices"
	"strconv"

	"github.com/gatehouse-auth/gatehouse/internal/base/secret"
)

// The settings.
const (
	dataKey          = "data key"
	lastCheck        = "last health check"
	hadAdministrator = "had an administrator"
	loginsDisabled   = "logins disabled"
	upgradedAt       = "upgraded from the first release"
)

const (
	selectSetting  = `SELECT value FROM settings WHERE name = $1`
	insertSetting  = `INSERT INTO settings (name, value) VALUES ($1, $2) ON CONFLICT DO NOTHING`
	replaceSetting = `INSERT INTO settings (name, value) VALUES ($1, $2) ON CONFLICT (name) DO UPDATE SET value = $2`
)

// setting returns a setting, or "".
func (s *Store) setting(ctx context.Context, name string) (string, error) {
	value, err := scanOne[string](s.row(ctx, selectSetting, name))
	return value, orMissing(err, nil)
}

// HadAdministrator reports whether a local administrator has ever been created.
func (s *Store) HadAdministrator(ctx context.Context) (bool, error) {
	value, err := s.setting(ctx, hadAdministrator)
	return value != "", err
}

// LoginsDisabled reports whether an operator has disabled logins.
func (s *Store) LoginsDisabled(ctx context.Context) (bool, error) {
	value, err := s.setting(ctx, loginsDisabled)
	return value == "true", err
}

// SetLoginsDisabled disables logins or enables them.
func (s *Store) SetLoginsDisabled(ctx context.Context, disabled bool) error {
	_, err := s.exec(ctx, replaceSetting, loginsDisabled, strconv.FormatBool(disabled))
	return err
}

// DataKey opens the store's own key, or gives a new store one.
func (s *Store) DataKey(ctx context.Context, keys secret.OperatorKeys) (key secret.Key, _ error) {
	err := s.write(ctx, func(t *tx) error {
		stored, err := scanWrapped(t.row(selectSetting, dataKey))
		if err != nil {
			return err
		}
		var next secret.Wrapped
		key, next, err = keys.Unwrap(stored)
		if err != nil || slices.EqualFunc(stored, next, slices.Equal) {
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
