package store

import (
	"context"
	"crypto/rand"
	"errors"
	"strings"
	"time"

	"github.com/gatehouse-auth/gatehouse/delegate"
	"github.com/gatehouse-auth/gatehouse/internal/auth/local"
	"github.com/gatehouse-auth/gatehouse/internal/core/account"
	"github.com/gatehouse-auth/gatehouse/internal/core/revocation"
)

const accountColumns = `a.id, a.result, a.disabled, a.login_at, a.failure_at, a.failure, a.browser_generation, a.rechecked_at,
	CASE WHEN a.password_changed_at > 0 THEN a.password_changed_at ELSE 0 END`

func accountFields(a *account.Account) []any {
	return []any{
		&a.ID, asJSON(&a.User), &a.Disabled, moment{&a.LastLogin}, moment{&a.LastFailure}, &a.FailureReason,
		&a.BrowserGeneration, moment{&a.Rechecked}, moment{&a.PasswordChanged},
	}
}

func scanAccount(row scanner) (account.Account, error) {
	var a account.Account
	err := row.Scan(accountFields(&a)...)
	return a, orMissing(err, account.ErrNotFound)
}

// AccountByName returns the account that holds a name.
func (s *Store) AccountByName(ctx context.Context, username string) (account.Account, error) {
	return scanAccount(s.row(ctx, `SELECT `+accountColumns+` FROM accounts a WHERE username = $1`, username))
}

// AccountByID returns an account.
func (s *Store) AccountByID(ctx context.Context, id string) (account.Account, error) {
	return scanAccount(s.row(ctx, `SELECT `+accountColumns+` FROM accounts a WHERE id = $1`, id))
}

// AccountByKey returns the account of a backend's user, given their id or name.
func (s *Store) AccountByKey(ctx context.Context, backend, id, username string) (account.Account, error) {
	return scanAccount(s.row(ctx, `SELECT `+accountColumns+` FROM accounts a
		WHERE backend = $1 AND backend_id = $2 OR username = $3 AND (backend = $1 OR $1 = '')
		ORDER BY backend_id = $2 DESC LIMIT 1`, backend, id, username))
}

// SaveAccount implements [account.Store].
func (s *Store) SaveAccount(ctx context.Context, user delegate.Result, checked time.Time) (saved account.Account, _ error) {
	// Most logins and re-checks change nothing, and then need no write.
	saved, err := scanAccount(s.row(ctx, `SELECT `+accountColumns+` FROM accounts a WHERE username = $1 AND result = $2`, user.Username, asJSON(&user)))
	if !errors.Is(err, account.ErrNotFound) {
		return saved, err
	}
	err = s.write(ctx, func(t *tx) (err error) {
		saved, err = t.saveAccount(user, checked)
		return err
	})
	return saved, err
}

func (t *tx) saveAccount(p delegate.Result, checked time.Time) (account.Account, error) {
	var taken bool
	err := t.row(`SELECT EXISTS (SELECT 1 FROM accounts WHERE username = $1 AND NOT (backend = $2 AND backend_id = $3))`,
		p.Username, p.Source, p.ID).Scan(&taken)
	if err != nil {
		return account.Account{}, err
	}
	if taken {
		return account.Account{}, account.ErrNameTaken
	}
	// A slow answer must not overwrite a newer one. But a stored time far in the future only
	// means that the clock was set back.
	err = t.run(`INSERT INTO accounts (id, backend, backend_id, username, result, checked_at, search_text, password_changed_at, browser_generation)
		VALUES ($1, $2, $3, $4, $5, $6, $8, $9, 1)
		ON CONFLICT (backend, backend_id) DO UPDATE SET username = $4, result = $5, checked_at = $6, search_text = $8
		WHERE accounts.checked_at <= $6 OR accounts.checked_at > $7`,
		rand.Text(), p.Source, p.ID, p.Username, asJSON(&p), at(checked), at(checked.Add(2*time.Minute)), account.SearchText(p.Properties), at(p.PasswordChanged))
	if err != nil {
		return account.Account{}, err
	}
	return scanAccount(t.row(`SELECT `+accountColumns+` FROM accounts a WHERE backend = $1 AND backend_id = $2`, p.Source, p.ID))
}

// ReleaseName implements [account.Store].
func (s *Store) ReleaseName(ctx context.Context, accountID string, now time.Time) error {
	return s.write(ctx, func(t *tx) error {
		if err := t.run(`UPDATE accounts SET username = NULL WHERE id = $1`, accountID); err != nil {
			return err
		}
		return t.revoke(accountID, revocation.Bar, now)
	})
}

// RefileAccount implements [account.Store].
func (s *Store) RefileAccount(ctx context.Context, accountID, backendID string) error {
	_, err := s.exec(ctx, `UPDATE accounts SET backend_id = $2 WHERE id = $1 AND NOT EXISTS (
		SELECT 1 FROM accounts other WHERE other.backend = accounts.backend AND other.backend_id = $2)`, accountID, backendID)
	return err
}

// MarkFailure implements login.Store.
func (s *Store) MarkFailure(ctx context.Context, accountID string, reason delegate.Reason, now time.Time) error {
	_, err := s.exec(ctx, `UPDATE accounts SET failure_at = $2, failure = $3 WHERE id = $1`, accountID, at(now), reason)
	return err
}

const markLogin = `UPDATE accounts SET login_at = $2 WHERE id = $1`

// MarkLogin implements login.Store.
func (s *Store) MarkLogin(ctx context.Context, accountID string, now time.Time) error {
	_, err := s.exec(ctx, markLogin, accountID, at(now))
	return err
}

// SetDisabled disables an account, which ends its sessions, or enables it.
func (s *Store) SetDisabled(ctx context.Context, accountID string, disabled bool, now time.Time) error {
	return s.write(ctx, func(t *tx) error {
		err := t.must(account.ErrNotFound, `UPDATE accounts SET disabled = $2 WHERE id = $1`, accountID, disabled)
		if err != nil || !disabled {
			return err
		}
		return t.revoke(accountID, revocation.Disable, now)
	})
}

// DeleteAccount removes an account with all that belongs to it, and its local user, if
// any.
func (s *Store) DeleteAccount(ctx context.Context, a account.Account, now time.Time) error {
	return s.write(ctx, func(t *tx) error {
		if a.User.Source == local.Name {
			if err := t.run(`DELETE FROM local_users WHERE id = $1`, a.User.ID); err != nil {
				return err
			}
		}
		if err := t.revoke(a.ID, revocation.Delete, now); err != nil {
			return err
		}
		return t.must(account.ErrNotFound, `DELETE FROM accounts WHERE id = $1`, a.ID)
	})
}

const selectSummary = `SELECT ` + accountColumns + `, a.username IS NULL, a.operator_at,
	EXISTS (SELECT 1 FROM local_users WHERE id = a.backend_id AND a.backend = '` + local.Name + `' AND administrator),
	(SELECT count(*) FROM factors WHERE account_id = a.id) FROM accounts a `

func scanSummary(row scanner) (s account.Listed, _ error) {
	err := row.Scan(append(accountFields(&s.Account), &s.Former, moment{&s.LastOperated}, &s.Administrator, &s.Factors)...)
	return s, orMissing(err, account.ErrNotFound)
}

// FindAccount returns the account that has an id, or else a name.
func (s *Store) FindAccount(ctx context.Context, id, username string) (account.Listed, error) {
	return scanSummary(s.row(ctx, selectSummary+`WHERE a.id = $1 OR a.username = $2 ORDER BY a.id = $1 DESC LIMIT 1`, id, username))
}

var likeEscaper = strings.NewReplacer(`!`, `!!`, `%`, `!%`, `_`, `!_`)

// SearchAccounts returns one page of accounts.
func (s *Store) SearchAccounts(ctx context.Context, search account.Search) ([]account.Listed, error) {
	var c conditions
	key := "username"
	switch search.State {
	case account.Former:
		key = "id"
		c.add(`username IS NULL`)
	case account.Disabled:
		c.add(`disabled`)
	}
	c.add(key+` > ?`, search.After)
	if search.Backend != "" {
		c.add(`backend || '' = ?`, search.Backend) // as an expression, so that the index that gives the order is used
	}
	for _, word := range search.Words {
		c.add(`search_text LIKE ? ESCAPE '!'`, "%"+likeEscaper.Replace(word)+"%")
	}
	// The inner query can be answered from an index alone.
	page := `SELECT ` + key + ` FROM accounts` + c.where() + ` ORDER BY ` + key + ` LIMIT ` + c.param(search.Limit)
	return allFiltered(ctx, s, scanSummary, selectSummary+`WHERE a.`+key+` IN (`+page+`) ORDER BY a.`+key, c.args...)
}

// CountAccounts returns how many accounts hold a name.
func (s *Store) CountAccounts(ctx context.Context) (int, error) {
	return scanOne[int](s.row(ctx, `SELECT (SELECT count(*) FROM accounts) - (SELECT count(*) FROM accounts WHERE username IS NULL)`))
}

// MarkOperator records that an account has opened the console.
func (s *Store) MarkOperator(ctx context.Context, accountID string, now time.Time) error {
	_, err := s.exec(ctx, `UPDATE accounts SET operator_at = $2 WHERE id = $1`, accountID, at(now))
	return err
}
