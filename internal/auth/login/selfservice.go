package login

import (
	"context"
	"errors"
	"slices"

	"github.com/gatehouse-auth/gatehouse/internal/auth/admission"
	"github.com/gatehouse-auth/gatehouse/internal/core/audit"
	"github.com/gatehouse-auth/gatehouse/internal/core/revocation"
	"github.com/gatehouse-auth/gatehouse/internal/core/session"
)

// Security is what guards an account, for its owner to see.
type Security struct {
	Factors       []Factor
	RecoveryCodes int

	// Number is where codes go, and NewNumber is one that awaits the user's
	// confirmation. Both are masked.
	Number, NewNumber string

	// NumberIsFactor is set if one of the Factors is a phone. Otherwise any Number
	// is the backend's.
	NumberIsFactor bool

	// Addable are the methods that can be added.
	Addable session.Methods

	TrustedBrowsers []TrustedBrowser
}

// Security returns what guards the account of a session.
func (s *Service) Security(ctx context.Context, current *session.Session) (Security, error) {
	factors, err := s.inventory(ctx, current.Principal.Subject(), current.Principal.Properties())
	if err != nil {
		return Security{}, err
	}
	security := Security{Factors: factors.enrolled, RecoveryCodes: factors.codes.Left, Addable: s.offered(factors)}
	security.NumberIsFactor = len(factors.ofMethod(session.SMS)) > 0
	if factors.number != "" {
		security.Number = factors.number.Masked()
	}
	if factors.unconfirmed != "" {
		security.NewNumber = factors.unconfirmed.Masked()
	}
	security.TrustedBrowsers, err = s.trustedBrowsers(ctx, current.Principal.Subject())
	return security, err
}

// RequireFresh returns a [*admission.ProofError] unless a session may change its account.
func (s *Service) RequireFresh(ctx context.Context, current *session.Session) error {
	_, err := s.freshInventory(ctx, current)
	return err
}

func (s *Service) freshInventory(ctx context.Context, current *session.Session) (inventory, error) {
	factors, err := s.inventory(ctx, current.Principal.Subject(), current.Principal.Properties())
	if err != nil {
		return factors, err
	}
	switch need := factors.freshNeed(s.Now()); {
	case need.SecondFactor && need.Methods == 0:
		return factors, InputError(factors.whyNoneWorks().Message)
	case !current.Proof.Meets(need):
		return factors, &admission.ProofError{Need: need}
	}
	return factors, nil
}

// RenameFactor changes what a factor is called.
func (s *Service) RenameFactor(ctx context.Context, current *session.Session, factorID, name string) error {
	if name = factorName(name); name == "" {
		return InputError("Enter a name.")
	}
	return s.Store.RenameFactor(ctx, current.Principal.Subject(), factorID, name)
}

// RemoveFactor removes a factor, unless the user needs it.
func (s *Service) RemoveFactor(ctx context.Context, b Browser, current *session.Session, factorID string) error {
	factors, err := s.freshInventory(ctx, current)
	if err != nil {
		return err
	}
	i := slices.IndexFunc(factors.enrolled, func(f Factor) bool { return f.ID == factorID })
	if i < 0 {
		return ErrOutOfStep
	}
	factor := factors.enrolled[i]
	if need := factors.needToChange(factor.Method, s.Now()); !current.Proof.Meets(need) {
		return &admission.ProofError{Need: need}
	}
	others := len(factors.enrolled) > 1 || factor.Method != session.SMS && factors.number != ""
	if !others && s.Door.Need(session.Need{}, current).SecondFactor {
		return InputError("You need a second factor to log in. Add another before you remove this one.")
	}
	if err := s.Store.RemoveFactor(ctx, factor.AccountID, factorID, len(factors.enrolled), s.Now()); err != nil {
		return err
	}
	event := b.event(current.Event(audit.FactorRemoved))
	event.Detail = string(factor.Method) + ": " + factor.Name
	s.Audit.Record(ctx, event)
	return nil
}

// ReplaceRecoveryCodes returns ten new codes in place of the old.
func (s *Service) ReplaceRecoveryCodes(ctx context.Context, b Browser, current *session.Session) ([]string, error) {
	factors, err := s.freshInventory(ctx, current)
	if err != nil {
		return nil, err
	}
	if !factors.exist() {
		return nil, InputError("Add a second factor first.")
	} else if s.Policy.InvitationsOnly && !factors.strong() {
		// The codes open the places that an app does.
		return nil, InputError("Add an authenticator app or a passkey first.")
	}
	codes, err := s.issueRecoveryCodes(ctx, current.Principal.Subject(), current.Proof.Strongest(s.Now().Add(-FreshLife)))
	if err != nil {
		return nil, err
	}
	s.Audit.Record(ctx, b.event(current.Event(audit.CodesReplaced)))
	return codes, nil
}

// RequireFreshFactor is like RequireFresh, for a form that asks for the password itself.
func (s *Service) RequireFreshFactor(ctx context.Context, current *session.Session) error {
	err := s.RequireFresh(ctx, current)
	if stale, ok := errors.AsType[*admission.ProofError](err); ok && current.Proof.FactorMeets(stale.Need) {
		return nil
	}
	return err
}

// ChangePassword changes the password of a session's user, and ends all their sessions.
// It returns the cookies with which this browser goes on.
func (s *Service) ChangePassword(ctx context.Context, b Browser, current *session.Session, oldPassword, newPassword string) (set Cookies, _ error) {
	ctx = context.WithoutCancel(ctx)
	if err := s.RequireFreshFactor(ctx, current); err != nil {
		return set, err
	}
	p := s.newPending(b, current.Principal.Subject(), current.Principal.Result())
	attempt := b.attempt()
	attempt.Username, attempt.Domain, attempt.Password = current.Attempt.Username, current.Attempt.Domain, oldPassword
	defer s.Sessions.Checker.ExpectPasswordChange(p.AccountID)()
	err := s.checkAndChange(ctx, b, p, attempt, newPassword)
	if err == nil {
		set, err = s.outlive(ctx, b, current, func(spared string) error { return s.revokePassword(ctx, p, spared) })
	}
	return set, s.failed(ctx, p.event(b, ""), err)
}

// EndOtherSessions ends all of a user's sessions and tokens, and returns the cookies with
// which this browser goes on.
func (s *Service) EndOtherSessions(ctx context.Context, b Browser, current *session.Session) (Cookies, error) {
	ctx = context.WithoutCancel(ctx)
	return s.outlive(ctx, b, current, func(spared string) error {
		return s.Store.Revoke(ctx, current.Principal.Subject(), revocation.EndSessions, spared, s.Now())
	})
}

// outlive revokes, and moves the browser to a new session. To spare its present one would
// be to spare whoever has a copy of its cookies.
func (s *Service) outlive(ctx context.Context, b Browser, current *session.Session, revoke func(spared string) error) (Cookies, error) {
	id, cookie, err := s.Sessions.Succeed(ctx, current, b.Origin)
	if errors.Is(err, session.ErrNone) {
		return Cookies{}, revoke("") // the user logs in again
	}
	if err := errors.Join(err, revoke(id)); err != nil {
		return Cookies{}, err
	}
	set := Cookies{Session: cookie}
	if a, err := s.Store.AccountByID(ctx, current.Principal.Subject()); err == nil { // or else the next login sets it
		set.Browser = s.browserCookie(a.ID, a.BrowserGeneration, current.Principal.Result(), current.Attempt)
	}
	return set, nil
}
