// Package login runs one login from the password to the session. Start at
// [Service.Status], which says what a browser must do next, and then see
// [Service.plan], which is the whole state machine.
//
// A half-finished login is a [pending], which opens nothing. Only
// [Service.finish] and [Service.detach] turn one into a session.
package login

import (
	"context"
	"errors"
	"net/http"
	"net/netip"
	"time"

	"github.com/gatehouse-auth/gatehouse/delegate"
	"github.com/gatehouse-auth/gatehouse/internal/auth/admission"
	"github.com/gatehouse-auth/gatehouse/internal/base/secret"
	"github.com/gatehouse-auth/gatehouse/internal/core/account"
	"github.com/gatehouse-auth/gatehouse/internal/core/audit"
	"github.com/gatehouse-auth/gatehouse/internal/core/onetime"
	"github.com/gatehouse-auth/gatehouse/internal/core/revocation"
	"github.com/gatehouse-auth/gatehouse/internal/core/session"
	"github.com/gatehouse-auth/gatehouse/internal/core/site"
	"github.com/gatehouse-auth/gatehouse/twofactor/passkey"
)

var (
	// ErrOutOfStep means that what was sent is not what the login is waiting
	// for: it has expired, or another tab has moved it on.
	ErrOutOfStep = errors.New("the login is not at that step")

	// ErrStartOver means that the password was changed, and the visitor must
	// now log in with the new one.
	ErrStartOver = errors.New("the password was changed; log in again")
)

// InputError tells the visitor, in a sentence, what to type differently.
type InputError string

func (e InputError) Error() string { return string(e) }

// Store is what logins need of the store.
type Store interface {
	onetime.Store
	FactorStore
	TrustStore
	LinkStore
	AccessTokenStore
	AccountByID(ctx context.Context, id string) (account.Account, error)
	AccountByKey(ctx context.Context, backend, id, username string) (account.Account, error)
	MarkLogin(ctx context.Context, accountID string, now time.Time) error
	MarkFailure(ctx context.Context, accountID string, reason delegate.Reason, now time.Time) error
	RenewSession(ctx context.Context, s *session.Session) error
	Revoke(ctx context.Context, accountID string, event revocation.Event, spared string, now time.Time) error

	// PasswordChanged revokes, and notes the change so that a re-check does not do so again.
	PasswordChanged(ctx context.Context, accountID, spared string, changed, now time.Time) error
}

// Service runs logins. Its methods return a [*delegate.Refusal] for a refusal,
// which they have audited.
type Service struct {
	Door     *admission.Door
	Pipeline *delegate.Pipeline
	Accounts account.Register
	Sessions *session.Manager
	Store    Store
	Throttle *Throttle
	Audit    *audit.Log
	Key      secret.Key

	Policy Policy
	Texts  TextPolicy

	// HasPasskeyOnlyPlace reports whether some rule takes a passkey, and no app's code.
	HasPasskeyOnlyPlace func() bool

	// Passkeys is nil if there is no login site with a host name.
	Passkeys *passkey.Party

	Now   func() time.Time
	Sleep func(time.Duration)
}

// Browser is the visitor's side of one request.
type Browser struct {
	Request *http.Request
	Origin  site.Origin
	Address netip.Addr
	Service delegate.Service

	// Application is where the visitor is going, and Need is what it asks.
	Application string
	Need        session.Need

	// Vet, if set, can refuse a user whose password was right.
	Vet func(context.Context, admission.Applicant) error

	// vetDomain, if set, can refuse a domain before any password is tried in it.
	vetDomain func(string) error

	// Adding is a factor that the visitor has asked to add.
	Adding session.Method

	// Invitation is the token of an operator's enrolment link.
	Invitation string

	Cookies Cookies
}

// Cookies are the values that a browser keeps for us.
type Cookies struct{ Session, Login, Browser, Trust string }

// Status says what a browser must do next to meet its need.
func (s *Service) Status(ctx context.Context, b Browser) (Status, error) {
	current, err := s.Sessions.Find(ctx, b.Cookies.Session, b.Origin)
	if err != nil && !errors.Is(err, session.ErrNone) {
		return Status{}, err
	}
	if current != nil && b.Adding == "" {
		err := s.Door.Admit(ctx, admission.InBrowser(current, b.Address), admission.Application{Rule: admission.Asking(b.Need)})
		if _, lacking := admission.NeedOf(err); !lacking {
			return Status{Step: Done, Username: current.Principal.Username(), Session: current}, err
		}
	}

	p, next, err := s.resume(ctx, b)
	switch {
	case err == nil && (p.Adding == b.Adding || current == nil):
		return s.describe(p, next)
	case err != nil && !errors.Is(err, ErrOutOfStep):
		return Status{}, err
	case current == nil:
		return Status{Step: AskPassword}, nil
	}
	return s.stepUp(context.WithoutCancel(ctx), b, current)
}

// stepUp asks a visitor who is logged in for what their session lacks.
func (s *Service) stepUp(ctx context.Context, b Browser, current *session.Session) (Status, error) {
	p := s.newPending(b, current.Principal.Subject(), current.Principal.Result())
	p.Continues, p.StepsUp, p.Proof = current.ID, true, current.Proof
	status, err := Status{Step: AskPassword, Username: p.User.Username}, error(nil)
	if current.Proof.PasswordMeets(b.Need) {
		status, err = s.advance(ctx, b, p)
	}
	return status, s.failed(ctx, p.event(b, ""), err)
}

// Cancel abandons a half-finished login.
func (s *Service) Cancel(ctx context.Context, b Browser) error {
	p, err := s.pendings().Take(ctx, b.Cookies.Login)
	if errors.Is(err, onetime.ErrGone) {
		return nil
	} else if err != nil || p.StepsUp {
		return err
	}
	s.Audit.Record(ctx, p.event(b, audit.LoginRefused).Because(&delegate.Refusal{Reason: delegate.LoginAborted}))
	return nil
}

// Logout ends the browser's session, on every origin, and any login under way.
func (s *Service) Logout(ctx context.Context, b Browser) error {
	if err := s.Cancel(ctx, b); err != nil {
		return err
	}
	return s.endSession(ctx, b)
}

func (s *Service) endSession(ctx context.Context, b Browser) error {
	ended, err := s.Sessions.End(ctx, b.Cookies.Session, b.Origin)
	if errors.Is(err, session.ErrNone) {
		return nil
	} else if err != nil {
		return err
	}
	s.Audit.Record(ctx, b.event(ended.Event(audit.Logout)))
	return nil
}

func (b Browser) event(e audit.Event) audit.Event {
	e.Address, e.Application = b.Address, b.Application
	return e
}

// failed audits an error, if there is one, as a refusal or an outage, and returns it.
func (s *Service) failed(ctx context.Context, e audit.Event, err error) error {
	if _, typo := errors.AsType[InputError](err); err == nil || typo || errors.Is(err, ErrOutOfStep) {
		return err
	}
	e = e.Because(err)
	e.Kind = audit.LoginUnavailable
	if e.Reason != "" {
		e.Kind = audit.LoginRefused
		if e.AccountID != "" {
			// The audit event below reports a store that fails.
			_ = s.Store.MarkFailure(ctx, e.AccountID, e.Reason, s.Now())
		}
	}
	s.Audit.Record(ctx, e)
	return err
}
