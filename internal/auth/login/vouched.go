package login

import (
	"cmp"
	"context"
	"errors"

	"github.com/gatehouse-auth/gatehouse/delegate"
	"github.com/gatehouse-auth/gatehouse/internal/auth/provider"
	"github.com/gatehouse-auth/gatehouse/internal/core/account"
	"github.com/gatehouse-auth/gatehouse/internal/core/audit"
	"github.com/gatehouse-auth/gatehouse/internal/core/session"
)

// SubmitVouched starts a login with another provider's answer, which may be an
// error. It enters after the password step, so hooks, roles and second factors apply.
func (s *Service) SubmitVouched(ctx context.Context, b Browser, name string, ask func() (provider.Vouched, error)) (Status, error) {
	ctx = context.WithoutCancel(ctx)
	vouched, err := ask()
	if err != nil {
		return Status{}, s.failed(ctx, b.event(audit.Event{Backend: name}), err)
	}
	p, err := s.acceptVouched(ctx, b, vouched)
	if err != nil {
		return Status{}, err
	}
	return s.start(ctx, b, p, "")
}

func (s *Service) acceptVouched(ctx context.Context, b Browser, vouched provider.Vouched) (pending, error) {
	// A hook that denies a request does so for every way in.
	if _, err := s.credentials(ctx, b, delegate.Credentials{}); err != nil {
		return pending{}, err
	}
	attempt, began := b.attempt(), s.Now()
	event := b.event(audit.Event{Username: vouched.User.Username, Backend: vouched.Provider})
	if err := s.Door.CheckService(attempt.Service); err != nil {
		return pending{}, s.failed(ctx, event, err)
	}
	user, err := s.named(ctx, vouched)
	if err != nil {
		return pending{}, s.failed(ctx, event, err)
	}
	result, err := s.Pipeline.Accept(ctx, attempt, vouched.Provider, user)
	if err != nil {
		return pending{}, s.failed(ctx, event, err)
	}
	if err := s.checkNameIsOwn(ctx, result); err != nil {
		return pending{}, s.failed(ctx, event, err)
	}
	first := proved{User: result, Attempt: attempt, Began: began, Proof: vouched.Proof, Partial: attempt.Service == delegate.Bearer}
	first.Proof.Passwordless = true
	p, err := s.accept(ctx, b, first)
	event.AccountID = p.AccountID
	return p, s.failed(ctx, event, err)
}

// named keeps a known user's name where the provider left it out, or a token with
// fewer scopes would get them around a rule that names them.
func (s *Service) named(ctx context.Context, vouched provider.Vouched) (delegate.Properties, error) {
	user := vouched.User
	if user.Username != "" {
		return user, nil
	}
	known, err := s.Store.AccountByKey(ctx, vouched.Provider, user.ID, "")
	if err != nil && !errors.Is(err, account.ErrNotFound) {
		return user, err
	}
	if user.Username = cmp.Or(known.User.LoginName, vouched.Fallback); user.Username == "" {
		return user, delegate.Refuse(delegate.InvalidUsername, "the provider did not send the claim that username_claim names")
	}
	return user, nil
}

// checkNameIsOwn keeps one of a provider's users from taking another's name, by which
// rules and applications know them. A directory can be asked whether the holder has
// left; a provider cannot.
func (s *Service) checkNameIsOwn(ctx context.Context, user delegate.Result) error {
	holder, err := s.Accounts.Store.AccountByName(ctx, user.Username)
	if errors.Is(err, account.ErrNotFound) {
		return nil
	}
	if err == nil && holder.User.Source == user.Source && holder.User.ID != user.ID {
		return delegate.Refuse(delegate.AccessDenied,
			"the name %q belongs to another subject of the provider; if that person has left, delete their account", user.Username)
	}
	return err
}

// DirectVouched returns a detached session for another provider's token. Its proof
// is the token's, for the gate to judge.
func (s *Service) DirectVouched(ctx context.Context, d DirectLogin, vouched provider.Vouched) (*session.Session, error) {
	ctx, b := context.WithoutCancel(ctx), d.browser()
	p, err := s.acceptVouched(ctx, b, vouched)
	if err != nil {
		return nil, err
	}
	opened, err := s.detach(ctx, b, p, d.Expires)
	return opened, s.failed(ctx, p.event(b, ""), err)
}
