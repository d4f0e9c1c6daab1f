package login

import (
	"bytes"
	"context"
	"errors"
	"slices"

	"github.com/gatehouse-auth/gatehouse/delegate"
	"github.com/gatehouse-auth/gatehouse/internal/core/session"
	"github.com/gatehouse-auth/gatehouse/twofactor"
	"github.com/gatehouse-auth/gatehouse/twofactor/passkey"
)

// Answer is what a visitor sends to prove or enrol a second factor.
type Answer struct {
	// Code is typed; Credential is a browser's JSON for a passkey.
	Code, Credential string

	// Name is for a new factor.
	Name string

	// Trust asks not to be asked again in this browser.
	Trust bool
}

// SubmitAnswer proves a second factor, or confirms the enrolment of one.
func (s *Service) SubmitAnswer(ctx context.Context, b Browser, answer Answer) (Status, error) {
	return s.step(ctx, b, func(ctx context.Context, p pending, next plan) (Status, error) {
		switch next.step {
		case AskFactor:
			return s.prove(ctx, b, p, next, answer)
		case AskEnrolment:
			return s.enrol(ctx, b, p, next, answer)
		}
		return Status{}, ErrOutOfStep
	})
}

// methodOf tells the method by the answer's shape where it can, since the page
// may be older than the visitor's latest choice.
func (next plan) methodOf(answer Answer) session.Method {
	switch {
	case answer.Credential != "":
		return session.Passkey
	case twofactor.HashRecoveryCode(answer.Code) != nil && next.method != session.SMS:
		return session.RecoveryCode
	case next.method == session.SMS:
		return session.SMS
	}
	return session.TOTP
}

func (s *Service) prove(ctx context.Context, b Browser, p pending, next plan, answer Answer) (Status, error) {
	method := next.methodOf(answer)
	if method == session.SMS && twofactor.HashRecoveryCode(answer.Code) != nil && s.checkText(p, next, answer.Code) != nil {
		method = session.RecoveryCode // a hook can give texted codes that shape too
	}
	guard := s.Throttle.code
	if method == session.SMS {
		guard = s.Throttle.textedCode
	}
	err := guard(ctx, p.AccountID, func() error {
		if !next.choices.Has(method) {
			return wrong("a %s was sent where none will do", method)
		}
		switch method {
		case session.Passkey:
			return s.usePasskey(ctx, p, next, answer.Credential)
		case session.RecoveryCode:
			return s.useRecoveryCode(ctx, p.AccountID, answer.Code)
		case session.SMS:
			return s.checkText(p, next, answer.Code)
		default:
			return s.useTOTP(ctx, next.factors, answer.Code)
		}
	})
	if err == nil {
		err = s.spend(ctx, b)
	}
	if err == nil && method == session.SMS {
		err = s.textWasRead(ctx, p, next)
	}
	if err != nil {
		return Status{}, err
	}
	factor := session.Factor{Method: method, At: s.Now()}
	if method == session.RecoveryCode {
		factor.Worth = next.factors.codes.Worth
	}
	p.Proof, p.Chosen, p.Text = p.Proof.WithFactor(factor), "", text{}
	p.OwesCodes = p.OwesCodes || next.factors.codes.Owed && (method != session.SMS || !next.factors.strong())
	if answer.Trust && method != session.RecoveryCode {
		p.Trust.Accepted = method
	}
	return s.advance(ctx, b, p)
}

func wrong(format string, args ...any) error {
	return delegate.Refuse(delegate.InvalidCredentials, format, args...)
}

func (s *Service) useRecoveryCode(ctx context.Context, accountID, code string) error {
	used, err := s.Store.UseRecoveryCode(ctx, accountID, twofactor.HashRecoveryCode(code))
	if err == nil && !used {
		err = wrong("the recovery code is wrong or has been used")
	}
	return err
}

func (have inventory) ofMethod(method session.Method) []Factor {
	return slices.DeleteFunc(slices.Clone(have.enrolled), func(f Factor) bool { return f.Method != method })
}

func (s *Service) useTOTP(ctx context.Context, factors inventory, code string) error {
	for _, factor := range factors.ofMethod(session.TOTP) {
		device, err := openFactor[twofactor.TOTP](s, factor)
		if err != nil {
			return err
		}
		step, err := device.Match(code, s.Now(), s.Policy.Drift)
		if errors.Is(err, twofactor.ErrWrongCode) {
			continue
		} else if err != nil {
			return err
		}
		return s.useStep(ctx, factor, step, "the TOTP code has been used")
	}
	return wrong("the TOTP code is wrong")
}

func (s *Service) useStep(ctx context.Context, factor Factor, step int64, otherwise string) error {
	used, err := s.Store.UseStep(ctx, factor.ID, step)
	if err == nil && !used {
		err = wrong("%s", otherwise)
	}
	return err
}

func (s *Service) usePasskey(ctx context.Context, p pending, next plan, answer string) error {
	id, counter, err := s.Passkeys.Verify(next.ceremony(&p), []byte(answer))
	if errors.Is(err, passkey.ErrRefused) {
		return wrong("%v", err)
	} else if err != nil {
		return err
	}
	i := slices.IndexFunc(next.factors.passkeys, func(c passkey.Credential) bool { return bytes.Equal(c.ID, id) })
	factor := next.factors.ofMethod(session.Passkey)[i]
	if counter == 0 && factor.LastStep == 0 {
		return nil // passkeys that sync between devices do not count
	}
	return s.useStep(ctx, factor, int64(counter), "the passkey's counter has not grown, so it may have been copied")
}
