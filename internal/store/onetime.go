package store

import (
	"context"
	"database/sql"
	"time"

	"github.com/gatehouse-auth/gatehouse/internal/base/secret"
	"github.com/gatehouse-auth/gatehouse/internal/core/onetime"
)

// maxOneTimePerAccount bounds the values of one kind; the oldest give way.
const maxOneTimePerAccount = 256

// PutOneTime implements [onetime.Store].
func (s *Store) PutOneTime(ctx context.Context, r onetime.Record) error {
	owner := sql.NullString{String: r.AccountID, Valid: r.AccountID != ""}
	return s.write(ctx, func(t *tx) error {
		err := t.run(`DELETE FROM one_time WHERE account_id = $1 AND kind = $2 AND hash NOT IN (
			SELECT hash FROM one_time WHERE account_id = $1 AND kind = $2 ORDER BY expires_at DESC LIMIT $3)`,
			owner, r.Kind, maxOneTimePerAccount-1)
		if err != nil {
			return err
		}
		return t.run(`INSERT INTO one_time (hash, kind, account_id, sealed, expires_at) VALUES ($1, $2, $3, $4, $5)`,
			r.Hash[:], r.Kind, owner, r.Sealed, at(r.Expires))
	})
}

// PeekOneTime implements [onetime.Store].
func (s *Store) PeekOneTime(ctx context.Context, kind onetime.Purpose, hash secret.Digest, now time.Time) ([]byte, error) {
	sealed, err := scanOne[[]byte](s.row(ctx, `SELECT sealed FROM one_time WHERE hash = $1 AND kind = $2 AND expires_at > $3`,
		hash[:], kind, at(now)))
	return sealed, orMissing(err, onetime.ErrGone)
}

// TakeOneTime implements [onetime.Store].
func (s *Store) TakeOneTime(ctx context.Context, kind onetime.Purpose, hash secret.Digest, now time.Time) (sealed []byte, _ error) {
	err := s.write(ctx, func(t *tx) error {
		return t.row(`DELETE FROM one_time WHERE hash = $1 AND kind = $2 AND expires_at > $3 RETURNING sealed`,
			hash[:], kind, at(now)).Scan(&sealed)
	})
	return sealed, orMissing(err, onetime.ErrGone)
}
