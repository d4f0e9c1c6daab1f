package login

import (
	"cmp"
	"context"
	"errors"
	"strings"
	"unicode"

	"github.com/gatehouse-auth/gatehouse/internal/core/audit"
	"github.com/gatehouse-auth/gatehouse/internal/core/session"
	"github.com/gatehouse-auth/gatehouse/twofactor"
	"github.com/gatehouse-auth/gatehouse/twofactor/passkey"
)

const maxFactorNameChars = 64

func (s *Service) enrol(ctx context.Context, b Browser, p pending, next plan, answer Answer) (Status, error) {
	factor, err := s.confirm(ctx, p, next, answer)
	if err == nil {
		err = s.spend(ctx, b)
	}
	byLink := s.needsLink(&p, next.factors, factor.Method)
	if err == nil && byLink {
		err = s.spendInvitation(ctx, p)
	}
	if err != nil {
		return Status{}, err
	}

	// Codes that were had on the strength of a text must not outlive it as the best factor.
	first := len(next.factors.enrolled) == 0 || factor.Method != session.SMS && !next.factors.strong()
	oweCodes := first && (byLink || !s.Policy.InvitationsOnly)
	if err := s.Store.AddFactor(ctx, factor, len(next.factors.enrolled), oweCodes); err != nil {
		return Status{}, err
	}
	p.OwesCodes = p.OwesCodes || oweCodes
	event := p.event(b, audit.FactorEnrolled)
	event.Detail = string(factor.Method) + ": " + factor.Name
	s.Audit.Record(ctx, event)

	p.Proof, p.Adding, p.Chosen, p.Text = p.Proof.With(factor.Method, s.Now()), "", "", text{}
	return s.advance(ctx, b, p)
}

// confirm returns the factor that an answer shows to be working. Only a text needs
// a limit on guesses: the visitor has been shown the TOTP key.
func (s *Service) confirm(ctx context.Context, p pending, next plan, answer Answer) (Factor, error) {
	name := factorName(answer.Name)
	switch method := next.methodOf(answer); {
	case !next.choices.Has(method):
		return Factor{}, wrong("a %s was sent to confirm an enrolment", method)

	case method == session.Passkey:
		credential, counter, err := s.Passkeys.Register(next.ceremony(&p), []byte(answer.Credential))
		if errors.Is(err, passkey.ErrRefused) {
			return Factor{}, wrong("%v", err)
		} else if err != nil {
			return Factor{}, err
		}
		factor, err := newFactor(s, p.AccountID, method, cmp.Or(name, "Passkey"), credential)
		factor.LastStep = int64(counter)
		return factor, err

	case method == session.SMS:
		if err := s.Throttle.enrolmentCode(ctx, p.AccountID, func() error { return s.checkText(p, next, answer.Code) }); err != nil {
			return Factor{}, err
		}
		number := next.number(&p)
		return newFactor(s, p.AccountID, method, number.Masked(), phone{Number: number, Pinned: number == next.factors.unconfirmed})
	}

	step, err := p.TOTP.Match(answer.Code, s.Now(), s.Policy.Drift)
	if errors.Is(err, twofactor.ErrWrongCode) {
		return Factor{}, wrong("the TOTP code that confirms the enrolment is wrong")
	} else if err != nil {
		return Factor{}, err
	}
	factor, err := newFactor(s, p.AccountID, session.TOTP, cmp.Or(name, "Authenticator app"), p.TOTP)
	factor.LastStep = step
	return factor, err
}

// factorName shortens rather than refuses: by now the authenticator has been used.
func factorName(typed string) string {
	name := []rune(strings.Join(strings.FieldsFunc(typed, func(r rune) bool { return unicode.IsSpace(r) || unicode.IsControl(r) }), " "))
	return string(name[:min(len(name), maxFactorNameChars)])
}

// issueRecoveryCodes returns new codes, which are worth as much as the proof behind them.
func (s *Service) issueRecoveryCodes(ctx context.Context, accountID string, worth session.Method) ([]string, error) {
	codes := twofactor.NewRecoveryCodes()
	var hashes [][]byte
	for _, code := range codes {
		hashes = append(hashes, twofactor.HashRecoveryCode(code))
	}
	return codes, s.Store.ReplaceRecoveryCodes(ctx, accountID, hashes, cmp.Or(worth, session.SMS))
}
