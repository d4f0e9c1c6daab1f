// Package admin holds what an operator can do, each action once. The admin API
// and the command line carry requests to [Actions], and the console to an
// [Operator], which first checks what its user may do.
package admin

import (
	"context"
	"errors"
	"fmt"
	"net/netip"
	"sync"
	"time"

	"github.com/gatehouse-auth/gatehouse/delegate"
	"github.com/gatehouse-auth/gatehouse/internal/auth"
	"github.com/gatehouse-auth/gatehouse/internal/auth/admission"
	"github.com/gatehouse-auth/gatehouse/internal/auth/local"
	"github.com/gatehouse-auth/gatehouse/internal/base/messages"
	"github.com/gatehouse-auth/gatehouse/internal/base/secret"
	"github.com/gatehouse-auth/gatehouse/internal/core/account"
	"github.com/gatehouse-auth/gatehouse/internal/core/audit"
	"github.com/gatehouse-auth/gatehouse/internal/core/onetime"
	"github.com/gatehouse-auth/gatehouse/internal/core/revocation"
	"github.com/gatehouse-auth/gatehouse/internal/core/session"
	"github.com/gatehouse-auth/gatehouse/internal/core/site"
	"github.com/gatehouse-auth/gatehouse/internal/core/throttle"
	"github.com/gatehouse-auth/gatehouse/oauth"
)

// Store is what the actions need of the store.
type Store interface {
	onetime.Store
	UserStore
	ActivityStore
	SetLoginsDisabled(ctx context.Context, disabled bool) error
	LoginsDisabled(ctx context.Context) (bool, error)
	HadAdministrator(ctx context.Context) (bool, error)
}

// UserStore keeps accounts and local users.
type UserStore interface {
	FindAccount(ctx context.Context, id, username string) (account.Listed, error)
	SearchAccounts(ctx context.Context, search account.Search) ([]account.Listed, error)
	CountAccounts(ctx context.Context) (int, error)
	MarkOperator(ctx context.Context, accountID string, now time.Time) error
	SetDisabled(ctx context.Context, accountID string, disabled bool, now time.Time) error
	DeleteAccount(ctx context.Context, a account.Account, now time.Time) error

	LocalUserByID(ctx context.Context, id string) (local.User, error)
	AddLocalUser(ctx context.Context, user local.User, owner delegate.Result, onlyFirst bool, now time.Time) (account.Account, error)
	UpdateLocalUser(ctx context.Context, user local.User, a account.Account) error
	SetLocalPassword(ctx context.Context, a account.Account, hash string, now time.Time) error
}

// ActivityStore keeps sessions and events.
type ActivityStore interface {
	SessionByID(ctx context.Context, id string) (session.Session, error)
	SessionsOf(ctx context.Context, accountID string) ([]session.Session, error)
	SearchSessions(ctx context.Context, search session.Search) ([]session.Listed, error)
	CountSessions(ctx context.Context, started, seen time.Time) (int, error)
	Revoke(ctx context.Context, accountID string, event revocation.Event, spared string, now time.Time) error
	EndAllSessions(ctx context.Context, now time.Time) error

	SearchEvents(ctx context.Context, search audit.Search) ([]audit.Entry, error)
	DeletedAccounts(ctx context.Context, username string) ([]string, error)
	CountLogins(ctx context.Context, tally *audit.Tally) error
}

// Actions carries out an operator's requests and audits them. [IsInvalid] and
// [IsMissing] tell the errors that are the request's fault. A user is given by name,
// or by the id of their account.
type Actions struct {
	Pages Pages

	Store          Store
	Auth           auth.Services
	Policy         auth.Policy
	Pipeline       *delegate.Pipeline
	Accounts       account.Register
	SessionManager *session.Manager
	Throttle       *throttle.Throttle
	Audit          *audit.Log

	Sites *site.Sites
	Key   secret.Key
	Now   func() time.Time

	// MayOpen returns why a user could not open a page, or nil.
	MayOpen func(ctx context.Context, user admission.Applicant, target site.Target) error

	// GrantsOf returns a user's rights to the console.
	GrantsOf func(user delegate.Principal) Grants

	// GrantsInDoubt reports whether a group that gives one is among a user's unknown roles.
	GrantsInDoubt func(user delegate.Principal) bool

	// IsAudience reports whether a protected application takes the tokens of an audience.
	IsAudience func(audience string) bool

	// Issuer is nil without a login site.
	Issuer *IssuerActions

	// Installation is what the status report examines and a backup copies.
	Installation *Installation

	// OfferSetup allows links that create the first administrator.
	OfferSetup bool

	tallies sync.Map // caches finished steps; the key is the step with no counts
}

func (ac *Actions) find(ctx context.Context, user string) (a account.Listed, _ error) {
	err := account.ErrNotFound
	if isPlainText(user) {
		a, err = ac.Store.FindAccount(ctx, user, delegate.NormalizeName(user))
		if name := ac.accountName(user); errors.Is(err, account.ErrNotFound) && name != delegate.NormalizeName(user) {
			a, err = ac.Store.FindAccount(ctx, user, name)
		}
	}
	if errors.Is(err, account.ErrNotFound) {
		err = fmt.Errorf("%w: %.300q; a directory's users have one only after their first login", err, user)
	}
	return a, err
}

// accountName returns the account's name for a name as people type it to log in, such as
// partners\carl.
func (ac *Actions) accountName(typed string) string {
	return ac.Pipeline.TypedName(delegate.Attempt{Username: typed})
}

// change applies an action to a user's account.
func (ac *Actions) change(ctx context.Context, actor, user string, kind audit.Kind, apply func(account.Account) error) error {
	a, err := ac.find(ctx, user)
	if err == nil {
		err = apply(a.Account)
	}
	if err == nil {
		ac.record(ctx, actor, a.Event(kind))
	}
	return err
}

func (ac *Actions) record(ctx context.Context, actor string, event audit.Event) {
	ac.Audit.Record(ctx, madeBy(ctx, actor, event))
}

// addressKey holds, in a context, where an operator's request came from.
type addressKey struct{}

func madeBy(ctx context.Context, actor string, event audit.Event) audit.Event {
	event.Actor = actor
	event.Address, _ = ctx.Value(addressKey{}).(netip.Addr)
	return event
}

// IsInvalid reports whether an action failed because of what it was asked.
func IsInvalid(err error) bool {
	_, invalid := errors.AsType[InvalidError](err)
	_, badUser := errors.AsType[messages.InputError](err)
	_, badClient := errors.AsType[*oauth.ClientError](err)
	return invalid || badUser || badClient || errors.Is(err, oauth.ErrFixedKey)
}

// IsMissing reports whether an action failed because what it is about does not exist.
func IsMissing(err error) bool {
	return errors.Is(err, account.ErrNotFound) || errors.Is(err, errNoSession) || errors.Is(err, errNoClient) || errors.Is(err, ErrNoIssuer)
}

// Problem returns the text of an error, for a page that shows which client it is about.
func Problem(err error) string {
	if fault, ok := errors.AsType[*oauth.ClientError](err); ok {
		err = fault.Err
	}
	return err.Error()
}

func invalid(format string, args ...any) error {
	return InvalidError(fmt.Sprintf(format, args...))
}

// InvalidError tells an operator, in an English sentence, what is wrong with what they
// typed. Checks that users meet too return a [messages.InputError].
type InvalidError string

func (e InvalidError) Error() string { return string(e) }
