package store

import (
	"context"
	"time"

	"github.com/gatehouse-auth/gatehouse/internal/core/revocation"
)

// EndAllSessions ends the sessions of every account. It takes some at a time,
// so that other writes get their turn; after a failure it can be called again.
func (s *Store) EndAllSessions(ctx context.Context, now time.Time) error {
	for after := ""; ; {
		ids, err := all(ctx, s, scanOne[string], `SELECT id FROM accounts WHERE id > $1 ORDER BY id LIMIT $2`, after, sweepBatch)
		if err != nil || len(ids) == 0 {
			return err
		}
		err = s.write(ctx, func(t *tx) error {
			for _, id := range ids {
				if err := t.revoke(id, revocation.EndSessions, now); err != nil {
					return err
				}
			}
			return nil
		})
		if err != nil {
			return err
		}
		after = ids[len(ids)-1]
	}
}
