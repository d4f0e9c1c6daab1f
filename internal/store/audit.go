package store

import (
	"context"

	"github.com/gatehouse-auth/gatehouse/internal/core/audit"
)

// AddEvent implements [audit.Store]. A login becomes its account's last in the same commit.
func (s *Store) AddEvent(ctx context.Context, e audit.Event) error {
	return s.write(ctx, func(t *tx) error {
		err := t.run(`INSERT INTO audit (`+eventColumns+`) VALUES ($1, $2, $3, $4, $5, $6, $7, $8, $9, $10)`,
			at(e.Time), e.Kind, e.AccountID, e.Username, e.Backend, ip{&e.Address}, e.Application, e.Actor, e.Reason, e.Detail)
		if err != nil || e.Kind != audit.Login {
			return err
		}
		return t.run(markLogin, e.AccountID, at(e.Time))
	})
}

// AddSummary implements [audit.Store].
func (s *Store) AddSummary(ctx context.Context, e audit.Event, events int) error {
	_, err := s.exec(ctx, `INSERT INTO audit (at, kind, reason, detail, weight, account_id, username, backend, address, application, actor)
		VALUES ($1, $2, $3, $4, $5, '', '', '', '', '', '')`, at(e.Time), e.Kind, e.Reason, e.Detail, events)
	return err
}

const eventColumns = `at, kind, account_id, username, backend, address, application, actor, reason, detail`

func eventFields(e *audit.Event) []any {
	return []any{moment{&e.Time}, &e.Kind, &e.AccountID, &e.Username, &e.Backend, ip{&e.Address}, &e.Application, &e.Actor, &e.Reason, &e.Detail}
}

func scanEvent(row scanner) (e audit.Event, _ error) {
	err := row.Scan(eventFields(&e)...)
	return e, err
}

// LoginsOf returns an account's latest logins and refusals, the latest first.
func (s *Store) LoginsOf(ctx context.Context, accountID string, limit int) ([]audit.Event, error) {
	return all(ctx, s, scanEvent, `SELECT `+eventColumns+` FROM audit
		WHERE account_id = $1 AND account_id <> '' AND kind || '' IN ($2, $3) ORDER BY at + 0 DESC, id DESC LIMIT $4`,
		accountID, audit.Login, audit.LoginRefused, limit)
}
