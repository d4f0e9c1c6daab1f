package admin

import (
	"context"
	"errors"
	"net/netip"
	"slices"
	"strconv"
	"strings"
	"time"

	"github.com/gatehouse-auth/gatehouse/delegate"
	"github.com/gatehouse-auth/gatehouse/internal/core/account"
	"github.com/gatehouse-auth/gatehouse/internal/core/audit"
)

// Event is an entry of the audit trail.
type Event struct {
	Time        time.Time       `json:"time"`
	Kind        audit.Kind      `json:"event"`
	Username    string          `json:"user,omitempty"`
	AccountID   string          `json:"account_id,omitempty"`
	Backend     string          `json:"backend,omitempty"`
	Address     netip.Addr      `json:"address,omitzero"`
	Application string          `json:"application,omitempty"`
	Actor       string          `json:"actor,omitempty"`
	Reason      delegate.Reason `json:"reason,omitempty"`
	Detail      string          `json:"detail,omitempty"`
}

// EventQuery picks events. Each field that is set narrows it.
type EventQuery struct {
	// User is a name or an account's id. A name also finds the accounts that were
	// deleted under it, and the attempts that belong to no account.
	User string `json:"user,omitempty"`

	// Application is an origin, its host, or a client's id.
	Application string `json:"application,omitempty"`

	Address string `json:"address,omitempty"`
	Kind    string `json:"event,omitempty"`
	Reason  string `json:"reason,omitempty"`
	Actor   string `json:"actor,omitempty"`

	// These are times as [ParseTime] reads them. Until is not included.
	Since string `json:"since,omitempty"`
	Until string `json:"until,omitempty"`

	Paging
}

// Events lists events, the latest first.
func (ac *Actions) Events(ctx context.Context, query EventQuery) (Page[Event], error) {
	search, err := ac.eventSearch(ctx, query)
	if err != nil {
		return Page[Event]{}, err
	}
	return ac.searchEvents(ctx, search)
}

func (ac *Actions) searchEvents(ctx context.Context, search audit.Search) (Page[Event], error) {
	size := search.Limit
	search.Limit++
	entries, err := ac.Store.SearchEvents(ctx, search)
	return pageOf(entries, size, eventOf, func(e audit.Entry) string {
		return timedPlace(e.Position.Milli, strconv.FormatInt(e.Position.ID, 10))
	}), err
}

func eventOf(e audit.Entry) Event {
	return Event{e.Time.UTC(), e.Kind, e.Username, e.AccountID, e.Backend, e.Address, e.Application, e.Actor, e.Reason, e.Detail}
}

func (ac *Actions) eventSearch(ctx context.Context, q EventQuery) (search audit.Search, err error) {
	for _, text := range []*string{&q.User, &q.Application, &q.Address, &q.Kind, &q.Reason, &q.Actor} {
		*text = strings.TrimSpace(*text)
	}
	search.Limit, err = q.size(q.User, q.Application, q.Address, q.Kind, q.Reason, q.Actor, q.Since, q.Until)
	if err != nil {
		return search, err
	}
	search.Since, search.Before, err = q.span(ac.Now())
	if err != nil {
		return search, err
	}
	if q.Kind != "" {
		search.Kinds = []string{strings.ToLower(q.Kind)}
		if !slices.Contains(audit.Kinds(), audit.Kind(search.Kinds[0])) {
			return search, invalid("There is no event %q. The events are: %s.", q.Kind, joined(audit.Kinds()))
		}
	}
	if q.Reason != "" {
		search.Reasons = []string{strings.ToLower(q.Reason)}
		if !delegate.Reason(search.Reasons[0]).Known() {
			return search, invalid("There is no reason %q. The reasons are: %s.", q.Reason, joined(Reasons()))
		}
	}
	if q.Address != "" {
		address, err := netip.ParseAddr(strings.Trim(q.Address, "[]"))
		if err != nil {
			return search, invalid("%q is not an IP address. Write one such as 192.0.2.7.", q.Address)
		}
		search.Addresses = []string{address.Unmap().String()}
	}
	if q.Actor != "" {
		search.Actors = []string{q.Actor, consoleActor + delegate.NormalizeName(q.Actor)}
	}
	if name := strings.TrimSuffix(strings.TrimPrefix(q.Application, audit.ClientPrefix), "/"); q.Application != "" {
		lower := strings.ToLower(name)
		search.Applications = slices.Compact([]string{lower, audit.ClientPrefix + name, "https://" + lower, "http://" + lower})
	}
	if q.User != "" {
		search.TypedNames = ac.spellings(q.User)
		search.AccountIDs, err = ac.accountsCalled(ctx, q.User)
	}
	return search, err
}

// spellings returns the forms in which the audit trail may hold a typed name. SQLite
// ignores letter case only in ASCII.
func (ac *Actions) spellings(name string) []string {
	tag := ac.Auth.FirstFactor.Audit.NameTag(name)
	if !isPlainText(name) {
		name = "\uFFFD"
	}
	return slices.Compact([]string{name, delegate.NormalizeName(name), tag})
}

func (ac *Actions) accountsCalled(ctx context.Context, user string) ([]string, error) {
	ids, err := ac.Store.DeletedAccounts(ctx, ac.accountName(user))
	if err != nil {
		return nil, err
	}
	a, err := ac.find(ctx, user)
	if errors.Is(err, account.ErrNotFound) {
		return append(ids, user), nil // it may be the id of a deleted account
	}
	return append(ids, a.ID), err
}

// span returns a query's start, which is included, and its end, which is not.
func (q EventQuery) span(now time.Time) (since time.Time, before audit.Position, err error) {
	since, err = ParseTime(q.Since, now, time.UTC)
	if err != nil {
		return since, before, err
	}
	until, err := ParseTime(q.Until, now, time.UTC)
	switch {
	case err != nil:
		return since, before, err
	case !until.IsZero() && !until.After(since):
		return since, before, invalid("The end of the period must come after its start.")
	case q.After != "":
		var id string
		before.Milli, id, err = parseTimedPlace(q.After)
		if err != nil {
			return since, before, err
		}
		before.ID, err = strconv.ParseInt(id, 10, 64)
		if err != nil {
			return since, before, errBadPlace
		}
	case !until.IsZero():
		before = audit.Position{Milli: until.UnixMilli(), ID: -1}
	}
	return since, before, nil
}

func joined[Name ~string](names []Name) string {
	texts := make([]string, len(names))
	for i, name := range names {
		texts[i] = string(name)
	}
	return strings.Join(texts, ", ")
}
