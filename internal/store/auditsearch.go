package store

import (
	"context"
	"slices"

	"github.com/gatehouse-auth/gatehouse/internal/core/audit"
)

// lead is a condition that one index of the audit table answers in order of time.
// It repeats the index's own condition, without which SQLite would not use it.
type lead struct{ column, condition, value string }

// SearchEvents returns one page of events.
//
// A planner left to itself may take the wrong index, or sort all that matches. So
// the most telling filter leads, with one query for each of its values, and the
// others are written as expressions, which no index answers.
func (s *Store) SearchEvents(ctx context.Context, search audit.Search) ([]audit.Entry, error) {
	var leads []lead
	for _, id := range search.AccountIDs {
		leads = append(leads, lead{"account_id", `account_id = ? AND account_id <> ''`, id})
	}
	for _, name := range search.TypedNames {
		leads = append(leads, lead{"username", `lower(username) = lower(?) AND account_id = ''`, name})
	}
	for _, f := range eventFilters(search) {
		if len(leads) > 0 {
			break
		}
		for _, value := range f.values {
			leads = append(leads, lead{f.column, f.column + ` = ? AND ` + f.column + ` <> ''`, value})
		}
	}
	if len(leads) == 0 {
		leads = []lead{{}}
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

func (s *Store) eventsLedBy(ctx context.Context, l lead, search audit.Search) ([]audit.Entry, error) {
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
