package store

import (
	"context"
	"time"

	"github.com/gatehouse-auth/gatehouse/oauth"
)

// AddLogout implements [oauth.LogoutStore].
func (is Issuer) AddLogout(ctx context.Context, l oauth.LogoutRecord) error {
	_, err := is.s.exec(ctx, `INSERT INTO logouts (session_id, client_id, subject, live_session)
		VALUES ($1, $2, $3, (SELECT id FROM sessions WHERE id = $1)) ON CONFLICT DO NOTHING`, l.SessionID, l.ClientID, l.Subject)
	return err
}

// ScheduleLogouts implements [oauth.LogoutStore].
func (is Issuer) ScheduleLogouts(ctx context.Context, sessionID string, due time.Time) error {
	_, err := is.s.exec(ctx, `UPDATE logouts SET due_at = $2 WHERE session_id = $1 AND due_at IS NULL`, sessionID, at(due))
	return err
}

// ScheduleEndedSessions makes the logouts due whose session is gone, however it
// ended. As a rule there are none, and it only reads.
func (is Issuer) ScheduleEndedSessions(ctx context.Context, due time.Time) error {
	const ended = `WHERE live_session IS NULL AND due_at IS NULL`
	found, err := scanOne[bool](is.s.row(ctx, `SELECT EXISTS (SELECT 1 FROM logouts `+ended+`)`))
	if found {
		_, err = is.s.exec(ctx, `UPDATE logouts SET due_at = $1 `+ended, at(due))
	}
	return err
}

// ClaimLogouts implements [oauth.LogoutStore].
func (is Issuer) ClaimLogouts(ctx context.Context, sessionID string, now, until time.Time, limit int) (claimed []oauth.LogoutRecord, _ error) {
	const due = `SELECT session_id, client_id FROM logouts WHERE due_at <= $1 AND ($2 = '' OR session_id = $2) LIMIT $3`
	if found, err := scanOne[bool](is.s.row(ctx, `SELECT EXISTS (`+due+`)`, at(now), sessionID, limit)); !found {
		return nil, err
	}
	err := is.s.write(ctx, func(t *tx) (err error) {
		claimed, err = returned(t, func(row scanner) (l oauth.LogoutRecord, _ error) {
			err := row.Scan(&l.SessionID, &l.ClientID, &l.Subject, &l.Attempts)
			return l, err
		}, `UPDATE logouts SET attempts = attempts + 1, due_at = $4 WHERE due_at <= $1 AND (session_id, client_id) IN (`+due+`)
			RETURNING session_id, client_id, subject, attempts`, at(now), sessionID, limit, at(until))
		return err
	})
	return claimed, err
}

// PostponeLogout implements [oauth.LogoutStore].
func (is Issuer) PostponeLogout(ctx context.Context, l oauth.LogoutRecord, until time.Time) error {
	_, err := is.s.exec(ctx, `UPDATE logouts SET due_at = $3 WHERE session_id = $1 AND client_id = $2`, l.SessionID, l.ClientID, at(until))
	return err
}

// DeleteLogout implements [oauth.LogoutStore].
func (is Issuer) DeleteLogout(ctx context.Context, l oauth.LogoutRecord) error {
	_, err := is.s.exec(ctx, `DELETE FROM logouts WHERE session_id = $1 AND client_id = $2`, l.SessionID, l.ClientID)
	return err
}
