package store

import (
	"context"
	"errors"
	"time"
)

// sweepBatch keeps each delete short, so that logins are not held up behind it.
const sweepBatch = 500

// Sweep deletes what has expired, and audit events from before oldestEvent.
func (s *Store) Sweep(ctx context.Context, now, oldestEvent time.Time) error {
	return errors.Join(
		s.sweep(ctx, "one_time", "hash", "expires_at", now),
		s.sweep(ctx, "failures", "counter", "expires_at", now),
		s.sweep(ctx, "trusted_browsers", "id", "expires_at", now),
		s.sweep(ctx, "outage_passwords", "hash", "expires_at", now),
		s.sweep(ctx, "audit", "id", "at", oldestEvent),
	)
}

// sweep deletes the rows of a table whose time column has reached a limit.
func (s *Store) sweep(ctx context.Context, table, key, column string, limit time.Time) error {
	query := `DELETE FROM ` + table + ` WHERE ` + key + ` IN (SELECT ` + key + ` FROM ` + table + ` WHERE ` + column + ` <= $1 LIMIT $2)`
	for {
		if more, err := s.exec(ctx, query, at(limit), sweepBatch); !more {
			return err
		}
	}
}
