package store

import (
	"context"
	"time"

	"github.com/gatehouse-auth/gatehouse/oauth"
)

// PutValue implements [oauth.ValueStore].
func (is Issuer) PutValue(ctx context.Context, v oauth.ValueRecord, limit int, now time.Time) error {
	return is.s.write(ctx, func(t *tx) error {
		if limit > 0 {
			if err := t.run(`DELETE FROM issuer_values WHERE bucket = $1 AND expires_at <= $2`, v.Bucket, at(now)); err != nil {
				return err
			}
			if err := t.below(limit, `issuer_values WHERE bucket = $1`, v.Bucket); err != nil {
				return err
			}
		}
		return t.must(oauth.ErrUsed, `INSERT INTO issuer_values (hash, bucket, sealed, expires_at) VALUES ($1, $2, $3, $4)
			ON CONFLICT (hash) DO UPDATE SET bucket = $2, sealed = $3, expires_at = $4 WHERE issuer_values.expires_at <= $5`,
			v.Hash, v.Bucket, v.Sealed, at(v.Expires), at(now))
	})
}

// below returns [oauth.ErrFull] if there are as many rows as the limit.
func (t *tx) below(limit int, from string, args ...any) error {
	count, err := scanOne[int](t.row(`SELECT count(*) FROM `+from, args...))
	if err == nil && count >= limit {
		return oauth.ErrFull
	}
	return err
}

// Value implements [oauth.ValueStore].
func (is Issuer) Value(ctx context.Context, hash []byte, now time.Time) ([]byte, error) {
	sealed, err := scanOne[[]byte](is.s.row(ctx, `SELECT sealed FROM issuer_values WHERE hash = $1 AND expires_at > $2`, hash, at(now)))
	return sealed, orMissing(err, oauth.ErrNotFound)
}

// TakeValue implements [oauth.ValueStore].
func (is Issuer) TakeValue(ctx context.Context, hash []byte, now time.Time) (sealed []byte, _ error) {
	// Read first, so that a wrong token costs no write.
	if _, err := is.Value(ctx, hash, now); err != nil {
		return nil, err
	}
	err := is.s.write(ctx, func(t *tx) error {
		return t.row(`DELETE FROM issuer_values WHERE hash = $1 AND expires_at > $2 RETURNING sealed`, hash, at(now)).Scan(&sealed)
	})
	return sealed, orMissing(err, oauth.ErrNotFound)
}

// Keys implements [oauth.KeyStore].
func (is Issuer) Keys(ctx context.Context) (sealed []byte, version int64, _ error) {
	err := is.s.row(ctx, `SELECT sealed, version FROM issuer_keys`).Scan(&sealed, &version)
	return sealed, version, orMissing(err, nil)
}

// ReplaceKeys implements [oauth.KeyStore].
func (is Issuer) ReplaceKeys(ctx context.Context, sealed []byte, version int64) (bool, error) {
	return is.s.exec(ctx, `INSERT INTO issuer_keys (id, version, sealed) VALUES (1, $1, $2)
		ON CONFLICT (id) DO UPDATE SET version = $1, sealed = $2 WHERE issuer_keys.version = $3`, version+1, sealed, version)
}
