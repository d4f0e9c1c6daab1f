package login

import (
	"context"
	"errors"
	"time"

	"github.com/gatehouse-auth/gatehouse/delegate"
	"github.com/gatehouse-auth/gatehouse/internal/account"
	"github.com/gatehouse-auth/gatehouse/internal/audit"
	"github.com/gatehouse-auth/gatehouse/internal/onetime"
)

// refusalBeat hides why a password was refused. An unknown name costs no hash
// and no bind, so every refusal is held back to the next multiple of this.
const refusalBeat = 500 * time.Millisecond

// SubmitPassword starts a login, in place of any that the browser had begun.
func (s *Service) SubmitPassword(ctx context.Context, b Browser, username, password string) (Status, error) {
	// A guess must be counted even if its sender hangs up.
	ctx = context.WithoutCancel(ctx)
	began := s.Now()
	attempt := b.attempt(username, password)
	result, err := s.authenticate(ctx, b, attempt)
	event := b.event(audit.Event{Username: username, Backend: result.Source})

	mustChange := delegate.ReasonOf(err) == delegate.PasswordChangeRequired
	var a account.Account
	if verdict := err; err == nil || mustChange {
		if a, err = s.admit(ctx, result, began); a.ID != "" {
			event = b.event(a.Event(""))
		}
		if err == nil && mustChange {
			s.Audit.Record(ctx, b.event(a.Event(audit.LoginRefused)).Because(verdict))
		}
	}
	if err != nil {
		err = s.failed(ctx, event, err)
		if delegate.ReasonOf(err) != "" {
			s.Sleep(refusalBeat - s.Now().Sub(began)%refusalBeat)
		}
		return Status{}, err
	}

	p := s.newPending(b, a)
	p.Began, p.GuessKey = began, result.Key
	if mustChange {
		p.Expired = &credentials{Username: username, Password: []byte(password)}
	}
	status, err := s.begin(ctx, b, p)
	if err != nil {
		return Status{}, s.failed(ctx, event, err)
	}
	return status, nil
}

func (b Browser) attempt(username, password string) delegate.Attempt {
	return delegate.Attempt{Username: username, Password: password, Application: b.Application, Address: b.Address}
}

// authenticate runs the pipeline under the limits on guessing.
func (s *Service) authenticate(ctx context.Context, b Browser, attempt delegate.Attempt) (delegate.Result, error) {
	result, err := s.Pipeline.Authenticate(ctx, attempt, func(try delegate.Try) error {
		// The next backend may know the name, so that is no failure yet.
		return s.Throttle.password(ctx, b, try.Source, try.Key, delegate.UnknownUser, try.Run)
	})
	if unknown := err; delegate.ReasonOf(err) == delegate.UnknownUser {
		// Counting by name too keeps one mistyped name from using up its address's limit.
		err = s.Throttle.password(ctx, b, "", delegate.NormalizeName(attempt.Username), "", func() error { return unknown })
	}
	return result, err
}

// admit writes the account of a user whose password was right.
func (s *Service) admit(ctx context.Context, result delegate.Result, checked time.Time) (account.Account, error) {
	a, err := s.Accounts.Save(ctx, result.Source, result.Properties, checked)
	if err == nil && a.Disabled {
		err = delegate.Refuse(delegate.AccountDisabled, "an operator disabled the account in Gatehouse")
	}
	return a, err
}

// begin keeps what the same person has done in the browser's other tabs, and
// logs anyone else out.
func (s *Service) begin(ctx context.Context, b Browser, p pending) (Status, error) {
	earlier, err := s.pendings().Take(ctx, b.Cookies.Login)
	if err != nil && !errors.Is(err, onetime.ErrGone) {
		return Status{}, err
	}
	if earlier.AccountID == p.AccountID {
		p.Enrolment = earlier.Enrolment // they may have scanned it already
	}
	switch current := s.sessionOf(ctx, b, p.AccountID); {
	case current == nil:
		if err := s.endSession(ctx, b); err != nil {
			return Status{}, err
		}
	case p.Expired == nil && !current.Proof.FactorAt.Before(b.Need.Since):
		p.Proof = current.Proof
	}
	return s.advance(ctx, b, p)
}

// SubmitNewPassword replaces a password that must be changed. One that the
// backend does not allow yields a [*delegate.PolicyError].
func (s *Service) SubmitNewPassword(ctx context.Context, b Browser, newPassword string) (Status, error) {
	ctx = context.WithoutCancel(ctx)
	p, step, err := s.resume(ctx, b)
	if err != nil {
		return Status{}, err
	}
	if step != AskNewPassword {
		return Status{}, ErrOutOfStep
	}
	event := p.event(b, audit.PasswordChanged)

	attempt := b.attempt(p.Expired.Username, string(p.Expired.Password))
	err = s.Pipeline.ChangePassword(ctx, attempt, delegate.Result{
		Source: p.Backend, LoginName: attempt.Username, Properties: delegate.Properties{ID: p.BackendID},
	}, newPassword)
	if errors.Is(err, delegate.ErrUnsupported) {
		err = &delegate.PolicyError{Message: "Your password cannot be changed here. Ask your help desk to reset it."}
	}
	if policy, ok := errors.AsType[*delegate.PolicyError](err); ok {
		event.Kind, event.Reason, event.Detail = audit.LoginRefused, delegate.PasswordChangeRequired, policy.Error()
		s.Audit.Record(ctx, event)
		return Status{}, policy
	}
	if delegate.ReasonOf(err) != "" {
		// The old password no longer holds, and trying it again would count against the user.
		err = errors.Join(err, s.Cancel(ctx, b))
	}
	if err != nil {
		return Status{}, s.failed(ctx, event, err)
	}
	s.Audit.Record(ctx, event)

	attempt.Password = newPassword
	status, err := s.continueWithNewPassword(ctx, b, p, attempt)
	if err != nil {
		return Status{}, errors.Join(ErrStartOver, s.failed(ctx, event, err))
	}
	return status, nil
}

// continueWithNewPassword ends all that the old password opened, this login's
// token included, and asks the backend again: a change says nothing of whether
// the account may log in.
func (s *Service) continueWithNewPassword(ctx context.Context, b Browser, p pending, attempt delegate.Attempt) (Status, error) {
	p.Began, p.Expired = s.Now(), nil
	if err := s.Store.EndSessionsOf(ctx, p.AccountID, p.Began); err != nil {
		return Status{}, err
	}
	result, err := s.authenticate(ctx, b, attempt)
	if err != nil {
		return Status{}, err
	}
	a, err := s.admit(ctx, result, p.Began)
	if err != nil {
		return Status{}, err
	}
	if a.ID != p.AccountID {
		return Status{}, delegate.Refuse(delegate.AccessDenied, "the name passed to another account during the login")
	}
	return s.advance(ctx, b, p)
}
