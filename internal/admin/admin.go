// Package admin holds what an operator can do, each action once. The admin API
// and the command line only carry requests to it. Start at [Actions].
package admin

import (
	"context"
	"errors"
	"fmt"
	"time"

	"github.com/gatehouse-auth/gatehouse/delegate"
	"github.com/gatehouse-auth/gatehouse/internal/account"
	"github.com/gatehouse-auth/gatehouse/internal/audit"
	"github.com/gatehouse-auth/gatehouse/internal/local"
	"github.com/gatehouse-auth/gatehouse/internal/login"
	"github.com/gatehouse-auth/gatehouse/internal/onetime"
	"github.com/gatehouse-auth/gatehouse/internal/secret"
	"github.com/gatehouse-auth/gatehouse/internal/site"
)

// Store is what the actions need of the store.
type Store interface {
	onetime.Store
	AccountByName(ctx context.Context, username string) (account.Account, error)
	Accounts(ctx context.Context) ([]account.Summary, error)
	AddLocalUser(ctx context.Context, user local.User, owner delegate.Result, onlyFirst bool, now time.Time) (account.Account, error)
	SetLocalPassword(ctx context.Context, a account.Account, hash string, now time.Time) error
	SetDisabled(ctx context.Context, accountID string, disabled bool, now time.Time) error
	ResetFactors(ctx context.Context, accountID string, now time.Time) error
	DeleteAccount(ctx context.Context, a account.Account) error
	SetLoginsDisabled(ctx context.Context, disabled bool) error
	HadAdministrator(ctx context.Context) (bool, error)
}

// Actions carries out an operator's requests and audits them. A request that is
// wrong in itself yields a [local.InvalidError] or [account.ErrNotFound].
type Actions struct {
	Store  Store
	Logins *login.Service
	Sites  *site.Sites
	Key    secret.Key
	Now    func() time.Time

	// MayOpen returns why a user could not open a page, or nil.
	MayOpen func(user delegate.Principal, target site.Target) error

	// Installation is what the status report examines and a backup copies.
	Installation *Installation

	// OfferSetup allows links that create the first administrator.
	OfferSetup bool
}

// change applies an action to the account that has a name.
func (ac *Actions) change(ctx context.Context, actor, username string, kind audit.Kind, apply func(account.Account) error) error {
	a, err := ac.Store.AccountByName(ctx, delegate.NormalizeName(username))
	if errors.Is(err, account.ErrNotFound) {
		return fmt.Errorf("%w: %q; a directory's users have one only after their first login", err, username)
	} else if err != nil {
		return err
	}
	if err := apply(a); err != nil {
		return err
	}
	event := a.Event(kind)
	event.Actor = actor
	ac.Logins.Audit.Record(ctx, event)
	return nil
}
