// Package selfservice is what users do to their own account: manage their second factors,
// change their password and end their sessions. Each change needs a recent proof.
package selfservice

import (
	"context"
	"errors"
	"slices"
	"time"

	"github.com/gatehouse-auth/gatehouse/internal/auth/admission"
	"github.com/gatehouse-auth/gatehouse/internal/auth/firstfactor"
	"github.com/gatehouse-auth/gatehouse/internal/auth/login"
	"github.com/gatehouse-auth/gatehouse/internal/base/messages"
	"github.com/gatehouse-auth/gatehouse/internal/core/audit"
	"github.com/gatehouse-auth/gatehouse/internal/core/mfa"
	"github.com/gatehouse-auth/gatehouse/internal/core/revocation"
	"github.com/gatehouse-auth/gatehouse/internal/core/session"
)

// Service changes the account of a session's user. A method that needs a more recent or
// stronger proof returns a [*admission.ProofError].
type Service struct {
	Factors     *mfa.Service
	FirstFactor *firstfactor.Checker
	Trusted     *login.TrustedBrowsers
	Sessions    *session.Manager
	Door        *admission.Door
	Store       firstfactor.Store
	Audit       *firstfactor.Recorder
	Now         func() time.Time
}

// Security is an account's second factors. Operators' templates read its fields.
type Security struct {
	Factors       []mfa.Factor
	RecoveryCodes int

	// Number is where codes go, and NewNumber is one that awaits the user's
	// confirmation. Both are masked.
	Number, NewNumber string

	// NumberIsFactor is set if one of the Factors is a phone. Otherwise any Number
	// is the backend's.
	NumberIsFactor bool

	// Addable are the methods that can be added.
	Addable mfa.Methods

	TrustedBrowsers []login.TrustedBrowser
}

func (s *Service) load(ctx context.Context, current *session.Session) (*mfa.Inventory, error) {
	return s.Factors.Load(ctx, current.Principal.Subject(), current.Principal.Properties())
}

// Security returns the second factors of a session's user.
func (s *Service) Security(ctx context.Context, current *session.Session) (Security, error) {
	have, err := s.load(ctx, current)
	if err != nil {
		return Security{}, err
	}
	return s.SecurityOf(ctx, current.Principal.Subject(), have)
}

// SecurityOf is like Security, for factors that have been loaded already.
func (s *Service) SecurityOf(ctx context.Context, accountID string, have *mfa.Inventory) (_ Security, err error) {
	security := Security{Factors: have.Enrolled, RecoveryCodes: have.Codes().Left, Addable: have.Addable()}
	security.NumberIsFactor = slices.ContainsFunc(have.Enrolled, func(f mfa.Factor) bool { return f.Method == mfa.SMS })
	if number := have.Phone().Number; number != "" {
		security.Number = number.Masked()
	}
	if number := have.Phone().Unconfirmed; number != "" {
		security.NewNumber = number.Masked()
	}
	security.TrustedBrowsers, err = s.Trusted.List(ctx, accountID)
	return security, err
}

// RequireFresh returns nil if a session may change its account.
func (s *Service) RequireFresh(ctx context.Context, current *session.Session) error {
	_, err := s.loadFresh(ctx, current)
	return err
}

// RequireFreshFactor is like RequireFresh, for a form that asks for the password itself.
func (s *Service) RequireFreshFactor(ctx context.Context, current *session.Session) error {
	err := s.RequireFresh(ctx, current)
	if need, lacking := admission.NeedOf(err); lacking && current.Proof.SecondFactorMeets(need) {
		return nil
	}
	return err
}

func (s *Service) loadFresh(ctx context.Context, current *session.Session) (*mfa.Inventory, error) {
	have, err := s.load(ctx, current)
	if err != nil {
		return nil, err
	}
	switch need := current.Proof.NeedToChange(have, "", s.Now()); {
	case need.SecondFactor && need.Methods == 0:
		return nil, messages.InputError{Message: messages.Recognize(have.WhyUnusable().Message)}
	case !current.Proof.Meets(need):
		return nil, &admission.ProofError{Need: need}
	}
	return have, nil
}

// RenameFactor changes what a factor is called.
func (s *Service) RenameFactor(ctx context.Context, current *session.Session, factorID, typed string) error {
	name := mfa.CleanName(typed)
	if name == "" {
		return messages.InputError{Message: messages.New("factor.name_missing")}
	}
	return s.Factors.Store.RenameFactor(ctx, current.Principal.Subject(), factorID, name)
}

// RemoveFactor removes a factor, unless the user needs it. It returns [mfa.ErrChanged] if
// another request was quicker.
func (s *Service) RemoveFactor(ctx context.Context, r login.Request, current *session.Session, factorID string) error {
	have, err := s.loadFresh(ctx, current)
	if err != nil {
		return err
	}
	i := slices.IndexFunc(have.Enrolled, func(f mfa.Factor) bool { return f.ID == factorID })
	if i < 0 {
		return mfa.ErrChanged
	}
	factor := have.Enrolled[i]
	if need := current.Proof.NeedToChange(have, factor.Method, s.Now()); !current.Proof.Meets(need) {
		return &admission.ProofError{Need: need}
	}
	if !have.HasOtherThan(factor) && s.Door.Need(session.Need{}, current).SecondFactor {
		return messages.InputError{Message: messages.New("factor.last")}
	}
	if err := s.Factors.Store.RemoveFactor(ctx, factor.AccountID, factorID, len(have.Enrolled), s.Now()); err != nil {
		return err
	}
	event := r.Event(current.Event(audit.FactorRemoved))
	event.Detail = string(factor.Method) + ": " + factor.Name
	s.Audit.Record(ctx, event)
	return nil
}

// ReplaceRecoveryCodes returns new codes in place of the old.
func (s *Service) ReplaceRecoveryCodes(ctx context.Context, r login.Request, current *session.Session) ([]string, error) {
	have, err := s.loadFresh(ctx, current)
	switch {
	case err != nil:
		return nil, err
	case !have.HasAny():
		return nil, messages.InputError{Message: messages.New("recovery.need_factor")}
	case s.Factors.LinksOnly && !have.HasStrong():
		// Recovery codes are accepted in places that refuse a text.
		return nil, messages.InputError{Message: messages.New("recovery.need_strong_factor")}
	}
	codes, err := s.Factors.IssueRecoveryCodes(ctx, current.Principal.Subject(), current.Proof.Strongest(s.Now().Add(-session.FreshLife)))
	if err != nil {
		return nil, err
	}
	s.Audit.Record(ctx, r.Event(current.Event(audit.CodesReplaced)))
	return codes, nil
}

// ChangePassword changes the user's password, and ends all their sessions. It returns the
// cookies with which this browser goes on.
func (s *Service) ChangePassword(ctx context.Context, r login.Request, current *session.Session, oldPassword, newPassword string) (set login.Cookies, _ error) {
	ctx = context.WithoutCancel(ctx)
	if err := s.RequireFreshFactor(ctx, current); err != nil {
		return set, err
	}
	user := firstfactor.Accepted{AccountID: current.Principal.Subject(), User: current.Principal.Result()}
	old := r.Attempt()
	old.Username, old.Domain, old.Password = current.Attempt.Username, current.Attempt.Domain, oldPassword

	defer s.Sessions.Checker.ExpectPasswordChange(user.AccountID)()
	err := s.FirstFactor.ChangePassword(ctx, r.Request, user, old, newPassword)
	if err == nil {
		set, err = s.revokeAndRenew(ctx, r, current, func(spared string) error { return s.FirstFactor.RevokeOldPassword(ctx, user, spared) })
	}
	return set, s.Audit.Failed(ctx, user.Event(r.Request, ""), err)
}

// EndOtherSessions ends all of a user's sessions and tokens, and returns the cookies with
// which this browser goes on.
func (s *Service) EndOtherSessions(ctx context.Context, r login.Request, current *session.Session) (login.Cookies, error) {
	ctx = context.WithoutCancel(ctx)
	return s.revokeAndRenew(ctx, r, current, func(spared string) error {
		return s.Store.Revoke(ctx, current.Principal.Subject(), revocation.EndSessions, spared, s.Now())
	})
}

// revokeAndRenew gives the browser a new session, and revokes all the others. Its present
// session must end too, since a thief may have a copy of the cookie.
func (s *Service) revokeAndRenew(ctx context.Context, r login.Request, current *session.Session, revoke func(spared string) error) (login.Cookies, error) {
	id, cookie, err := s.Sessions.Succeed(ctx, current, r.Origin)
	if errors.Is(err, session.ErrNone) {
		return login.Cookies{}, revoke("") // the user logs in again
	}
	if err := errors.Join(err, revoke(id)); err != nil {
		return login.Cookies{}, err
	}
	set := login.Cookies{Session: cookie}
	if a, err := s.Store.AccountByID(ctx, current.Principal.Subject()); err == nil { // or else the next login sets it
		set.Browser = s.FirstFactor.Browsers.Cookie(firstfactor.Accepted{
			AccountID: a.ID, BrowserGeneration: a.BrowserGeneration, User: current.Principal.Result(), Attempt: current.Attempt,
		})
	}
	return set, nil
}
