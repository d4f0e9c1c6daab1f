package store

import (
	"context"
	"time"

	"github.com/gatehouse-auth/gatehouse/internal/core/throttle"
)

// Failures implements [throttle.Store].
func (s *Store) Failures(ctx context.Context, counter string, now time.Time) (f throttle.Failures, _ error) {
	err := s.row(ctx, `SELECT count, last_at, expires_at FROM failures WHERE counter = $1 AND expires_at > $2`,
		counter, at(now)).Scan(&f.Count, moment{&f.Last}, moment{&f.Expires})
	return f, orMissing(err, nil)
}

// AddFailure implements [throttle.Store].
func (s *Store) AddFailure(ctx context.Context, f throttle.Failure) (count int, _ error) {
	err := s.write(ctx, func(t *tx) (err error) {
		count, err = t.count(f)
		return err
	})
	return count, err
}

// count adds one to a counter and returns the new count.
func (t *tx) count(f throttle.Failure) (int, error) {
	return scanOne[int](t.row(`INSERT INTO failures (counter, count, last_at, expires_at, worth) VALUES ($1, 1, $2, $3, $5)
		ON CONFLICT (counter) DO UPDATE SET last_at = $2, worth = $5,
			count = CASE WHEN failures.expires_at > $2 THEN failures.count + 1 ELSE 1 END,
			expires_at = CASE WHEN failures.expires_at > $2 AND NOT $4 THEN failures.expires_at ELSE $3 END
		RETURNING count`, f.Counter, at(f.At), at(f.Expires), f.Extends, f.Priority))
}

// Consume implements [throttle.Store].
func (s *Store) Consume(ctx context.Context, now time.Time, quotas ...throttle.Quota) error {
	return s.write(ctx, func(t *tx) error {
		for _, quota := range quotas {
			used, err := t.count(throttle.Failure{Counter: quota.Counter, At: now, Expires: now.Add(quota.Period)})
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

// ClearFailures implements [throttle.Store].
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
