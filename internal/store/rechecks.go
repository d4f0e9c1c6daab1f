package store

import (
	"context"
	"errors"
	"time"

	"github.com/gatehouse-auth/gatehouse/internal/core/account"
	"github.com/gatehouse-auth/gatehouse/internal/core/session"
)

// maxDue bounds the accounts of one round. The rest wait for the next.
const maxDue = 10000

// SessionsToCheck implements [session.CheckerStore].
func (s *Store) SessionsToCheck(ctx context.Context, checked, now time.Time) ([]session.Session, error) {
	const live = `(expires_at = 0 OR expires_at > $2)`
	return s.sessions(ctx, `WHERE `+live+` AND account_id IN (SELECT account_id FROM sessions WHERE `+live+` AND checked_at <= $1
		ORDER BY checked_at DESC LIMIT $3) ORDER BY checked_at DESC`, at(checked), at(now), maxDue)
}

// HoldersToCheck implements [session.CheckerStore].
func (s *Store) HoldersToCheck(ctx context.Context, checked, now time.Time) ([]account.Account, error) {
	return all(ctx, s, scanAccount, `SELECT `+accountColumns+` FROM accounts a WHERE id IN (
			SELECT account_id FROM trusted_browsers WHERE expires_at > $2
			UNION SELECT account_id FROM one_time WHERE expires_at > $2
			UNION SELECT account_id FROM enrolment_links WHERE expires_at > $2 AND hash IS NOT NULL
			UNION SELECT n.id FROM enrolment_links l JOIN accounts n ON n.username = l.username WHERE l.expires_at > $2 AND l.hash IS NOT NULL)
		AND rechecked_at <= $1 AND checked_at <= $1 AND NOT disabled
		AND NOT EXISTS (SELECT 1 FROM sessions WHERE account_id = a.id AND (expires_at = 0 OR expires_at > $2))
		ORDER BY rechecked_at DESC LIMIT $3`, at(checked), at(now), maxDue)
}

// ConfirmAccount implements [session.CheckerStore].
func (s *Store) ConfirmAccount(ctx context.Context, accountID string, renewed []session.Session, now time.Time) error {
	return s.write(ctx, func(t *tx) error {
		for i := range renewed {
			if err := t.renewSession(&renewed[i]); err != nil {
				return err
			}
		}
		return t.run(`UPDATE accounts SET rechecked_at = $2 WHERE id = $1`, accountID, at(now))
	})
}

// RenewSession implements login.Store.
func (s *Store) RenewSession(ctx context.Context, n *session.Session) error {
	return s.write(ctx, func(t *tx) error {
		if n.Vouch.Login != "" {
			// The session follows the newer login. With no rules, its next use applies that login's claims.
			err := errors.Join(t.checkProviderLogin(n), t.run(`UPDATE sessions SET provider_login = $2, provider_rules = '' WHERE id = $1`, n.ID, n.Vouch.Login))
			if err != nil {
				return err
			}
		}
		return t.renewSession(n)
	})
}

func (t *tx) renewSession(n *session.Session) error {
	t.touches(n.Principal.Subject())
	result := asJSON(new(n.Principal.Result()))
	return errors.Join(
		// The after_identity hook must run again if the user has changed.
		t.run(`DELETE FROM session_places WHERE session_id = (SELECT id FROM sessions WHERE id = $1 AND result <> $2)`, n.ID, result),
		t.run(`UPDATE sessions SET result = $2, attempt = $3, checked_at = $4, provider_rules = $6
			WHERE id = $1 AND checked_at <= $4 AND provider_login = $5`,
			n.ID, result, asJSON(&n.Attempt), at(n.Checked), n.Vouch.Login, n.Vouch.Rules),
	)
}
