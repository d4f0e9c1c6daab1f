package store

import (
	"context"
	"slices"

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

// indexedFilter is a condition that one index of the audit table answers in order of time.
// It repeats the index's own condition, without which SQLite would not use it.
type indexedFilter struct{ column, condition, value string }

// SearchEvents returns one page of events.
//
// The query planner may pick the wrong index, or sort all matching rows. So only the most
// selective filter uses an index, with one query for each of its values. The other filters
// are written as expressions, which no index answers.
func (s *Store) SearchEvents(ctx context.Context, search audit.Search) ([]audit.Entry, error) {
	var leads []indexedFilter
	for _, id := range search.AccountIDs {
		leads = append(leads, indexedFilter{"account_id", `account_id = ? AND account_id <> ''`, id})
	}
	for _, name := range search.TypedNames {
		leads = append(leads, indexedFilter{"username", `lower(username) = lower(?) AND account_id = ''`, name})
	}
	for _, f := range eventFilters(search) {
		if len(leads) > 0 {
			break
		}
		for _, value := range f.values {
			leads = append(leads, indexedFilter{f.column, f.column + ` = ? AND ` + f.column + ` <> ''`, value})
		}
	}
	if len(leads) == 0 {
		leads = []indexedFilter{{}}
	}
	var entries []audit.Entry
	for _, l := range leads {
		found, err := s.eventsLedBy(ctx, l, search)
		if err != nil {
			return nil, err
		}
		entries = append(entries, found...)
	}
	slices.SortFunc(entries, func(a, b audit.Entry) int { return b.Position.Compare(a.Position) })
	entries = slices.CompactFunc(entries, func(a, b audit.Entry) bool { return a.Position == b.Position })
	return entries[:min(len(entries), search.Limit)], nil
}

type eventFilter struct {
	column string
	values []string
}

// eventFilters returns the filters, those that leave the fewest events first.
func eventFilters(search audit.Search) []eventFilter {
	filters := []eventFilter{{"actor", search.Actors}, {"address", search.Addresses}, {"reason", search.Reasons}, {"kind", search.Kinds}, {"application", search.Applications}}
	if slices.Contains(search.Kinds, string(audit.Login)) {
		filters[3], filters[4] = filters[4], filters[3]
	}
	return filters
}

func (s *Store) eventsLedBy(ctx context.Context, l indexedFilter, search audit.Search) ([]audit.Entry, error) {
	var c conditions
	when := "at"
	if l.condition != "" {
		when = "at + 0" // as the filters' indexes have it
		c.add(l.condition, l.value)
	}
	c.add(when+` >= ?`, at(search.Since))
	if before := search.Before; before != (audit.Position{}) {
		c.add(when+` <= ? AND (at - 0 < ? OR id + 0 < ?)`, before.Milli, before.Milli, before.ID)
	}
	for _, f := range eventFilters(search) {
		if f.column != l.column {
			c.addOneOf(f.column+` || ''`, f.values)
		}
	}
	query := `SELECT ` + eventColumns + `, at, id FROM audit` + c.where() + ` ORDER BY ` + when + ` DESC, id DESC LIMIT ` + c.param(search.Limit)
	return allFiltered(ctx, s, func(row scanner) (e audit.Entry, _ error) {
		err := row.Scan(append(eventFields(&e.Event), &e.Position.Milli, &e.Position.ID)...)
		return e, err
	}, query, c.args...)
}

// DeletedAccounts returns the ids of the latest accounts that were deleted under a name.
func (s *Store) DeletedAccounts(ctx context.Context, username string) ([]string, error) {
	return all(ctx, s, scanOne[string], `SELECT account_id FROM audit WHERE kind = $1 AND username = $2 ORDER BY at + 0 DESC LIMIT 10`, audit.UserDeleted, username)
}

// CountLogins fills in a tally. It reads no more than that period's part of an index.
func (s *Store) CountLogins(ctx context.Context, t *audit.Tally) error {
	const sum = `(SELECT coalesce(sum(weight), 0) FROM audit WHERE at + 0 >= $1 AND at + 0 < $2 AND kind = `
	return s.row(ctx, `SELECT `+sum+`$3), `+sum+`$4), `+sum+`$5)`, at(t.From), at(t.Until), audit.Login, audit.LoginRefused, audit.LoginUnavailable).
		Scan(&t.Logins, &t.Refused, &t.Unavailable)
}
