package store

import (
	"context"
	"errors"
	"time"

	"github.com/gatehouse-auth/gatehouse/delegate"
	"github.com/gatehouse-auth/gatehouse/internal/auth/local"
	"github.com/gatehouse-auth/gatehouse/internal/core/account"
	"github.com/gatehouse-auth/gatehouse/internal/core/revocation"
)

const selectLocalUser = `SELECT properties, password_hash, administrator FROM local_users `

func scanLocalUser(row scanner) (local.User, error) {
	var u local.User
	err := row.Scan(asJSON(&u.Properties), &u.PasswordHash, &u.Administrator)
	return u, orMissing(err, local.ErrNotFound)
}

// LocalUserByName implements [local.Store].
func (s *Store) LocalUserByName(ctx context.Context, username string) (local.User, error) {
	return scanLocalUser(s.row(ctx, selectLocalUser+`WHERE username = $1`, username))
}

// LocalUserByID implements [local.Store].
func (s *Store) LocalUserByID(ctx context.Context, id string) (local.User, error) {
	return scanLocalUser(s.row(ctx, selectLocalUser+`WHERE id = $1`, id))
}

// AddLocalUser adds a user and their account, or returns [account.ErrNameTaken].
// With onlyFirst it returns [local.ErrSetUp] if there has been an administrator.
func (s *Store) AddLocalUser(ctx context.Context, u local.User, owner delegate.Result, onlyFirst bool, now time.Time) (added account.Account, _ error) {
	err := s.write(ctx, func(t *tx) error {
		if u.Administrator {
			first, err := t.exec(insertSetting, hadAdministrator, "true")
			if err != nil {
				return err
			}
			if onlyFirst && !first {
				return local.ErrSetUp
			}
		}
		err := t.must(account.ErrNameTaken, `INSERT INTO local_users (id, username, properties, password_hash, administrator)
			VALUES ($1, $2, $3, $4, $5) ON CONFLICT DO NOTHING`, u.ID, u.Username, asJSON(&u.Properties), u.PasswordHash, u.Administrator)
		if err == nil {
			added, err = t.saveAccount(owner, now)
		}
		return err
	})
	return added, err
}

// UpdateLocalUser replaces a local user's details, there and in their account.
func (s *Store) UpdateLocalUser(ctx context.Context, u local.User, a account.Account) error {
	return s.write(ctx, func(t *tx) error {
		if u.Administrator {
			if err := t.run(insertSetting, hadAdministrator, "true"); err != nil {
				return err
			}
		}
		err := t.must(account.ErrNotFound, `UPDATE local_users SET properties = $2, administrator = $3 WHERE id = $1`, u.ID, asJSON(&u.Properties), u.Administrator)
		if err != nil {
			return err
		}
		return t.run(`UPDATE accounts SET result = $2, search_text = $3 WHERE id = $1`, a.ID, asJSON(&a.User), account.SearchText(a.User.Properties))
	})
}

// SetLocalPassword replaces a local user's password and ends their sessions.
func (s *Store) SetLocalPassword(ctx context.Context, a account.Account, hash string, now time.Time) error {
	return s.write(ctx, func(t *tx) error {
		if err := t.must(local.ErrNotFound, `UPDATE local_users SET password_hash = $2 WHERE id = $1`, a.User.ID, hash); err != nil {
			return err
		}
		return errors.Join(t.raisePasswordTime(a.ID, now), t.revoke(a.ID, revocation.PasswordChange, now))
	})
}

// ChangeLocalPassword implements [local.Store].
func (s *Store) ChangeLocalPassword(ctx context.Context, id, oldHash, newHash string) error {
	return s.write(ctx, func(t *tx) error {
		return t.must(local.ErrNotFound, `UPDATE local_users SET password_hash = $3 WHERE id = $1 AND password_hash = $2`, id, oldHash, newHash)
	})
}
