package firstfactor

import (
	"context"
	"errors"

	"github.com/gatehouse-auth/gatehouse/delegate"
	"github.com/gatehouse-auth/gatehouse/internal/auth/provider"
	"github.com/gatehouse-auth/gatehouse/internal/core/account"
	"github.com/gatehouse-auth/gatehouse/internal/core/audit"
)

// ByProvider accepts a user whom another provider has vouched for. Hooks and the mapping
// of roles apply as they do after a password.
func (c *Checker) ByProvider(ctx context.Context, r Request, vouched provider.Vouched) (Accepted, error) {
	// A hook that denies a request does so for every way in.
	if _, err := c.Credentials(ctx, r, delegate.Credentials{}); err != nil {
		return Accepted{}, err
	}
	user, err := c.acceptVouched(ctx, r, vouched)
	event := r.Event(audit.Event{AccountID: user.AccountID, Username: vouched.User.Username, Backend: vouched.Provider})
	return user, c.Audit.Failed(ctx, event, err)
}

func (c *Checker) acceptVouched(ctx context.Context, r Request, vouched provider.Vouched) (Accepted, error) {
	user := Accepted{Attempt: r.Attempt(), Began: c.Now(), Proof: vouched.Proof}
	user.Proof.Passwordless = true
	if err := c.Door.CheckService(user.Attempt.Service); err != nil {
		return Accepted{}, err
	}
	properties, known, err := c.Providers.Identify(ctx, vouched)
	if err != nil {
		return Accepted{}, err
	}
	user.User, err = c.Pipeline.Accept(ctx, user.Attempt, vouched.Provider, properties)
	if err != nil {
		return Accepted{}, err
	}
	if err := c.checkNameIsOwn(ctx, user.User); err != nil {
		return Accepted{}, err
	}
	user, err = c.accept(ctx, r, user, toStore(user, known))
	if err == nil {
		user.Vouch, err = c.Providers.Keep(ctx, user.AccountID, vouched)
	}
	return user, err
}

// toStore returns what to save of a user. A bearer token holds only what its scopes allow,
// so it updates no more than the name of a known account.
func toStore(user Accepted, known account.Account) delegate.Result {
	if user.Attempt.Service != delegate.Bearer || known.ID == "" {
		return user.User
	}
	known.User.Username, known.User.LoginName = user.User.Username, user.User.LoginName
	return known.User
}

// checkNameIsOwn keeps one of a provider's users from taking another's name, by which
// rules and applications know them. A directory can be asked whether the holder has
// left; a provider cannot.
func (c *Checker) checkNameIsOwn(ctx context.Context, user delegate.Result) error {
	holder, err := c.Accounts.Store.AccountByName(ctx, user.Username)
	if errors.Is(err, account.ErrNotFound) {
		return nil
	}
	if err == nil && holder.User.Source == user.Source && holder.User.ID != user.ID {
		return delegate.Refuse(delegate.AccessDenied,
			"the name %q belongs to another subject of the provider; if that person has left, delete their account", user.Username)
	}
	return err
}
