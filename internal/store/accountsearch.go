package store

import (
	"context"
	"strings"
	"time"

	"github.com/gatehouse-auth/gatehouse/internal/auth/local"
	"github.com/gatehouse-auth/gatehouse/internal/core/account"
)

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
