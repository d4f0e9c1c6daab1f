package store

import (
	"context"
	"time"

	"github.com/gatehouse-auth/gatehouse/internal/login"
)

// Failures implements [login.ThrottleStore].
func (s *Store) Failures(ctx context.Context, counter string, now time.Time) (f login.Failures, _ error) {
	err := s.row(ctx, `SELECT count, last_at, expires_at FROM failures WHERE counter = $1 AND expires_at > $2`,
		counter, at(now)).Scan(&f.Count, moment{&f.Last}, moment{&f.Expires})
	return f, orMissing(err, nil)
}

// AddFailure implements [login.ThrottleStore].
func (s *Store) AddFailure(ctx context.Context, counter string, now, expires time.Time, extend bool) error {
	return s.write(ctx, func(t *tx) error {
		_, err := t.count(counter, now, expires, extend)
		return err
	})
}

// count adds one to a counter and returns the new count.
func (t *tx) count(counter string, now, expires time.Time, extend bool) (int, error) {
	return scanOne[int](t.row(`INSERT INTO failures (counter, count, last_at, expires_at) VALUES ($1, 1, $2, $3)
		ON CONFLICT (counter) DO UPDATE SET last_at = $2,
			count = CASE WHEN failures.expires_at > $2 THEN failures.count + 1 ELSE 1 END,
			expires_at = CASE WHEN failures.expires_at > $2 AND NOT $4 THEN failures.expires_at ELSE $3 END
		RETURNING count`, counter, at(now), at(expires), extend))
}

// Consume implements [login.ThrottleStore].
func (s *Store) Consume(ctx context.Context, now time.Time, quotas ...login.Quota) error {
	return s.write(ctx, func(t *tx) error {
		for _, quota := range quotas {
			used, err := t.count(quota.Counter, now, now.Add(quota.Period), false)
			if err != nil {
				return err
			}
			if used > quota.Limit {
				return quota.Exceeded
			}
		}
		return nil
	})
}

// ClearFailures implements [login.ThrottleStore].
func (s *Store) ClearFailures(ctx context.Context, counters ...string) error {
	return s.write(ctx, func(t *tx) error {
		for _, counter := range counters {
			if err := t.run(`DELETE FROM failures WHERE counter = $1`, counter); err != nil {
				return err
			}
		}
		return nil
	})
}
