package store

import (
	"context"
	"maps"
	"slices"
	"strings"
	"time"

	"github.com/gatehouse-auth/gatehouse/delegate"
	"github.com/gatehouse-auth/gatehouse/internal/base/secret"
	"github.com/gatehouse-auth/gatehouse/internal/core/revocation"
	"github.com/gatehouse-auth/gatehouse/internal/core/session"
	"github.com/gatehouse-auth/gatehouse/internal/core/site"
)

const (
	// Tabs that open at once each get a cookie, and the browser keeps one.
	maxCookiesPerOrigin = 32

	maxUserAgentBytes = 256

	sessionColumns = `s.id, s.account_id, s.result, s.attempt, s.started_at, s.seen_at, s.checked_at, s.expires_at, s.user_agent,
		s.provider_login, s.provider_rules`

	// Disabling an account ends its sessions, so none needs to be checked for that.
	selectSession = `SELECT ` + sessionColumns + `, s.proof FROM sessions s `
)

// scanSession reads the session's columns, a proof, and any others.
func scanSession(row scanner, others ...any) (session.Session, error) {
	var s session.Session
	var accountID string
	var result delegate.Result
	err := row.Scan(append([]any{
		&s.ID, &accountID, asJSON(&result), asJSON(&s.Attempt), moment{&s.Started}, moment{&s.LastSeen},
		moment{&s.Checked}, moment{&s.Expires}, &s.UserAgent, &s.Vouch.Login, &s.Vouch.Rules, asJSON(&s.Proof),
	}, others...)...)
	s.Principal = delegate.Seal(accountID, result)
	return s, orMissing(err, session.ErrNone)
}

func (s *Store) sessions(ctx context.Context, condition string, args ...any) ([]session.Session, error) {
	return all(ctx, s, func(row scanner) (session.Session, error) { return scanSession(row) }, selectSession+condition, args...)
}

// SessionByCookie implements [session.Store].
func (s *Store) SessionByCookie(ctx context.Context, hash secret.Digest) (session.Session, site.Origin, error) {
	var origin site.Origin
	found, err := scanSession(s.row(ctx, `SELECT `+sessionColumns+`, c.proof, c.origin FROM session_cookies c
		JOIN sessions s ON s.id = c.session_id WHERE c.hash = $1`, hash[:]), &origin)
	return found, origin, err
}

// SessionByID implements [session.Store].
func (s *Store) SessionByID(ctx context.Context, id string) (session.Session, error) {
	return scanSession(s.row(ctx, selectSession+`WHERE id = $1`, id))
}

// SessionsOf returns an account's sessions, the latest first. Some may have expired.
func (s *Store) SessionsOf(ctx context.Context, accountID string) ([]session.Session, error) {
	return s.sessions(ctx, `WHERE account_id = $1 ORDER BY started_at DESC LIMIT 500`, accountID)
}

// CreateSession implements [session.Store].
func (s *Store) CreateSession(ctx context.Context, n *session.Session, parentID string, first *session.Cookie) error {
	return s.write(ctx, func(t *tx) error {
		if err := t.checkProviderLogin(n); err != nil {
			return err
		}
		err := t.must(session.ErrNone, `INSERT INTO sessions
			(id, account_id, result, attempt, proof, started_at, seen_at, checked_at, expires_at, user_agent, provider_login, provider_rules)
			SELECT $1, id, $3, $4, $5, $6, $6, $7, $8, $9, $11, $12 FROM accounts
			WHERE id = $2 AND NOT disabled AND username IS NOT NULL AND
				($10 = '' AND revoked_at <= $7 OR EXISTS (SELECT 1 FROM sessions WHERE id = $10))`,
			n.ID, n.Principal.Subject(), asJSON(new(n.Principal.Result())), asJSON(&n.Attempt), asJSON(&n.Proof),
			at(n.Started), at(n.Checked), at(n.Expires), userAgentText(n.UserAgent), parentID, n.Vouch.Login, n.Vouch.Rules)
		if err == nil && parentID != "" {
			err = t.run(`INSERT INTO session_places (session_id, application) SELECT CAST($1 AS TEXT), application FROM session_places
				WHERE session_id = (SELECT id FROM sessions WHERE id = $2 AND checked_at = $3)`, n.ID, parentID, at(n.Checked))
		}
		if err != nil || first == nil {
			return err
		}
		return t.insertCookie(*first)
	})
}

func userAgentText(userAgent string) string {
	return strings.ToValidUTF8(userAgent[:min(len(userAgent), maxUserAgentBytes)], "")
}

// ExtendSession implements [session.Store].
func (s *Store) ExtendSession(ctx context.Context, id string, expires time.Time) error {
	return s.write(ctx, func(t *tx) error {
		accountID, err := scanOne[string](t.row(`UPDATE sessions SET expires_at = $2
			WHERE id = $1 AND expires_at <> 0 AND CAST($2 AS BIGINT) <> 0 RETURNING account_id`, id, at(expires)))
		t.touches(accountID)
		return orMissing(err, session.ErrNone)
	})
}

// HasVisited implements [admission.Store].
func (s *Store) HasVisited(ctx context.Context, sessionID, application string) (bool, error) {
	return scanOne[bool](s.row(ctx, `SELECT EXISTS (SELECT 1 FROM session_places WHERE session_id = $1 AND application = $2)`,
		sessionID, application))
}

// MarkVisited implements [admission.Store].
func (s *Store) MarkVisited(ctx context.Context, n *session.Session, application string) error {
	_, err := s.exec(ctx, `INSERT INTO session_places (session_id, application) SELECT id, $2 FROM sessions WHERE id = $1 AND checked_at = $3
		ON CONFLICT DO NOTHING`, n.ID, application, at(n.Checked))
	return err
}

func (t *tx) insertCookie(c session.Cookie) error {
	return t.run(`INSERT INTO session_cookies (hash, session_id, origin, proof, issued_at) VALUES ($1, $2, $3, $4, $5)`,
		c.Hash[:], c.SessionID, c.Origin, asJSON(&c.Proof), at(c.Issued))
}

// AddCookie implements [session.Store].
func (s *Store) AddCookie(ctx context.Context, c session.Cookie, replaces secret.Digest) error {
	return s.write(ctx, func(t *tx) error {
		accountID, err := scanOne[string](t.row(`UPDATE sessions SET seen_at = $2, proof = $3 WHERE id = $1 RETURNING account_id`,
			c.SessionID, at(c.Issued), asJSON(&c.Proof)))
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
	for ids := range slices.Chunk(slices.Sorted(maps.Keys(lastSeen)), sweepBatch) {
		err := s.write(ctx, func(t *tx) error {
			for _, id := range ids {
				if err := t.run(`UPDATE sessions SET seen_at = $2 WHERE id = $1 AND seen_at < $2`, id, at(lastSeen[id])); err != nil {
					return err
				}
			}
			return nil
		})
		if err != nil {
			return err
		}
	}
	return nil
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

// EndExpiredSessions implements [session.Store].
func (s *Store) EndExpiredSessions(ctx context.Context, now, started, lastSeen time.Time) error {
	for {
		ids, err := all(ctx, s, scanOne[string], `SELECT id FROM sessions
			WHERE expires_at = 0 AND (started_at <= $1 OR seen_at <= $2) OR expires_at BETWEEN 1 AND $3 LIMIT $4`,
			at(started), at(lastSeen), at(now), sweepBatch)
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

// SearchSessions returns one page of sessions. Some may have been idle too long.
func (s *Store) SearchSessions(ctx context.Context, search session.Search) ([]session.Listed, error) {
	var c conditions
	// Adding 0 keeps the planner on the index that gives the order.
	c.add(`s.expires_at + 0 = 0 AND s.started_at + 0 > ? AND ? OR s.expires_at + 0 > ? AND ?`,
		at(search.StartedAfter), !search.Detached, at(search.Now), !search.Browsers)
	if search.AccountID != "" {
		c.add(`s.account_id = ?`, search.AccountID)
	}
	if search.BeforeID != "" {
		c.add(`(s.started_at, s.id) < (?, ?)`, at(search.BeforeStart), search.BeforeID)
	}
	query := `SELECT ` + sessionColumns + `, s.proof, coalesce(t.name, ''), coalesce(t.used_at, 0),
			coalesce((SELECT min(client_id) FROM grants WHERE account_id = s.account_id AND held_session = s.id), '')
		FROM sessions s LEFT JOIN personal_tokens t ON t.session_id = s.id` + c.where() +
		` ORDER BY s.started_at DESC, s.id DESC LIMIT ` + c.param(search.Limit)
	return allFiltered(ctx, s, func(row scanner) (l session.Listed, err error) {
		l.Session, err = scanSession(row, &l.TokenName, moment{&l.TokenUsed}, &l.ClientID)
		return l, err
	}, query, c.args...)
}

// CountSessions returns how many browsers' sessions started, and were seen, after two times.
func (s *Store) CountSessions(ctx context.Context, started, seen time.Time) (int, error) {
	return scanOne[int](s.row(ctx, `SELECT count(*) FROM sessions WHERE expires_at = 0 AND started_at > $1 AND seen_at > $2`, at(started), at(seen)))
}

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
