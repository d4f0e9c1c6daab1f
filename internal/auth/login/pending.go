package login

import (
	"context"
	"errors"
	"time"

	"github.com/gatehouse-auth/gatehouse/delegate"
	"github.com/gatehouse-auth/gatehouse/internal/core/audit"
	"github.com/gatehouse-auth/gatehouse/internal/core/onetime"
	"github.com/gatehouse-auth/gatehouse/internal/core/session"
	"github.com/gatehouse-auth/gatehouse/internal/core/site"
	"github.com/gatehouse-auth/gatehouse/twofactor"
	"github.com/gatehouse-auth/gatehouse/twofactor/passkey"
)

const (
	// stepLife is how long each step may take: enough to install an app.
	stepLife = 15 * time.Minute

	// loginLife bounds all steps together. Some can be repeated, and would
	// otherwise keep a password's proof alive for ever.
	loginLife = 30 * time.Minute
)

// pending is a login whose password was right. None exists before that, so
// strangers cannot fill the store. Its token changes at every step.
type pending struct {
	AccountID string           `json:"account"`
	User      delegate.Result  `json:"user"`
	Attempt   delegate.Attempt `json:"attempt"`
	Origin    site.Origin      `json:"origin"`
	Began     time.Time        `json:"began"`

	// Due is when the present step times out.
	Due time.Time `json:"due"`

	Need  session.Need  `json:"need"`
	Proof session.Proof `json:"proof"`

	// Continues is the session that Proof began as, if any. With StepsUp, that
	// session's password stands for this login's.
	Continues string `json:"continues,omitempty"`
	StepsUp   bool   `json:"steps_up,omitempty"`

	// Expired is a password that must be changed. It is bytes, since JSON would
	// alter a string that is not UTF-8.
	Expired []byte `json:"expired,omitempty"`

	Adding     session.Method `json:"adding,omitempty"`
	Invitation string         `json:"invitation,omitempty"`

	// Chosen is the method that the visitor has switched to.
	Chosen session.Method `json:"chosen,omitempty"`

	TOTP      twofactor.TOTP `json:"totp"`
	Challenge []byte         `json:"challenge"`
	Text      text           `json:"text"`
	Trust     trustOffer     `json:"trust"`

	// BrowserGeneration is the account's, for the cookie that makes the browser known.
	BrowserGeneration int `json:"browser_generation,omitempty"`

	// OwesCodes is set if the login is to end with new recovery codes.
	OwesCodes bool `json:"owes_codes,omitempty"`

	// actor is the member that passed the login on, if any.
	actor string
}

// pendings keeps a login for a while after it is due, so that a late answer can be
// audited as one.
func (s *Service) pendings() onetime.Box[pending] {
	return onetime.Box[pending]{Kind: onetime.Login, Life: loginLife, Store: s.Store, Key: s.Key, Now: s.Now}
}

func (s *Service) newPending(b Browser, accountID string, user delegate.Result) pending {
	return pending{
		AccountID: accountID, User: user, Attempt: b.attempt(), Origin: b.Origin, Began: s.Now(),
		Need: b.Need, Adding: b.Adding, Invitation: b.Invitation, TOTP: twofactor.NewTOTP(),
	}
}

func (p *pending) principal() delegate.Principal { return delegate.Seal(p.AccountID, p.User) }

func (p *pending) event(b Browser, kind audit.Kind) audit.Event {
	return b.event(audit.Event{Kind: kind, AccountID: p.AccountID, Username: p.User.Username, Backend: p.User.Source, Actor: p.actor})
}

// resume returns the browser's login and what it is waiting for, or [ErrOutOfStep].
func (s *Service) resume(ctx context.Context, b Browser) (pending, plan, error) {
	p, err := s.pendings().Peek(ctx, b.Cookies.Login)
	if errors.Is(err, onetime.ErrGone) || err == nil && p.Origin != b.Origin {
		return pending{}, plan{}, ErrOutOfStep
	} else if err != nil {
		return pending{}, plan{}, err
	}
	if !s.Now().Before(p.Due) || s.Now().Sub(p.Began) >= loginLife {
		if s.spend(ctx, b) == nil {
			_ = s.failed(ctx, p.event(b, ""), &delegate.Refusal{Reason: delegate.LoginTimeout}) // returns its argument
		}
		return pending{}, plan{}, ErrOutOfStep
	}
	if p.Continues != "" {
		if current := s.sessionOf(ctx, b, p.AccountID); current == nil || current.ID != p.Continues {
			return pending{}, plan{}, ErrOutOfStep
		}
	}
	next, err := s.plan(ctx, &p)
	if delegate.ReasonOf(err) != "" || err == nil && (next.step == Done || next.step == AskPassword) {
		// The configuration or the account has changed under the login.
		err = ErrOutOfStep
	}
	return p, next, err
}

// step runs one step of the browser's login. It finishes even if the visitor
// hangs up, so that every guess is counted.
func (s *Service) step(ctx context.Context, b Browser, run func(context.Context, pending, plan) (Status, error)) (Status, error) {
	ctx = context.WithoutCancel(ctx)
	p, next, err := s.resume(ctx, b)
	if err != nil {
		return Status{}, err
	}
	status, err := run(ctx, p, next)
	return status, s.failed(ctx, p.event(b, ""), err)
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
	next, err := s.plan(ctx, &p)
	if next.factors.unreadable != nil && p.Challenge == nil {
		s.Audit.Record(ctx, p.event(b, audit.PhoneUnreadable).Because(next.factors.unreadable))
	}
	switch {
	case err != nil:
		return Status{}, err
	case next.step == Done:
		return s.finish(ctx, b, p)
	case next.step == AskPassword:
		return Status{Step: AskPassword, Username: p.User.Username, Since: p.Began.Add(-FreshLife)}, nil
	}
	if number := next.number(&p); number != "" && number != p.Text.Number {
		if err := s.sendCode(ctx, b, &p, next, number); err != nil {
			return Status{}, err
		}
	}
	p.Challenge, p.Due = passkey.NewChallenge(), s.Now().Add(stepLife)
	status, err := s.describe(p, next)
	if err == nil {
		status.Set.Login, err = s.pendings().Put(ctx, p.AccountID, p)
	}
	return status, err
}

// Choose switches to another of the methods on offer.
func (s *Service) Choose(ctx context.Context, b Browser, method session.Method) (Status, error) {
	return s.step(ctx, b, func(ctx context.Context, p pending, next plan) (Status, error) {
		if !next.choices.Has(method) {
			return Status{}, ErrOutOfStep
		}
		if err := s.spend(ctx, b); err != nil {
			return Status{}, err
		}
		p.Chosen = method
		return s.advance(ctx, b, p)
	})
}
