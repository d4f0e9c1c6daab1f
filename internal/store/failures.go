package store

import (
	"context"
	"time"

	"github.com/gatehouse-auth/gatehouse/internal/auth/login"
)

// Failures implements [login.ThrottleStore].
func (s *Store) Failures(ctx context.Context, counter string, now time.Time) (f login.Failures, _ error) {
	err := s.row(ctx, `SELECT count, last_at, expires_at FROM failures WHERE counter = $1 AND expires_at > $2`,
		counter, at(now)).Scan(&f.Count, moment{&f.Last}, moment{&f.Expires})
	return f, orMissing(err, nil)
}

// AddFailure implements [login.ThrottleStore].
func (s *Store) AddFailure(ctx context.Context, f login.Failure) (count int, _ error) {
	err := s.write(ctx, func(t *tx) (err error) {
		count, err = t.count(f)
		return err
	})
	return count, err
}

// count adds one to a counter and returns the new count.
func (t *tx) count(f login.Failure) (int, error) {
	return scanOne[int](t.row(`INSERT INTO failures (counter, count, last_at, expires_at, worth) VALUES ($1, 1, $2, $3, $5)
		ON CONFLICT (counter) DO UPDATE SET last_at = $2, worth = $5,
			count = CASE WHEN failures.expires_at > $2 THEN failures.count + 1 ELSE 1 END,
			expires_at = CASE WHEN failures.expires_at > $2 AND NOT $4 THEN failures.expires_at ELSE $3 END
		RETURNING count`, f.Counter, at(f.At), at(f.Expires), f.Extends, f.Worth))
}

// Consume implements [login.ThrottleStore].
func (s *Store) Consume(ctx context.Context, now time.Time, quotas ...login.Quota) error {
	return s.write(ctx, func(t *tx) error {
		for _, quota := range quotas {
			used, err := t.count(login.Failure{Counter: quota.Counter, At: now, Expires: now.Add(quota.Period)})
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
	// As a rule there is nothing to clear, and so no commit to wait for.
	var kept bool
	for i := 0; i < len(counters) && !kept; i++ {
		if err := s.row(ctx, `SELECT EXISTS (SELECT 1 FROM failures WHERE counter = $1)`, counters[i]).Scan(&kept); err != nil {
			return err
		}
	}
	if !kept {
		return nil
	}
	return s.write(ctx, func(t *tx) error {
		for _, counter := range counters {
			if err := t.run(`DELETE FROM failures WHERE counter = $1`, counter); err != nil {
				return err
			}
		}
		return nil
	})
}
