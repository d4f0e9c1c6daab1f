package login

import (
	"context"
	"errors"

	"github.com/gatehouse-auth/gatehouse/delegate"
	"github.com/gatehouse-auth/gatehouse/internal/core/audit"
)

// SubmitNewPassword replaces a password that must be changed. One that is not
// allowed yields an [InputError].
func (s *Service) SubmitNewPassword(ctx context.Context, b Browser, newPassword string) (Status, error) {
	return s.step(ctx, b, func(ctx context.Context, p pending, next plan) (Status, error) {
		if next.step != AskNewPassword {
			return Status{}, ErrOutOfStep
		}
		attempt := p.Attempt
		attempt.Password = string(p.Expired)
		// The change ends this login's token with all else that the old password opened.
		err := s.changePassword(ctx, b, p, attempt, newPassword)
		if err == nil {
			err = s.revokePassword(ctx, p, "")
		}
		if delegate.ReasonOf(err) != "" {
			// The old password no longer holds, and trying it again would count against the user.
			err = errors.Join(err, s.Cancel(ctx, b))
		}
		if err != nil {
			return Status{}, err
		}

		// A change says nothing of whether the account may log in, so ask again.
		attempt.Password = newPassword
		again, err := s.byPassword(ctx, b, attempt, "")
		if err != nil || again.AccountID != p.AccountID || again.Expired != nil {
			return Status{}, errors.Join(ErrStartOver, ErrOutOfStep)
		}
		again.Need, again.Proof, again.Invitation = p.Need, p.Proof, p.Invitation
		return s.advance(ctx, b, again)
	})
}

// checkAndChange changes a password once the old one has been proved to be the user's.
func (s *Service) checkAndChange(ctx context.Context, b Browser, p pending, old delegate.Attempt, newPassword string) error {
	var checked delegate.Result
	err := s.limitGuesses(ctx, b, old, func(guard delegate.Guard) (err error) {
		var right bool
		checked, right, err = s.Pipeline.CheckPassword(ctx, old, guard)
		if err == nil && (!right || checked.Source != p.User.Source || checked.ID != p.User.ID) {
			return delegate.Refuse(delegate.InvalidPassword, "the old password that was given for a change is wrong")
		}
		return err
	})
	if err != nil {
		return err
	}
	p.User.LoginName = checked.LoginName
	return s.changePassword(ctx, b, p, old, newPassword)
}

// changePassword is followed by [Service.revokePassword] if it succeeds.
func (s *Service) changePassword(ctx context.Context, b Browser, p pending, old delegate.Attempt, newPassword string) error {
	err := s.Pipeline.ChangePassword(ctx, old, p.User, newPassword, s.guardTries(ctx, b, s.knownBrowser(ctx, b, old), new(tally)))
	if errors.Is(err, delegate.ErrUnsupported) {
		err = &delegate.PolicyError{Message: "Your password cannot be changed here. Ask your help desk."}
	}
	event := p.event(b, audit.PasswordChanged)
	if policy, ok := errors.AsType[*delegate.PolicyError](err); ok {
		event.Kind, event.Detail = audit.PasswordNotChanged, policy.Message
		s.Audit.Record(ctx, event)
		return InputError(policy.Message)
	} else if err != nil {
		return err
	}
	s.Audit.Record(ctx, event)
	return nil
}

// revokePassword ends all that the old password opened, but for a session that may be empty.
func (s *Service) revokePassword(ctx context.Context, p pending, spared string) error {
	// The backend's own time for this change must not pass for another one later.
	changed := s.Now()
	if found, err := s.Pipeline.LookUp(ctx, p.User); err == nil && found.PasswordChanged.After(p.User.PasswordChanged) {
		changed = found.PasswordChanged
	}
	return s.Store.PasswordChanged(ctx, p.AccountID, spared, changed, s.Now())
}
