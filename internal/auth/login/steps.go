package login

import (
	"context"
	"errors"

	"github.com/gatehouse-auth/gatehouse/delegate"
	"github.com/gatehouse-auth/gatehouse/internal/base/messages"
	"github.com/gatehouse-auth/gatehouse/internal/core/audit"
	"github.com/gatehouse-auth/gatehouse/internal/core/mfa"
	"github.com/gatehouse-auth/gatehouse/internal/core/mfa/verifier"
)

// Answer is what a user sends to prove or enrol a second factor.
type Answer struct {
	verifier.Answer

	// Name is for a new factor.
	Name string

	// Trust asks not to be asked again in this browser.
	Trust bool
}

// SubmitAnswer proves a second factor, or confirms the enrolment of one.
func (f *Flow) SubmitAnswer(ctx context.Context, r Request, answer Answer) (Status, error) {
	return f.step(ctx, r, func(ctx context.Context, p *pending, next plan) (Status, error) {
		var err error
		switch next.step {
		case AskSecondFactor:
			err = f.prove(ctx, r, p, next, answer)
		case AskEnrolment:
			err = f.enrol(ctx, r, p, next, answer)
		default:
			err = ErrOutOfStep
		}
		if err != nil {
			return Status{}, err
		}
		p.Chosen = ""
		p.ForgetCodes()
		return f.advance(ctx, r, p)
	})
}

func (f *Flow) prove(ctx context.Context, r Request, p *pending, next plan, answer Answer) error {
	proved, err := next.have.Verify(ctx, next.factorStep(r, p), answer.Answer)
	if err != nil {
		return err
	}
	if err := f.spend(ctx, r); err != nil {
		return err
	}
	owesCodes, err := next.have.Verified(ctx, proved.Method)
	if err != nil {
		return err
	}
	p.Proof, p.OwesCodes = p.Proof.WithFactor(proved), p.OwesCodes || owesCodes
	if answer.Trust && proved.Method != mfa.RecoveryCode {
		p.Trust.Accepted = proved.Method
	}
	return nil
}

func (f *Flow) enrol(ctx context.Context, r Request, p *pending, next plan, answer Answer) error {
	factor, err := next.have.Confirm(ctx, next.factorStep(r, p), answer.Answer, answer.Name)
	if err != nil {
		return err
	}
	if err := f.spend(ctx, r); err != nil {
		return err
	}
	byLink := p.needsLink(next.have, factor.Method)
	if byLink {
		if err := f.Links.Spend(ctx, p.linkUser(), p.EnrolmentLink); err != nil {
			return err
		}
	}
	owesCodes, err := next.have.Add(ctx, factor, byLink)
	if err != nil {
		return err
	}
	event := p.Event(r.Request, audit.FactorEnrolled)
	event.Detail = string(factor.Method) + ": " + factor.Name
	f.Audit.Record(ctx, event)

	p.Proof, p.Adding, p.OwesCodes = p.Proof.With(factor.Method, f.Now()), "", p.OwesCodes || owesCodes
	return nil
}

// Choose switches to another of the methods on offer.
func (f *Flow) Choose(ctx context.Context, r Request, method mfa.Method) (Status, error) {
	return f.step(ctx, r, func(ctx context.Context, p *pending, next plan) (Status, error) {
		if !next.choices.Has(method) {
			return Status{}, ErrOutOfStep
		}
		if err := f.spend(ctx, r); err != nil {
			return Status{}, err
		}
		p.Chosen = method
		return f.advance(ctx, r, p)
	})
}

// Resend sends a new code, which replaces the last. The count of wrong codes stays.
func (f *Flow) Resend(ctx context.Context, r Request) (Status, error) {
	return f.step(ctx, r, func(ctx context.Context, p *pending, next plan) (Status, error) {
		step := next.factorStep(r, p)
		if !next.have.CanSend(step) {
			return Status{}, ErrOutOfStep
		}
		if err := f.spend(ctx, r); err != nil {
			return Status{}, err
		}
		if err := next.have.Send(ctx, step, true); err != nil {
			return Status{}, err
		}
		return f.advance(ctx, r, p)
	})
}

// SubmitNumber texts a code to a number that the user wants to register.
func (f *Flow) SubmitNumber(ctx context.Context, r Request, typed string) (Status, error) {
	return f.step(ctx, r, func(ctx context.Context, p *pending, next plan) (Status, error) {
		if next.step != AskEnrolment || !next.choices.Has(mfa.SMS) || !f.Factors.Texts.SelfRegister {
			return Status{}, ErrOutOfStep
		}
		number, err := f.Factors.Texts.Parse(typed)
		if err != nil {
			return Status{}, messages.InputError{Message: messages.New("sms.bad_number")}
		}
		if err := f.spend(ctx, r); err != nil {
			return Status{}, err
		}
		p.Chosen, p.SentBy(mfa.SMS).Typed = mfa.SMS, string(number)
		return f.advance(ctx, r, p)
	})
}

// SubmitNewPassword replaces a password that must be changed. One that is not
// allowed yields a [messages.InputError].
func (f *Flow) SubmitNewPassword(ctx context.Context, r Request, newPassword string) (Status, error) {
	return f.step(ctx, r, func(ctx context.Context, p *pending, next plan) (Status, error) {
		if next.step != AskNewPassword {
			return Status{}, ErrOutOfStep
		}
		err := f.FirstFactor.ChangeExpiredPassword(ctx, r.Request, p.Accepted, newPassword)
		if err == nil {
			// This also ends the login's own token.
			err = f.FirstFactor.RevokeOldPassword(ctx, p.Accepted, "")
		}
		if delegate.ReasonOf(err) != "" {
			// The change cannot succeed, and trying it again could count against the user.
			err = errors.Join(err, f.Cancel(ctx, r))
		}
		if err != nil {
			return Status{}, err
		}

		// A change does not show that the account may log in, so log in with the new password.
		attempt := p.Attempt
		attempt.Password = newPassword
		user, err := f.FirstFactor.ByPassword(ctx, r.Request, attempt)
		if err != nil || user.AccountID != p.AccountID {
			return Status{}, errors.Join(ErrStartOver, ErrOutOfStep)
		}
		if user.Expired != nil {
			return Status{}, &delegate.Refusal{
				Reason:  delegate.PasswordChangeRequired,
				Detail:  "the password was changed, and the backend still asks for a change; clear that mark there",
				Message: messages.English("password.still_marked"),
			}
		}
		again := newPending(r, user)
		again.Need, again.Proof, again.EnrolmentLink = p.Need, p.Proof, p.EnrolmentLink
		return f.advance(ctx, r, again)
	})
}
