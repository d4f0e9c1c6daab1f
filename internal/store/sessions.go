package store

import (
	"context"
	"strings"
	"time"

	"github.com/gatehouse-auth/gatehouse/internal/secret"
	"github.com/gatehouse-auth/gatehouse/internal/session"
	"github.com/gatehouse-auth/gatehouse/internal/site"
)

const (
	// Tabs that open at once each get a cookie, and the browser keeps one.
	maxCookiesPerOrigin = 32

	maxUserAgentBytes = 256

	sessionColumns = `s.id, s.started_at, s.seen_at, ` + accountColumns
)

func sessionFields(s *session.Session) []any {
	return append([]any{&s.ID, moment{&s.Started}, moment{&s.LastSeen}}, accountFields(&s.Account)...)
}

// SessionByCookie implements [session.Store].
func (s *Store) SessionByCookie(ctx context.Context, hash secret.Digest) (found session.Session, origin site.Origin, _ error) {
	err := s.row(ctx, `SELECT `+sessionColumns+`, c.origin, c.proof FROM session_cookies c
		JOIN sessions s ON s.id = c.session_id JOIN accounts a ON a.id = s.account_id
		WHERE c.hash = $1 AND NOT a.disabled`, hash[:]).Scan(append(sessionFields(&found), &origin, asJSON(&found.Proof))...)
	return found, origin, orMissing(err, session.ErrNone)
}

// SessionByID implements [session.Store].
func (s *Store) SessionByID(ctx context.Context, id string) (found session.Session, _ error) {
	err := s.row(ctx, `SELECT `+sessionColumns+` FROM sessions s JOIN accounts a ON a.id = s.account_id
		WHERE s.id = $1 AND NOT a.disabled`, id).Scan(sessionFields(&found)...)
	return found, orMissing(err, session.ErrNone)
}

// CreateSession implements [session.Store].
func (s *Store) CreateSession(ctx context.Context, o session.Opening, first session.Cookie) error {
	userAgent := strings.ToValidUTF8(o.UserAgent[:min(len(o.UserAgent), maxUserAgentBytes)], "")
	return s.write(ctx, func(t *tx) error {
		err := t.must(session.ErrNone, `INSERT INTO sessions (id, account_id, started_at, seen_at, address, user_agent)
			SELECT $1, id, $2, $2, $3, $4 FROM accounts WHERE id = $5 AND NOT disabled AND username IS NOT NULL AND revoked_at <= $6`,
			first.SessionID, at(first.Issued), addressText(o.Address), userAgent, o.AccountID, at(o.Began))
		if err != nil {
			return err
		}
		return t.insertCookie(first)
	})
}

func (t *tx) insertCookie(c session.Cookie) error {
	return t.run(`INSERT INTO session_cookies (hash, session_id, origin, proof, issued_at) VALUES ($1, $2, $3, $4, $5)`,
		c.Hash[:], c.SessionID, c.Origin, asJSON(&c.Proof), at(c.Issued))
}

// AddCookie implements [session.Store].
func (s *Store) AddCookie(ctx context.Context, c session.Cookie, replaces secret.Digest) error {
	return s.write(ctx, func(t *tx) error {
		accountID, err := scanOne[string](t.row(`UPDATE sessions SET seen_at = $2 WHERE id = $1 RETURNING account_id`, c.SessionID, at(c.Issued)))
		if err != nil {
			return orMissing(err, session.ErrNone)
		}
		t.touches(accountID)
		err = t.run(`DELETE FROM session_cookies WHERE session_id = $1 AND origin = $2 AND (hash = $3 OR hash NOT IN (
			SELECT hash FROM session_cookies WHERE session_id = $1 AND origin = $2 ORDER BY issued_at DESC LIMIT $4))`,
			c.SessionID, c.Origin, replaces[:], maxCookiesPerOrigin-1)
		if err != nil {
			return err
		}
		return t.insertCookie(c)
	})
}

// TouchSessions implements [session.Store].
func (s *Store) TouchSessions(ctx context.Context, lastSeen map[string]time.Time) error {
	return s.write(ctx, func(t *tx) error {
		for id, seen := range lastSeen {
			if err := t.run(`UPDATE sessions SET seen_at = $2 WHERE id = $1 AND seen_at < $2`, id, at(seen)); err != nil {
				return err
			}
		}
		return nil
	})
}

// EndSession implements [session.Store].
func (s *Store) EndSession(ctx context.Context, id string) error {
	return s.write(ctx, func(t *tx) error { return orMissing(t.endSession(id), nil) })
}

func (t *tx) endSession(id string) error {
	accountID, err := scanOne[string](t.row(`DELETE FROM sessions WHERE id = $1 RETURNING account_id`, id))
	if err == nil {
		t.touches(accountID)
	}
	return err
}

// EndSessionsBefore implements [session.Store].
func (s *Store) EndSessionsBefore(ctx context.Context, started, lastSeen time.Time) error {
	for {
		ids, err := all(ctx, s, scanOne[string], `SELECT id FROM sessions WHERE started_at <= $1 OR seen_at <= $2 LIMIT $3`,
			at(started), at(lastSeen), sweepBatch)
		if err != nil || len(ids) == 0 {
			return err
		}
		err = s.write(ctx, func(t *tx) error {
			for _, id := range ids {
				if err := orMissing(t.endSession(id), nil); err != nil {
					return err
				}
			}
			return nil
		})
		if err != nil {
			return err
		}
	}
}

// EndSessionsOf ends an account's sessions, and the logins that are under way.
func (s *Store) EndSessionsOf(ctx context.Context, accountID string, now time.Time) error {
	return s.write(ctx, func(t *tx) error { return t.endSessionsOf(accountID, now) })
}

func (t *tx) endSessionsOf(accountID string, now time.Time) error {
	t.touches(accountID)
	if err := t.run(`UPDATE accounts SET revoked_at = $2 WHERE id = $1`, accountID, at(now)); err != nil {
		return err
	}
	return t.deleteOwned(accountID, "one_time", "sessions")
}

// deleteOwned empties tables of an account's rows.
func (t *tx) deleteOwned(accountID string, tables ...string) error {
	for _, table := range tables {
		if err := t.run(`DELETE FROM `+table+` WHERE account_id = $1`, accountID); err != nil {
			return err
		}
	}
	return nil
}
