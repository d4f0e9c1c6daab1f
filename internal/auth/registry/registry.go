// Package registry makes this instance the backend of others, its members. It checks
// their users' passwords as for any login, and opens no session: a member asks for the
// second factor itself.
package registry

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"slices"
	"time"

	"github.com/gatehouse-auth/gatehouse/delegate"
	"github.com/gatehouse-auth/gatehouse/internal/auth/admission"
	"github.com/gatehouse-auth/gatehouse/internal/auth/firstfactor"
	"github.com/gatehouse-auth/gatehouse/internal/base/messages"
	"github.com/gatehouse-auth/gatehouse/internal/base/secret"
	"github.com/gatehouse-auth/gatehouse/internal/core/account"
	"github.com/gatehouse-auth/gatehouse/internal/core/audit"
	"github.com/gatehouse-auth/gatehouse/internal/core/revocation"
	"github.com/gatehouse-auth/gatehouse/internal/core/session"
	"github.com/gatehouse-auth/gatehouse/internal/core/throttle"
)

// Store is what the registry needs of the store.
type Store interface {
	firstfactor.Store
	MarkLogin(ctx context.Context, accountID string, now time.Time) error
	Consume(ctx context.Context, now time.Time, quotas ...throttle.Quota) error
}

// Backend is this instance as one member sees it. The ids that it gives out are those
// of our accounts.
type Backend struct {
	Checker *firstfactor.Checker
	Store   Store

	// Name is the member's.
	Name string

	// Domains, if set, are the only ones that the member may ask about.
	Domains []string
}

func (b Backend) actor() string { return "member " + b.Name }

func (b Backend) checkDomain(domain string) error {
	if len(b.Domains) > 0 && !slices.Contains(b.Domains, domain) {
		return delegate.Refuse(delegate.NotAuthorized, "the member's key is not good for the domain %q", domain)
	}
	return nil
}

// request clears what a member may not say in an attempt, and returns where it comes from.
func (b Backend) request(attempt *delegate.Attempt) firstfactor.Request {
	// Only a hook of our own may vouch for a name with no password.
	attempt.Service, attempt.Supplied, attempt.Recheck = delegate.Registry, false, false
	if attempt.Domain == "" && len(b.Domains) > 0 {
		attempt.Domain = b.Domains[0]
	}
	return firstfactor.Request{Service: attempt.Service, Application: attempt.Application, Address: attempt.Address, Actor: b.actor(), CheckDomain: b.checkDomain}
}

// Authenticate implements [delegate.Backend].
func (b Backend) Authenticate(ctx context.Context, attempt delegate.Attempt) (delegate.Properties, error) {
	ctx = context.WithoutCancel(ctx)
	r := b.request(&attempt)
	check := b.logIn
	if attempt.DryRun {
		check = b.dryRun
	}
	accepted, err := check(ctx, r, attempt)
	if delegate.ReasonOf(err) == delegate.PasswordChangeRequired {
		// The password cannot be changed here, so the member must show no form for it.
		err = &delegate.Refusal{Reason: delegate.AccountInactive, Detail: err.Error(), Message: delegate.MessageOf(err)}
	}
	var a account.Account
	if err == nil && accepted.AccountID != "" { // a dry run makes no account
		a, err = b.Store.AccountByID(ctx, accepted.AccountID)
	}
	if err != nil {
		return delegate.Properties{}, err
	}
	if accepted.Expired != nil {
		err = &delegate.Refusal{Reason: delegate.PasswordChangeRequired, Message: accepted.ExpiredMessage}
	}
	return forMember(a, accepted.User.Properties), err
}

func (b Backend) logIn(ctx context.Context, r firstfactor.Request, attempt delegate.Attempt) (firstfactor.Accepted, error) {
	accepted, err := b.Checker.ByPassword(ctx, r, attempt)
	if err != nil || accepted.Expired != nil {
		return accepted, err
	}
	// While the store cannot be written, wrong passwords are not counted. This write makes
	// a right one fail too, so that nobody can guess without limit.
	if err := b.Store.MarkLogin(ctx, accepted.AccountID, b.Checker.Now()); err != nil {
		return accepted, err
	}
	b.Checker.Audit.Record(ctx, accepted.LoginEvent(r))
	return accepted, nil
}

const dryRunsPerHour = 1000

var errTooManyDryRuns = fmt.Errorf("the member has made %d checks in an hour; wait", dryRunsPerHour)

// dryRun answers an operator's check at the member, and leaves no trace of a login.
func (b Backend) dryRun(ctx context.Context, r firstfactor.Request, attempt delegate.Attempt) (firstfactor.Accepted, error) {
	began := b.Checker.Now()
	// This write also stops checks while wrong passwords cannot be counted.
	quota := throttle.Quota{Counter: secret.Hash("checks of " + b.Name).String(), Limit: dryRunsPerHour, Period: time.Hour, Exceeded: errTooManyDryRuns}
	if err := b.Store.Consume(ctx, began, quota); err != nil {
		return firstfactor.Accepted{}, err
	}
	accepted, err := b.Checker.DryRun(ctx, r, delegate.Credentials{Username: attempt.Username, Password: attempt.Password, Domain: attempt.Domain})
	b.Checker.Audit.Checked(ctx, r, attempt.Username, accepted, err)
	b.Checker.DelayRefusal(began, err)
	return accepted, err
}

// forMember gives a user the id of their account. A password that was changed here
// must end the member's sessions even if its backend keeps no time.
func forMember(a account.Account, user delegate.Properties) delegate.Properties {
	user.ID = a.ID
	if user.PasswordChanged.IsZero() {
		user.PasswordChanged = a.PasswordChanged
	}
	return user
}

func (b Backend) account(ctx context.Context, id string) (account.Account, error) {
	if err := b.Checker.Door.CheckService(delegate.Registry); err != nil {
		return account.Account{}, err
	}
	a, err := b.Store.AccountByID(ctx, id)
	switch {
	case errors.Is(err, account.ErrNotFound):
		return a, delegate.Refuse(delegate.UnknownUser, "the registry has no such account")
	case err != nil:
		return a, err
	}
	if err := b.checkDomain(a.User.Domain); err != nil {
		return a, err
	}
	user := &session.Session{Principal: delegate.Seal(a.ID, a.User)}
	return a, b.Checker.Door.Admit(ctx, admission.Applicant{Session: user, Service: delegate.Registry, Stage: admission.Vouching, Disabled: a.Disabled}, admission.Application{})
}

// refused audits a refusal that no login came before, and returns any error as it is.
func (b Backend) refused(ctx context.Context, a account.Account, err error) error {
	if delegate.ReasonOf(err) != "" {
		event := a.Event(audit.AccessRefused).Because(err)
		event.Actor = b.actor()
		b.Checker.Audit.Record(ctx, event)
	}
	return err
}

// LookUp implements [delegate.Looker].
func (b Backend) LookUp(ctx context.Context, id string) (delegate.Properties, error) {
	var user delegate.Properties
	a, err := b.account(ctx, id)
	if err == nil {
		user, err = b.lookUp(ctx, a)
	}
	return user, b.refused(ctx, a, err)
}

func (b Backend) lookUp(ctx context.Context, a account.Account) (delegate.Properties, error) {
	began := b.Checker.Now()
	result, err := b.Checker.Pipeline.Recheck(ctx, delegate.Attempt{Service: delegate.Registry}, a.User)
	if errors.Is(err, delegate.ErrUnsupported) {
		// The backend cannot be asked. The stored properties are no substitute: they come from
		// the user's latest login, at which a hook may have given extra roles.
		return delegate.Properties{}, cmp.Or(b.checkHoldsName(ctx, a), err)
	}
	if account.Bars(err) {
		err = cmp.Or(b.Store.Revoke(ctx, a.ID, revocation.Bar, "", began), err)
	} else if err == nil {
		err = b.checkDomain(result.Domain) // its backend may have moved
	}
	if err == nil {
		_, err = b.Checker.Accounts.Save(ctx, result, began)
	}
	if err != nil {
		return delegate.Properties{}, err
	}
	return forMember(a, result.Properties), nil
}

func (b Backend) checkHoldsName(ctx context.Context, a account.Account) error {
	holder, err := b.Checker.Accounts.Store.AccountByName(ctx, a.User.Username)
	if errors.Is(err, account.ErrNotFound) || err == nil && holder.ID != a.ID {
		return delegate.Refuse(delegate.UnknownUser, "the user's name has passed to someone else")
	}
	return err
}

// ChangePassword implements [delegate.PasswordChanger].
func (b Backend) ChangePassword(ctx context.Context, id string, attempt delegate.Attempt, newPassword string) error {
	ctx = context.WithoutCancel(ctx)
	r := b.request(&attempt)
	a, err := b.account(ctx, id)
	if err != nil {
		return b.refused(ctx, a, err)
	}
	accepted := firstfactor.Accepted{AccountID: a.ID, User: a.User}
	err = b.Checker.ChangePassword(ctx, r, accepted, attempt, newPassword)
	if err == nil {
		err = b.Checker.RevokeOldPassword(ctx, accepted, "")
	}
	err = b.Checker.Audit.Failed(ctx, accepted.Event(r, ""), err)
	if problem, ok := errors.AsType[messages.InputError](err); ok {
		return &delegate.PolicyError{Message: problem.Error()}
	}
	return err
}
