package login

import (
	"context"
	"errors"
	"time"

	"github.com/gatehouse-auth/gatehouse/delegate"
	"github.com/gatehouse-auth/gatehouse/internal/account"
	"github.com/gatehouse-auth/gatehouse/internal/audit"
	"github.com/gatehouse-auth/gatehouse/internal/onetime"
	"github.com/gatehouse-auth/gatehouse/internal/session"
	"github.com/gatehouse-auth/gatehouse/internal/site"
	"github.com/gatehouse-auth/gatehouse/twofactor"
)

// stepLife is how long each step may take: enough to install an app.
const stepLife = 15 * time.Minute

// pending is a login whose password was right. None exists before that, so
// strangers cannot fill the store. Its token changes at every step.
type pending struct {
	AccountID string      `json:"account"`
	Backend   string      `json:"backend"`
	BackendID string      `json:"backend_id"`
	Username  string      `json:"username"`
	Origin    site.Origin `json:"origin"`
	Began     time.Time   `json:"began"`

	// GuessKey is that of the candidate whose password was tried.
	GuessKey string `json:"guess_key,omitempty"`

	// StepsUp is the session whose password stands for this login's, if any.
	StepsUp string `json:"steps_up,omitempty"`

	NeedsFactor bool           `json:"needs_factor,omitempty"`
	Proof       session.Proof  `json:"proof"`
	Enrolment   twofactor.TOTP `json:"enrolment"`

	// Expired is set until a password that must be changed has been.
	Expired *credentials `json:"expired,omitempty"`
}

// credentials are bytes, since JSON would alter a string that is not UTF-8.
type credentials struct {
	Username string `json:"username"`
	Password []byte `json:"password"`
}

func (s *Service) pendings() onetime.Box[pending] {
	return onetime.Box[pending]{Kind: "login", Life: stepLife, Store: s.Store, Key: s.Key, Now: s.Now}
}

func (s *Service) newPending(b Browser, a account.Account) pending {
	return pending{
		AccountID: a.ID, Backend: a.Backend, BackendID: a.Properties.ID, Username: a.Properties.Username,
		Origin: b.Origin, Began: s.Now(), NeedsFactor: s.Need(b.Need).SecondFactor, Enrolment: twofactor.NewTOTP(),
	}
}

func (p pending) status(step Step) Status {
	status := Status{Step: step, Username: p.Username}
	if step == AskEnrolment {
		status.Enrolment = p.Enrolment
	}
	return status
}

func (p pending) event(b Browser, kind audit.Kind) audit.Event {
	return b.event(audit.Event{Kind: kind, AccountID: p.AccountID, Username: p.Username, Backend: p.Backend})
}

// nextStep is the whole state machine. It reads the account's factors afresh,
// so a login that began before an enrolment cannot enrol past it.
func (s *Service) nextStep(ctx context.Context, p pending) (Step, error) {
	lacksFactor := p.Proof.Factor == "" && (p.NeedsFactor || s.RequireFactor)
	if lacksFactor || p.Proof.Factor == "" && p.Expired != nil {
		factors, err := s.Store.Factors(ctx, p.AccountID)
		if err != nil {
			return AskPassword, err
		}
		if len(factors) > 0 {
			return AskCode, nil
		}
	}
	switch {
	case p.Expired != nil:
		return AskNewPassword, nil
	case lacksFactor:
		return AskEnrolment, nil
	}
	return Done, nil
}

// resume returns the browser's login and its step, or [ErrOutOfStep].
func (s *Service) resume(ctx context.Context, b Browser) (pending, Step, error) {
	p, err := s.pendings().Peek(ctx, b.Cookies.Login)
	if errors.Is(err, onetime.ErrGone) || err == nil && p.Origin != b.Origin {
		return pending{}, AskPassword, ErrOutOfStep
	} else if err != nil {
		return pending{}, AskPassword, err
	}
	step, err := s.nextStep(ctx, p)
	if err == nil && step == Done {
		// A reload has dropped the requirement that this login was waiting on.
		err = ErrOutOfStep
	}
	return p, step, err
}

// spend uses up the login's token. Of two requests that race, one goes on.
func (s *Service) spend(ctx context.Context, b Browser) error {
	_, err := s.pendings().Take(ctx, b.Cookies.Login)
	if errors.Is(err, onetime.ErrGone) {
		return ErrOutOfStep
	}
	return err
}

// advance stores a login for its next step, or finishes it.
func (s *Service) advance(ctx context.Context, b Browser, p pending) (Status, error) {
	step, err := s.nextStep(ctx, p)
	if err != nil {
		return Status{}, err
	}
	if step == Done {
		return s.finish(ctx, b, p)
	}
	status := p.status(step)
	status.Set.Login, err = s.pendings().Put(ctx, p.AccountID, p)
	return status, err
}

func (s *Service) finish(ctx context.Context, b Browser, p pending) (Status, error) {
	status := p.status(Done)
	if p.StepsUp == "" {
		p.Proof.At = s.Now()
		status.Set.Browser = s.Throttle.browserCookie(p.Backend, p.GuessKey)
	}
	var err error
	if status.Set.Session, err = s.issueCookie(ctx, b, p); err == nil {
		status.Session, err = s.Sessions.Find(ctx, status.Set.Session, b.Origin)
	}
	if errors.Is(err, session.ErrNone) {
		return Status{}, delegate.Refuse(delegate.LoginAborted, "the account or its session was ended during the login")
	} else if err != nil {
		return Status{}, err
	}
	if err := s.Store.MarkLogin(ctx, p.AccountID, s.Now()); err != nil {
		return Status{}, err
	}
	event := p.event(b, audit.Login)
	event.Detail = p.Proof.String()
	s.Audit.Record(ctx, event)
	return status, nil
}

// issueCookie carries on the browser's session if that is the same person's, so
// their other applications stay open.
func (s *Service) issueCookie(ctx context.Context, b Browser, p pending) (string, error) {
	current := s.sessionOf(ctx, b, p.AccountID)
	if p.StepsUp != "" && (current == nil || current.ID != p.StepsUp) {
		return "", session.ErrNone
	}
	if current != nil {
		return s.Sessions.AddCookie(ctx, current.ID, b.Origin, p.Proof, b.Cookies.Session)
	}
	opening := session.Opening{AccountID: p.AccountID, Began: p.Began, Address: b.Address, UserAgent: b.UserAgent}
	return s.Sessions.Start(ctx, opening, b.Origin, p.Proof)
}

// sessionOf returns the browser's session if it is surely that account's, or nil.
func (s *Service) sessionOf(ctx context.Context, b Browser, accountID string) *session.Session {
	current, err := s.Sessions.Find(ctx, b.Cookies.Session, b.Origin)
	if err != nil || current.Account.ID != accountID {
		return nil
	}
	return current
}
