package store

import (
	"context"
	"errors"
	"time"

	"github.com/gatehouse-auth/gatehouse/internal/auth/enrolment"
	"github.com/gatehouse-auth/gatehouse/internal/core/onetime"
	"github.com/gatehouse-auth/gatehouse/internal/core/revocation"
)

// revoking is one event in one account.
type revoking struct {
	*tx
	accountID string
	now       time.Time

	// spared is a session that goes on, if any.
	spared string
}

const (
	personalTokenSessions = `SELECT session_id FROM personal_tokens WHERE session_id = sessions.id`
	offlineGrantSessions  = `SELECT held_session FROM grants WHERE account_id = $1`
)

// enders end all that an account has of one credential.
var enders = map[revocation.Credential]func(revoking) error{
	revocation.SessionCookie: func(r revoking) error {
		// A login that began before revoked_at cannot open a session.
		return errors.Join(r.run(`UPDATE accounts SET revoked_at = $2 WHERE id = $1`, r.accountID, at(r.now)), r.endSessions(`expires_at = 0`))
	},
	revocation.SessionGrant:  func(r revoking) error { return r.endSessions(`expires_at = 0`) },
	revocation.OfflineGrant:  func(r revoking) error { return r.endSessions(`id IN (` + offlineGrantSessions + `)`) },
	revocation.PersonalToken: func(r revoking) error { return r.endSessions(`EXISTS (` + personalTokenSessions + `)`) },
	revocation.Remembered: func(r revoking) error {
		return r.endSessions(`expires_at <> 0 AND id NOT IN (` + offlineGrantSessions + `) AND NOT EXISTS (` + personalTokenSessions + `)`)
	},
	revocation.UnfinishedLogin: func(r revoking) error { return r.endOneTime(onetime.Login) },
	revocation.Ticket:          func(r revoking) error { return r.endOneTime(onetime.Ticket) },
	revocation.TrustedBrowser:  func(r revoking) error { return r.deleteOwned(r.accountID, "trusted_browsers") },
	revocation.KnownBrowser: func(r revoking) error {
		return r.run(`UPDATE accounts SET browser_generation = browser_generation + 1 WHERE id = $1`, r.accountID)
	},
	revocation.EnrolmentLink: func(r revoking) error {
		username, err := scanOne[string](r.row(`SELECT coalesce(username, '') FROM accounts WHERE id = $1`, r.accountID))
		if err != nil {
			return orMissing(err, nil)
		}
		return r.endLinks(enrolment.User{Username: username, AccountID: r.accountID}, r.now)
	},
	revocation.OutageHash: func(r revoking) error {
		return r.run(`DELETE FROM outage_passwords WHERE (backend, backend_id) IN (SELECT backend, backend_id FROM accounts WHERE id = $1)`, r.accountID)
	},
	revocation.Factors: func(r revoking) error {
		return errors.Join(r.deleteOwned(r.accountID, "factors", "recovery_codes"), r.run(`UPDATE accounts SET codes_owed = FALSE WHERE id = $1`, r.accountID))
	},
}

func (r revoking) endSessions(where string) error {
	return r.run(`DELETE FROM sessions WHERE account_id = $1 AND id <> $2 AND `+where, r.accountID, r.spared)
}

func (r revoking) endOneTime(kind onetime.Purpose) error {
	return r.run(`DELETE FROM one_time WHERE account_id = $1 AND kind = $2`, r.accountID, kind)
}

func (r revoking) end(credentials []revocation.Credential) error {
	r.touches(r.accountID)
	for _, credential := range credentials {
		if err := enders[credential](r); err != nil {
			return err
		}
	}
	return nil
}

// revoke is the only way in which an event ends an account's credentials.
func (t *tx) revoke(accountID string, event revocation.Event, now time.Time) error {
	return revoking{t, accountID, now, ""}.end(event.Ended())
}

// Revoke ends the credentials that [revocation.Table] names for an event, except the
// spared session, if any.
func (s *Store) Revoke(ctx context.Context, accountID string, event revocation.Event, spared string, now time.Time) error {
	return s.write(ctx, func(t *tx) error { return revoking{t, accountID, now, spared}.end(event.Ended()) })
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
