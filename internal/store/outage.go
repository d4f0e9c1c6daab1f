package store

import (
	"context"
	"slices"

	"github.com/gatehouse-auth/gatehouse/internal/auth/outage"
)

// Remember implements [outage.Store].
func (s *Store) Remember(ctx context.Context, m outage.Memory) error {
	return s.write(ctx, func(t *tx) error {
		err := t.run(`DELETE FROM outage_passwords WHERE backend = $1 AND (backend_id = $2 OR username IN ($3, $4) OR typed_name IN ($3, $4))`,
			m.Backend, m.Properties.ID, m.Properties.Username, m.TypedName)
		if err != nil {
			return err
		}
		return t.run(`INSERT INTO outage_passwords (backend, backend_id, guess_key, username, typed_name, properties, hash, login_at, expires_at)
			SELECT $1, $2, $3, $4, $5, $6, $7, $8, $9
			WHERE NOT EXISTS (SELECT 1 FROM accounts WHERE backend = $1 AND backend_id = $2 AND disabled)`,
			m.Backend, m.Properties.ID, m.Key, m.Properties.Username, m.TypedName, asJSON(&m.Properties), m.Hash, at(m.LoggedIn), at(m.Expire))
	})
}

// Recall implements [outage.Store].
func (s *Store) Recall(ctx context.Context, backend, name string) ([]outage.Memory, error) {
	query, args := `SELECT backend, guess_key, typed_name, properties, hash, login_at, expires_at FROM outage_passwords WHERE backend = $1`, []any{backend}
	if name != "" {
		query, args = query+` AND (username = $2 OR typed_name = $2)`, append(args, name)
	}
	return all(ctx, s, func(row scanner) (m outage.Memory, _ error) {
		err := row.Scan(&m.Backend, &m.Key, &m.TypedName, asJSON(&m.Properties), &m.Hash, moment{&m.LoggedIn}, moment{&m.Expire})
		return m, err
	}, query, args...)
}

// Forget implements [outage.Store].
func (s *Store) Forget(ctx context.Context, backend, id string) error {
	_, err := s.exec(ctx, `DELETE FROM outage_passwords WHERE backend = $1 AND backend_id = $2`, backend, id)
	return err
}

// ForgetAllBut erases the passwords of every backend but those named.
func (s *Store) ForgetAllBut(ctx context.Context, backends []string) error {
	stored, err := all(ctx, s, scanOne[string], `SELECT DISTINCT backend FROM outage_passwords`)
	for _, backend := range stored {
		if err == nil && !slices.Contains(backends, backend) {
			_, err = s.exec(ctx, `DELETE FROM outage_passwords WHERE backend = $1`, backend)
		}
	}
	return err
}
