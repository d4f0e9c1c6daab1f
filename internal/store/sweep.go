package store

import (
	"context"
	"time"
)

// sweepBatch keeps each delete short, so that logins are not held up behind it.
const sweepBatch = 500

// Sweep deletes what has expired, and audit events from before oldestEvent.
func (s *Store) Sweep(ctx context.Context, now, oldestEvent time.Time) error {
	for _, old := range []struct {
		table, key, column string
		limit              time.Time
	}{
		{"one_time", "hash", "expires_at", now},
		{"failures", "counter", "expires_at", now},
		{"grants", "id", "expires_at", now},
		{"audit", "id", "at", oldestEvent},
	} {
		query := `DELETE FROM ` + old.table + ` WHERE ` + old.key + ` IN (SELECT ` + old.key + ` FROM ` + old.table +
			` WHERE ` + old.column + ` <= $1 LIMIT $2)`
		for more := true; more; {
			var err error
			if more, err = s.exec(ctx, query, at(old.limit), sweepBatch); err != nil {
				return err
			}
		}
	}
	return nil
}
