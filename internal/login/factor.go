package login

import (
	"context"
	"crypto/rand"
	"errors"
	"fmt"
	"time"

	"github.com/gatehouse-auth/gatehouse/delegate"
	"github.com/gatehouse-auth/gatehouse/internal/audit"
	"github.com/gatehouse-auth/gatehouse/internal/secret"
	"github.com/gatehouse-auth/gatehouse/internal/session"
	"github.com/gatehouse-auth/gatehouse/twofactor"
)

// Factor is an enrolled second factor, as it is stored.
type Factor struct {
	ID        string
	AccountID string
	Method    session.Method
	Sealed    []byte
	Created   time.Time

	// LastStep is the latest TOTP step that has been used.
	LastStep int64
}

// FactorStore keeps factors and recovery codes. Each method that returns a bool
// checks and writes in one atomic step, and says whether it wrote.
type FactorStore interface {
	Factors(ctx context.Context, accountID string) ([]Factor, error)

	// AddFirstFactor writes only if the account has no factor.
	AddFirstFactor(ctx context.Context, factor Factor, recoveryHashes [][]byte) (bool, error)

	// UseStep writes only if the step is later than the factor's last.
	UseStep(ctx context.Context, factorID string, step int64) (bool, error)

	UseRecoveryCode(ctx context.Context, accountID string, hash []byte) (bool, error)
}

// SubmitCode proves a second factor, or confirms the enrolment of the first.
func (s *Service) SubmitCode(ctx context.Context, b Browser, code string) (Status, error) {
	ctx = context.WithoutCancel(ctx)
	p, step, err := s.resume(ctx, b)
	if err != nil {
		return Status{}, err
	}
	var status Status
	switch step {
	case AskCode:
		status, err = s.prove(ctx, b, p, code)
	case AskEnrolment:
		status, err = s.enrol(ctx, b, p, code)
	default:
		return Status{}, ErrOutOfStep
	}
	if err != nil {
		return Status{}, s.failed(ctx, p.event(b, ""), err)
	}
	return status, nil
}

func (s *Service) prove(ctx context.Context, b Browser, p pending, code string) (Status, error) {
	err := s.Throttle.code(ctx, p.AccountID, func() (err error) {
		p.Proof.Factor, err = s.useCode(ctx, p.AccountID, code)
		return err
	})
	if err == nil {
		err = s.spend(ctx, b)
	}
	if err != nil {
		return Status{}, err
	}
	p.Proof.FactorAt = s.Now()
	return s.advance(ctx, b, p)
}

// useCode spends a TOTP or recovery code, and says which it was.
func (s *Service) useCode(ctx context.Context, accountID, code string) (session.Method, error) {
	if hash := twofactor.HashRecoveryCode(code); hash != nil {
		used, err := s.Store.UseRecoveryCode(ctx, accountID, hash)
		if err == nil && !used {
			err = delegate.Refuse(delegate.InvalidCredentials, "the recovery code is wrong or has been used")
		}
		return session.RecoveryCode, err
	}

	factors, err := s.Store.Factors(ctx, accountID)
	if err != nil {
		return "", err
	}
	for _, factor := range factors {
		device, err := secret.OpenJSON[twofactor.TOTP](s.factorKey(factor), factor.Sealed)
		if err != nil {
			return "", fmt.Errorf("reading a TOTP key: %w", err)
		}
		step, err := device.Match(code, s.Now(), s.Drift)
		if errors.Is(err, twofactor.ErrWrongCode) {
			continue
		} else if err != nil {
			return "", err
		}
		used, err := s.Store.UseStep(ctx, factor.ID, step)
		if err == nil && !used {
			err = delegate.Refuse(delegate.InvalidCredentials, "the TOTP code has been used")
		}
		return session.TOTP, err
	}
	return "", delegate.Refuse(delegate.InvalidCredentials, "the TOTP code is wrong")
}

// enrol needs no limit on guesses: the visitor has been shown the key.
func (s *Service) enrol(ctx context.Context, b Browser, p pending, code string) (Status, error) {
	now := s.Now()
	step, err := p.Enrolment.Match(code, now, s.Drift)
	if errors.Is(err, twofactor.ErrWrongCode) {
		return Status{}, delegate.Refuse(delegate.InvalidCredentials, "the TOTP code that confirms the enrolment is wrong")
	} else if err != nil {
		return Status{}, err
	}
	if p.StepsUp != "" && s.sessionOf(ctx, b, p.AccountID) == nil {
		return Status{}, ErrOutOfStep
	}
	if err := s.spend(ctx, b); err != nil {
		return Status{}, err
	}

	factor := Factor{ID: rand.Text(), AccountID: p.AccountID, Method: session.TOTP, Created: now, LastStep: step}
	if factor.Sealed, err = secret.SealJSON(s.factorKey(factor), p.Enrolment); err != nil {
		return Status{}, err
	}
	codes := twofactor.NewRecoveryCodes()
	hashes := make([][]byte, len(codes))
	for i, code := range codes {
		hashes[i] = twofactor.HashRecoveryCode(code)
	}
	if first, err := s.Store.AddFirstFactor(ctx, factor, hashes); err != nil {
		return Status{}, err
	} else if !first {
		return Status{}, ErrOutOfStep
	}
	event := p.event(b, audit.FactorEnrolled)
	event.Detail = string(session.TOTP)
	s.Audit.Record(ctx, event)

	p.Proof.Factor, p.Proof.FactorAt = session.TOTP, now
	status, err := s.advance(ctx, b, p)
	status.RecoveryCodes = codes
	return status, err
}

func (s *Service) factorKey(f Factor) secret.Key { return s.Key.For("factor", f.AccountID, f.ID) }
