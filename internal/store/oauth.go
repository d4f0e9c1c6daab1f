package store

import (
	"context"
	"time"

	"github.com/gatehouse-auth/gatehouse/oauth"
)

// AddGrant implements [oauth.Store].
func (s *Store) AddGrant(ctx context.Context, codeHash []byte, g oauth.Grant) error {
	_, err := s.exec(ctx, `INSERT INTO grants (id, account_id, code_hash, details, expires_at) VALUES ($1, $2, $3, $4, $5)`,
		g.ID, g.Subject, codeHash, asJSON(&g), at(g.Expires))
	return err
}

// SpendCode implements [oauth.Store].
func (s *Store) SpendCode(ctx context.Context, codeHash []byte, now time.Time) (g oauth.Grant, first bool, _ error) {
	var uses int
	err := s.write(ctx, func(t *tx) error {
		return t.row(`UPDATE grants SET code_uses = code_uses + 1 WHERE code_hash = $1 AND expires_at > $2 AND NOT revoked
			RETURNING details, code_uses`, codeHash, at(now)).Scan(asJSON(&g), &uses)
	})
	return g, err == nil && uses == 1, orMissing(err, oauth.ErrNotFound)
}

// RevokeGrant implements [oauth.Store].
func (s *Store) RevokeGrant(ctx context.Context, grantID string) error {
	_, err := s.exec(ctx, `UPDATE grants SET revoked = TRUE WHERE id = $1`, grantID)
	return err
}

// AddToken implements [oauth.Store].
func (s *Store) AddToken(ctx context.Context, tokenHash []byte, grantID string, expires time.Time) error {
	_, err := s.exec(ctx, `INSERT INTO tokens (hash, grant_id, expires_at) VALUES ($1, $2, $3)`, tokenHash, grantID, at(expires))
	return err
}

// GrantByToken implements [oauth.Store].
func (s *Store) GrantByToken(ctx context.Context, tokenHash []byte, now time.Time) (g oauth.Grant, _ error) {
	err := s.row(ctx, `SELECT g.details FROM tokens t JOIN grants g ON g.id = t.grant_id
		WHERE t.hash = $1 AND t.expires_at > $2 AND NOT g.revoked`, tokenHash, at(now)).Scan(asJSON(&g))
	return g, orMissing(err, oauth.ErrNotFound)
}

// Consent implements [oauth.Store].
func (s *Store) Consent(ctx context.Context, subject, clientID string) ([]string, error) {
	return all(ctx, s, scanOne[string], `SELECT scope FROM consents WHERE account_id = $1 AND client_id = $2`, subject, clientID)
}

// AddConsent implements [oauth.Store].
func (s *Store) AddConsent(ctx context.Context, subject, clientID string, scopes []string) error {
	return s.write(ctx, func(t *tx) error {
		for _, scope := range scopes {
			err := t.run(`INSERT INTO consents (account_id, client_id, scope) VALUES ($1, $2, $3) ON CONFLICT DO NOTHING`,
				subject, clientID, scope)
			if err != nil {
				return err
			}
		}
		return nil
	})
}

// SigningKeys implements [oauth.Store].
func (s *Store) SigningKeys(ctx context.Context) ([][]byte, error) {
	return all(ctx, s, scanOne[[]byte], `SELECT sealed FROM signing_keys ORDER BY created_at`)
}

// AddFirstSigningKey implements [oauth.Store].
func (s *Store) AddFirstSigningKey(ctx context.Context, sealed []byte, now time.Time) error {
	_, err := s.exec(ctx, `INSERT INTO signing_keys (sealed, created_at) SELECT $1, $2 WHERE NOT EXISTS (SELECT 1 FROM signing_keys)`,
		sealed, at(now))
	return err
}

// SweepGrants deletes the grants that have expired, with their tokens.
func (s *Store) SweepGrants(ctx context.Context, now time.Time) error {
	return s.sweep(ctx, "grants", "id", "expires_at", now)
}
