package store

import (
	"context"
	"time"

	"github.com/gatehouse-auth/gatehouse/internal/core/session"
)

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
