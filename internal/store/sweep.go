package store

import (
	"context"
	"errors"
	"fmt"
	"strings"
	"time"

	"github.com/gatehouse-auth/gatehouse/internal/core/audit"
	"github.com/gatehouse-auth/gatehouse/internal/core/throttle"
)

const (
	// sweepBatch keeps each delete short, so that logins are not held up behind it.
	sweepBatch = 500

	// logoutLife outlasts the issuer's retries, so it matters only once there is no issuer.
	logoutLife = 7 * 24 * time.Hour
)

// Sweep deletes what has expired, but for sessions, and audit events from before
// oldestEvent. Any number of nodes may do so at once.
func (s *Store) Sweep(ctx context.Context, now, oldestEvent time.Time) error {
	return errors.Join(
		s.sweep(ctx, "one_time", "hash", "expires_at", now),
		s.sweep(ctx, "enrolment_links", "username", "expires_at", now),
		s.sweepProviderLogins(ctx, now),
		s.sweep(ctx, "failures", "counter", "expires_at", now),
		s.sweep(ctx, "leases", "id", "expires_at", now),
		s.sweep(ctx, "trusted_browsers", "id", "expires_at", now),
		s.sweep(ctx, "outage_passwords", "backend, backend_id", "expires_at", now),
		s.deleteAll(ctx, "script_entries", "name", "expires_at BETWEEN 1 AND $1", at(now)),
		s.Issuer().DeleteExpired(ctx, now),
		s.Issuer().ScheduleEndedSessions(ctx, now),
		s.sweep(ctx, "logouts", "session_id, client_id", "due_at", now.Add(-logoutLife)),
		s.sweep(ctx, "audit", "id", "at", oldestEvent),
	)
}

// sweep deletes the rows of a table whose time column has reached a limit.
func (s *Store) sweep(ctx context.Context, table, key, column string, limit time.Time) error {
	return s.deleteAll(ctx, table, key, column+" <= $1", at(limit))
}

// deleteAll deletes in batches. It looks first, since as a rule there is nothing
// to delete and a write waits its turn with those of every node.
func (s *Store) deleteAll(ctx context.Context, table, key, where string, args ...any) error {
	batch := fmt.Sprintf(`SELECT %s FROM %s WHERE %s LIMIT %d`, key, table, where, sweepBatch)
	more, err := scanOne[bool](s.row(ctx, `SELECT EXISTS (`+batch+`)`, args...))
	for more {
		more, err = s.exec(ctx, `DELETE FROM `+table+` WHERE (`+key+`) IN (`+batch+`)`, args...)
	}
	return err
}

// TrimFailures deletes the counters beyond a limit: first those of the lowest priority,
// then the lowest counts, then the oldest. Counters that protect an account stay, and do
// not count towards the limit.
func (s *Store) TrimFailures(ctx context.Context, limit int) error {
	var worth, count, expires int64
	err := s.row(ctx, `SELECT worth, count, expires_at FROM failures WHERE worth < $1
		ORDER BY worth DESC, count DESC, expires_at DESC LIMIT 1 OFFSET $2`, throttle.ForAccount, limit).Scan(&worth, &count, &expires)
	if err != nil {
		return orMissing(err, nil)
	}
	return s.deleteAll(ctx, "failures", "counter", "(worth, count, expires_at) <= ($1, $2, $3)", worth, count, expires)
}

// TrimAudit deletes the oldest of the events that anyone can cause, beyond a limit.
// Those that concern an account have a limit of their own, so that guesses at
// names cannot push them out.
func (s *Store) TrimAudit(ctx context.Context, limit int) error {
	span, err := scanOne[int](s.row(ctx, `SELECT coalesce((SELECT max(id) FROM audit) - (SELECT min(id) FROM audit) + 1, 0)`))
	if err != nil || span <= limit {
		return err
	}
	var kinds []string
	for _, kind := range audit.Provokable {
		kinds = append(kinds, "'"+string(kind)+"'")
	}
	where := `kind IN (` + strings.Join(kinds, ", ") + `) AND account_id `
	return errors.Join(s.trimEvents(ctx, where+`= ''`, limit), s.trimEvents(ctx, where+`<> ''`, limit))
}

// trimEvents finds the cut-off with a read, since scanning many rows would hold up other
// writes.
func (s *Store) trimEvents(ctx context.Context, where string, limit int) error {
	newest, err := scanOne[int64](s.row(ctx, `SELECT id FROM audit WHERE `+where+` ORDER BY id DESC LIMIT 1 OFFSET $1`, limit))
	if err != nil {
		return orMissing(err, nil)
	}
	for {
		ids, err := all(ctx, s, scanOne[int64], `SELECT id FROM audit WHERE id <= $1 AND `+where+` LIMIT $2`, newest, sweepBatch)
		if err != nil || len(ids) == 0 {
			return err
		}
		err = s.write(ctx, func(t *tx) (err error) {
			for i := 0; i < len(ids) && err == nil; i++ {
				err = t.run(`DELETE FROM audit WHERE id = $1`, ids[i])
			}
			return err
		})
		if err != nil {
			return err
		}
	}
}
