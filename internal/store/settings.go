package store

import "context"

// The settings. Each is written once.
const (
	keyCheck         = "secret key check"
	hadAdministrator = "had an administrator"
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
