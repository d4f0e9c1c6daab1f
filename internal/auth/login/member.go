package login

import (
	"cmp"
	"context"
	"errors"
	"slices"

	"github.com/gatehouse-auth/gatehouse/delegate"
	"github.com/gatehouse-auth/gatehouse/internal/auth/admission"
	"github.com/gatehouse-auth/gatehouse/internal/core/account"
	"github.com/gatehouse-auth/gatehouse/internal/core/audit"
	"github.com/gatehouse-auth/gatehouse/internal/core/revocation"
	"github.com/gatehouse-auth/gatehouse/internal/core/session"
)

// Member is this instance as the backend of another. It checks passwords as for
// any login, and opens no session: the second factor is the member's business.
// The ids that it gives out are those of our accounts.
type Member struct {
	Logins *Service
	Name   string

	// Domains, if set, are the only ones that the member may ask about.
	Domains []string
}

func (m Member) actor() string { return "member " + m.Name }

func (m Member) checkDomain(domain string) error {
	if len(m.Domains) > 0 && !slices.Contains(m.Domains, domain) {
		return delegate.Refuse(delegate.NotAuthorized, "the member's key is not good for the domain %q", domain)
	}
	return nil
}

func (m Member) browser(attempt *delegate.Attempt) Browser {
	// Only a hook of our own may vouch for a name with no password.
	attempt.Service, attempt.Supplied, attempt.Recheck = delegate.Registry, false, false
	if attempt.Domain == "" && len(m.Domains) > 0 {
		attempt.Domain = m.Domains[0]
	}
	return Browser{Service: attempt.Service, Application: attempt.Application, Address: attempt.Address, vetDomain: m.checkDomain}
}

// Authenticate implements [delegate.Backend].
func (m Member) Authenticate(ctx context.Context, attempt delegate.Attempt) (delegate.Properties, error) {
	ctx, s, b := context.WithoutCancel(ctx), m.Logins, m.browser(&attempt)
	p, err := s.byPassword(ctx, b, attempt, m.actor())
	if err != nil {
		return delegate.Properties{}, err
	}
	a, err := s.Store.AccountByID(ctx, p.AccountID)
	if err != nil {
		return delegate.Properties{}, err
	}
	user := forMember(a, p.User.Properties)
	if p.Expired != nil {
		return user, &delegate.Refusal{Reason: delegate.PasswordChangeRequired}
	}
	// A store that cannot be written counts no wrong password, so it must not let a right one show.
	if err := s.Store.MarkLogin(ctx, p.AccountID, s.Now()); err != nil {
		return delegate.Properties{}, err
	}
	event := p.event(b, audit.Login)
	event.Detail = "password"
	s.Audit.Record(ctx, event)
	return user, nil
}

// forMember gives a user the id of their account. A password that was changed here
// must end the member's sessions even if its backend keeps no time.
func forMember(a account.Account, user delegate.Properties) delegate.Properties {
	if user.ID = a.ID; user.PasswordChanged.IsZero() {
		user.PasswordChanged = a.PasswordChanged
	}
	return user
}

func (m Member) account(ctx context.Context, id string) (account.Account, error) {
	if err := m.Logins.Door.CheckService(delegate.Registry); err != nil {
		return account.Account{}, err
	}
	a, err := m.Logins.Store.AccountByID(ctx, id)
	switch {
	case errors.Is(err, account.ErrNotFound):
		return a, delegate.Refuse(delegate.UnknownUser, "the registry has no such account")
	case err != nil:
		return a, err
	}
	if err := m.checkDomain(a.User.Domain); err != nil {
		return a, err
	}
	user := &session.Session{Principal: delegate.Seal(a.ID, a.User)}
	return a, m.Logins.Door.Admit(ctx, admission.Applicant{Session: user, Service: delegate.Registry, Stage: admission.Vouching, Disabled: a.Disabled}, admission.Application{})
}

// refused audits a refusal that no login came before, and returns any error as it is.
func (m Member) refused(ctx context.Context, a account.Account, err error) error {
	if delegate.ReasonOf(err) != "" {
		event := a.Event(audit.AccessRefused).Because(err)
		event.Actor = m.actor()
		m.Logins.Audit.Record(ctx, event)
	}
	return err
}

// LookUp implements [delegate.Looker].
func (m Member) LookUp(ctx context.Context, id string) (delegate.Properties, error) {
	var user delegate.Properties
	a, err := m.account(ctx, id)
	if err == nil {
		user, err = m.lookUp(ctx, a)
	}
	return user, m.refused(ctx, a, err)
}

func (m Member) lookUp(ctx context.Context, a account.Account) (delegate.Properties, error) {
	began := m.Logins.Now()
	result, err := m.Logins.Pipeline.Recheck(ctx, delegate.Attempt{Service: delegate.Registry}, a.User)
	if errors.Is(err, delegate.ErrUnsupported) {
		// The stored properties are those of the latest login, which may have been
		// given more than the one that the member asks about.
		return delegate.Properties{}, cmp.Or(m.checkHoldsName(ctx, a), err)
	}
	if account.Bars(err) {
		err = cmp.Or(m.Logins.Store.Revoke(ctx, a.ID, revocation.Bar, "", began), err)
	} else if err == nil {
		err = m.checkDomain(result.Domain) // its backend may have moved
	}
	if err == nil {
		_, err = m.Logins.Accounts.Save(ctx, result, began)
	}
	if err != nil {
		return delegate.Properties{}, err
	}
	return forMember(a, result.Properties), nil
}

func (m Member) checkHoldsName(ctx context.Context, a account.Account) error {
	holder, err := m.Logins.Accounts.Store.AccountByName(ctx, a.User.Username)
	if errors.Is(err, account.ErrNotFound) || err == nil && holder.ID != a.ID {
		return delegate.Refuse(delegate.UnknownUser, "the user's name has passed to someone else")
	}
	return err
}

// ChangePassword implements [delegate.PasswordChanger].
func (m Member) ChangePassword(ctx context.Context, id string, attempt delegate.Attempt, newPassword string) error {
	ctx, s, b := context.WithoutCancel(ctx), m.Logins, m.browser(&attempt)
	a, err := m.account(ctx, id)
	if err != nil {
		return m.refused(ctx, a, err)
	}
	p := s.newPending(b, a.ID, a.User)
	p.actor = m.actor()
	if err = s.checkAndChange(ctx, b, p, attempt, newPassword); err == nil {
		err = s.revokePassword(ctx, p, "")
	}
	err = s.failed(ctx, p.event(b, ""), err)
	if problem, ok := errors.AsType[InputError](err); ok {
		return &delegate.PolicyError{Message: string(problem)}
	}
	return err
}
