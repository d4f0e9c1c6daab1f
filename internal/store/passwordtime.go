package store

import (
	"context"
	"errors"
	"slices"
	"strconv"
	"time"

	"github.com/gatehouse-auth/gatehouse/delegate"
	"github.com/gatehouse-auth/gatehouse/internal/core/revocation"
)

const (
	// neverAsked is the password time of an account from the first release.
	neverAsked = -1

	// clockSlack is how far a directory's clock may be behind ours.
	clockSlack = 10 * time.Minute
)

// NoteUpgrade keeps the time at which accounts of the first release were first served.
// A password that is changed after it counts, however late its backend is asked.
func (s *Store) NoteUpgrade(ctx context.Context, now time.Time) error {
	due, err := scanOne[bool](s.row(ctx, `SELECT NOT EXISTS (`+selectSetting+`)
		AND EXISTS (SELECT 1 FROM accounts WHERE password_changed_at = $2)`, upgradedAt, neverAsked))
	if due {
		_, err = s.exec(ctx, insertSetting, upgradedAt, strconv.FormatInt(now.UnixMilli(), 10))
	}
	return err
}

// PasswordChanged implements login.Store.
func (s *Store) PasswordChanged(ctx context.Context, accountID, spared string, changed, now time.Time) error {
	return s.write(ctx, func(t *tx) error {
		return errors.Join(t.raisePasswordTime(accountID, changed), revoking{t, accountID, now, spared}.end(revocation.PasswordChange.Ended()))
	})
}

// NotePasswordTime implements [account.Store].
func (s *Store) NotePasswordTime(ctx context.Context, accountID string, changed, now time.Time) (revoked bool, _ error) {
	// Usually nothing has changed, and no write is needed.
	news, err := scanOne[bool](s.row(ctx, `SELECT password_changed_at < $2 FROM accounts WHERE id = $1`, accountID, at(changed)))
	if !news {
		return false, orMissing(err, nil)
	}
	err = s.write(ctx, func(t *tx) (err error) {
		revoked, err = t.notePasswordTime(accountID, changed, now)
		return err
	})
	return revoked && err == nil, err
}

// raisePasswordTime never goes back, since a replica may be behind.
func (t *tx) raisePasswordTime(accountID string, changed time.Time) error {
	return t.run(`UPDATE accounts SET password_changed_at = $2 WHERE id = $1 AND password_changed_at < $2`, accountID, at(changed))
}

func (t *tx) notePasswordTime(accountID string, changed, now time.Time) (revoked bool, _ error) {
	var known, loggedIn, rechecked int64
	err := t.row(`SELECT password_changed_at, login_at, rechecked_at FROM accounts WHERE id = $1`, accountID).Scan(&known, &loggedIn, &rechecked)
	if err != nil {
		return false, orMissing(err, nil)
	}
	if err := t.raisePasswordTime(accountID, changed); err != nil {
		return false, err
	}
	upgraded, err := scanOne[int64](t.row(`SELECT CAST(value AS BIGINT) FROM settings WHERE name = $1`, upgradedAt))
	err = orMissing(err, nil)
	if err != nil {
		return false, err
	}
	switch {
	case changed.IsZero() || changed.UnixMilli() <= known:
		return false, nil
	case known <= 0 && changed.UnixMilli() <= upgraded, known == neverAsked && upgraded == 0:
		return false, nil // the upgrade logs nobody out
	case known == 0 && changed.Add(clockSlack).UnixMilli() < max(loggedIn, rechecked):
		return false, nil // an old change, which we have only now been allowed to read
	}
	ended := revocation.PasswordChange.Ended()
	// The login that reports the change has just stored the hash of the new password.
	var hashed delegate.Properties
	err = t.row(`SELECT o.properties FROM outage_passwords o JOIN accounts a ON a.backend = o.backend AND a.backend_id = o.backend_id
		WHERE a.id = $1`, accountID).Scan(asJSON(&hashed))
	err = orMissing(err, nil)
	if err != nil {
		return false, err
	}
	if hashed.PasswordChanged.UnixMilli() >= changed.UnixMilli() {
		ended = slices.DeleteFunc(ended, func(c revocation.Credential) bool { return c == revocation.OutageHash })
	}
	return true, revoking{t, accountID, now, ""}.end(ended)
}
