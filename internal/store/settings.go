package store

import (
	"context"
	"strconv"
)

// The settings.
const (
	keyCheck         = "secret key check"
	hadAdministrator = "had an administrator"
	loginsDisabled   = "logins disabled"
)

const insertSetting = `INSERT INTO settings (name, value) VALUES ($1, $2) ON CONFLICT DO NOTHING`

// setting returns a setting, or "".
func (s *Store) setting(ctx context.Context, name string) (string, error) {
	value, err := scanOne[string](s.row(ctx, `SELECT value FROM settings WHERE name = $1`, name))
	return value, orMissing(err, nil)
}

// HasKey reports whether the store is tied to a secret key.
func (s *Store) HasKey(ctx context.Context) (bool, error) {
	check, err := s.setting(ctx, keyCheck)
	return check != "", err
}

// UseKey ties a new store to the key that has this check value, and reports
// whether that is the store's key.
func (s *Store) UseKey(ctx context.Context, check string) (bool, error) {
	if _, err := s.exec(ctx, insertSetting, keyCheck, check); err != nil {
		return false, err
	}
	stored, err := s.setting(ctx, keyCheck)
	return stored == check, err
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
	_, err := s.exec(ctx, `INSERT INTO settings (name, value) VALUES ($1, $2) ON CONFLICT (name) DO UPDATE SET value = $2`,
		loginsDisabled, strconv.FormatBool(disabled))
	return err
}
