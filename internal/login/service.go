// Package login runs one login from the password to the session. Start at
// [Service.Status], which says what a browser must do next.
//
// A half-finished login is a [pending], which opens nothing. Only
// [Service.finish] turns one into a session.
package login

import (
	"context"
	"errors"
	"net/netip"
	"time"

	"github.com/gatehouse-auth/gatehouse/delegate"
	"github.com/gatehouse-auth/gatehouse/internal/account"
	"github.com/gatehouse-auth/gatehouse/internal/audit"
	"github.com/gatehouse-auth/gatehouse/internal/onetime"
	"github.com/gatehouse-auth/gatehouse/internal/secret"
	"github.com/gatehouse-auth/gatehouse/internal/session"
	"github.com/gatehouse-auth/gatehouse/internal/site"
	"github.com/gatehouse-auth/gatehouse/twofactor"
)

var (
	// ErrOutOfStep means that what was sent is not what the login is waiting
	// for: it has expired, or another tab has moved it on.
	ErrOutOfStep = errors.New("the login is not at that step")

	// ErrStartOver means that the password was changed, and the visitor must
	// now log in with the new one.
	ErrStartOver = errors.New("the password was changed; log in again")
)

// Store is what logins need of the store.
type Store interface {
	onetime.Store
	FactorStore
	EndSessionsOf(ctx context.Context, accountID string, now time.Time) error
	MarkLogin(ctx context.Context, accountID string, now time.Time) error
}

// Service runs logins. Its methods return a [*delegate.Refusal] for a refusal,
// which they have audited.
type Service struct {
	Pipeline *delegate.Pipeline
	Accounts account.Register
	Sessions *session.Manager
	Store    Store
	Throttle *Throttle
	Audit    *audit.Log
	Key      secret.Key

	// RequireFactor asks everyone for a second factor.
	RequireFactor bool

	// Drift is how many TOTP steps a phone's clock may be off by.
	Drift int

	Now   func() time.Time
	Sleep func(time.Duration)
}

// Browser is the visitor's side of one request.
type Browser struct {
	Origin    site.Origin
	Address   netip.Addr
	UserAgent string

	// Application is where the visitor is going, and Need is what it asks.
	Application string
	Need        session.Need

	Cookies Cookies
}

// Cookies are the values that a browser keeps for us.
type Cookies struct{ Session, Login, Browser string }

// Step is what a login is waiting for.
type Step int

// The steps. An existing second factor comes before a forced password change,
// and a first enrolment after it.
const (
	AskPassword Step = iota
	AskCode
	AskNewPassword
	AskEnrolment
	Done
)

// Status is where a login stands.
type Status struct {
	Step     Step
	Username string

	// Enrolment is the key to show at [AskEnrolment].
	Enrolment twofactor.TOTP

	// Session is set when the step is [Done].
	Session *session.Session

	// RecoveryCodes are set once, by the enrolment that made them.
	RecoveryCodes []string

	// Set holds the cookies that have a new value.
	Set Cookies
}

// Status says what a browser must do next to meet its need.
func (s *Service) Status(ctx context.Context, b Browser) (Status, error) {
	need := s.Need(b.Need)
	current, err := s.Sessions.Find(ctx, b.Cookies.Session, b.Origin)
	if err != nil && !errors.Is(err, session.ErrNone) {
		return Status{}, err
	}
	if current != nil && current.Proof.Meets(need) {
		return Status{Step: Done, Username: current.Account.Properties.Username, Session: current}, nil
	}

	p, step, err := s.resume(ctx, b)
	switch {
	case err == nil:
		return p.status(step), nil
	case !errors.Is(err, ErrOutOfStep):
		return Status{}, err
	case current == nil:
		return Status{Step: AskPassword}, nil
	}
	return s.stepUp(ctx, b, current)
}

// stepUp asks a visitor who is logged in for what their session lacks.
func (s *Service) stepUp(ctx context.Context, b Browser, current *session.Session) (Status, error) {
	askPassword := Status{Step: AskPassword, Username: current.Account.Properties.Username}
	if !current.Proof.PasswordMeets(b.Need) {
		return askPassword, nil
	}
	p := s.newPending(b, current.Account)
	p.StepsUp, p.Proof = current.ID, session.Proof{At: current.Proof.At}
	step, err := s.nextStep(ctx, p)
	if err != nil {
		return Status{}, err
	}
	// A stolen cookie must not be enough to enrol the thief's phone.
	if step == AskEnrolment && s.Now().Sub(current.Proof.At) >= stepLife {
		return askPassword, nil
	}
	return s.advance(ctx, b, p)
}

// Cancel abandons a half-finished login.
func (s *Service) Cancel(ctx context.Context, b Browser) error {
	p, err := s.pendings().Take(ctx, b.Cookies.Login)
	if errors.Is(err, onetime.ErrGone) {
		return nil
	} else if err != nil {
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
	s.Audit.Record(ctx, b.event(ended.Account.Event(audit.Logout)))
	return nil
}

// Need adds what is asked of everyone to what one place asks.
func (s *Service) Need(need session.Need) session.Need {
	need.SecondFactor = need.SecondFactor || s.RequireFactor
	return need
}

func (b Browser) event(e audit.Event) audit.Event {
	e.Address, e.Application = b.Address, b.Application
	return e
}

// failed audits an error as a refusal or an outage, and returns it.
func (s *Service) failed(ctx context.Context, e audit.Event, err error) error {
	if errors.Is(err, ErrOutOfStep) {
		return err
	}
	e.Kind = audit.LoginRefused
	if delegate.ReasonOf(err) == "" {
		e.Kind = audit.LoginUnavailable
	}
	s.Audit.Record(ctx, e.Because(err))
	return err
}
