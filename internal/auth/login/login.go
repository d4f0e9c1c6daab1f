// Package login takes a user from their first factor to a session. [Flow] does so for a
// browser, over several requests: start at [Flow.Status], and then read plan.go, which is
// the whole state machine. [Direct] does so in one request, for programs.
//
// A half-finished login opens nothing. Only finish.go and direct.go open sessions.
package login

import (
	"context"
	"errors"
	"time"

	"github.com/gatehouse-auth/gatehouse/delegate"
	"github.com/gatehouse-auth/gatehouse/internal/auth/admission"
	"github.com/gatehouse-auth/gatehouse/internal/auth/enrolment"
	"github.com/gatehouse-auth/gatehouse/internal/auth/firstfactor"
	"github.com/gatehouse-auth/gatehouse/internal/base/secret"
	"github.com/gatehouse-auth/gatehouse/internal/core/audit"
	"github.com/gatehouse-auth/gatehouse/internal/core/mfa"
	"github.com/gatehouse-auth/gatehouse/internal/core/mfa/verifier"
	"github.com/gatehouse-auth/gatehouse/internal/core/onetime"
	"github.com/gatehouse-auth/gatehouse/internal/core/session"
	"github.com/gatehouse-auth/gatehouse/internal/core/site"
)

var (
	// ErrOutOfStep means that what was sent is not what the login is waiting
	// for: it has expired, or another tab has moved it on.
	ErrOutOfStep = errors.New("the login is not at that step")

	// ErrStartOver means that the password was changed, and the user must
	// now log in with the new one.
	ErrStartOver = errors.New("the password was changed; log in again")
)

// Store is what logins need of the store.
type Store interface {
	onetime.Store
	RenewSession(ctx context.Context, s *session.Session) error
}

// Config is what logins work with.
type Config struct {
	FirstFactor *firstfactor.Checker
	Factors     *mfa.Service
	Links       *enrolment.Links
	Trusted     *TrustedBrowsers
	Door        *admission.Door
	Sessions    *session.Manager
	Store       Store
	Audit       *firstfactor.Recorder
	Key         secret.Key
	Now         func() time.Time
}

// Flow runs the logins of browsers. Its methods return a [*delegate.Refusal] for a
// refusal, which they have audited.
type Flow struct{ Config }

// Request is one request of a browser's login.
type Request struct {
	firstfactor.Request
	Origin site.Origin

	// Need is what the application asks.
	Need session.Need

	// Adding is a factor that the user has asked to add.
	Adding mfa.Method

	// EnrolmentLink is the token of an operator's link.
	EnrolmentLink string

	SessionCookie, LoginCookie, TrustCookie string
}

// Cookies are the cookies to set. An empty one stays as it is.
type Cookies struct{ Session, Login, Browser, Trust string }

// Status is where a login stands.
type Status struct {
	Step     Step
	Username string

	// Method is the factor to ask for or enrol, and Choices are all those on offer.
	Method  mfa.Method
	Choices mfa.Methods

	// Prompt is what the page shows for Method.
	Prompt verifier.Prompt

	// Optional is set if the user is logged in and asked for this step themselves.
	Optional bool

	// SteppingUp is set if the user is logged in, and an application asks for more.
	SteppingUp bool

	// Message is what a backend or hook has to tell the user about this step.
	Message string

	// TrustLife is how long the browser would be trusted, if that is on offer.
	TrustLife time.Duration

	// Since is set if the first factor was too old: it must be from this time or later.
	Since time.Time

	// Session is set when the step is [Done].
	Session *session.Session

	// RecoveryCodes are set once, by the login that made them.
	RecoveryCodes []string

	Set Cookies
}

// Status says what a browser must do next to meet its need.
func (f *Flow) Status(ctx context.Context, r Request) (Status, error) {
	current, err := f.Sessions.Find(ctx, r.SessionCookie, r.Origin)
	if err != nil && !errors.Is(err, session.ErrNone) {
		return Status{}, err
	}
	if current != nil && r.Adding == "" {
		err := f.Door.Admit(ctx, admission.InBrowser(current, r.Address), admission.Application{Rule: admission.Asking(r.Need)})
		if _, lacking := admission.NeedOf(err); !lacking {
			return Status{Step: Done, Username: current.Principal.Username(), Session: current}, err
		}
	}

	p, next, err := f.resume(ctx, r)
	switch {
	case err == nil && (p.Adding == r.Adding || current == nil):
		return f.describe(r, p, next)
	case err != nil && !errors.Is(err, ErrOutOfStep):
		return Status{}, err
	case current == nil:
		return Status{Step: AskFirstFactor}, nil
	}
	return f.stepUp(context.WithoutCancel(ctx), r, current)
}

// stepUp asks a user who is logged in for what their session lacks.
func (f *Flow) stepUp(ctx context.Context, r Request, current *session.Session) (Status, error) {
	if !current.Proof.FirstFactorMeets(r.Need) {
		return Status{Step: AskFirstFactor, Username: current.Principal.Username()}, nil
	}
	p := newPending(r, firstfactor.Accepted{
		AccountID: current.Principal.Subject(), User: current.Principal.Result(), Attempt: r.Attempt(), Began: f.Now(), Proof: current.Proof,
	})
	p.Continues, p.StepsUp = current.ID, true
	status, err := f.advance(ctx, r, p)
	return status, f.failed(ctx, r, p, err)
}

func (f *Flow) describe(r Request, p *pending, next plan) (status Status, err error) {
	status = Status{Step: next.step, Username: p.User.Username, Method: next.method, Choices: next.choices, Optional: p.Adding != ""}
	status.SteppingUp = p.StepsUp && !status.Optional
	if next.step == AskSecondFactor && p.Trust.Tag != "" && p.Need.Since.IsZero() {
		status.TrustLife = f.Trusted.Life
	}
	if next.step == AskNewPassword {
		status.Message = p.ExpiredMessage
	}
	if next.method != "" {
		status.Prompt, err = next.have.Prompt(next.factorStep(r, p))
	}
	return status, err
}

// Cancel abandons a half-finished login.
func (f *Flow) Cancel(ctx context.Context, r Request) error {
	p, err := f.pendings().Take(ctx, r.LoginCookie)
	if errors.Is(err, onetime.ErrGone) {
		return nil
	} else if err != nil || p.StepsUp {
		return err
	}
	f.Audit.Record(ctx, p.Event(r.Request, audit.LoginRefused).Because(&delegate.Refusal{Reason: delegate.LoginAborted}))
	return nil
}

// Logout ends the browser's session, on every origin, and any login under way.
func (f *Flow) Logout(ctx context.Context, r Request) error {
	if err := f.Cancel(ctx, r); err != nil {
		return err
	}
	return f.endSession(ctx, r)
}

func (f *Flow) endSession(ctx context.Context, r Request) error {
	ended, err := f.Sessions.End(ctx, r.SessionCookie, r.Origin)
	if errors.Is(err, session.ErrNone) {
		return nil
	} else if err != nil {
		return err
	}
	f.Audit.Record(ctx, r.Event(ended.Event(audit.Logout)))
	return nil
}

// failed audits a login's error, if it has one, and returns it. Losing a race with another
// tab is no failure, and becomes [ErrOutOfStep].
func (f *Flow) failed(ctx context.Context, r Request, p *pending, err error) error {
	switch {
	case errors.Is(err, ErrOutOfStep):
		return err
	case errors.Is(err, mfa.ErrChanged), errors.Is(err, onetime.ErrGone):
		return ErrOutOfStep
	}
	return f.Audit.Failed(ctx, p.Event(r.Request, ""), err)
}
