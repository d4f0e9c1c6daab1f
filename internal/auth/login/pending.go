package login

import (
	"context"
	"errors"
	"time"

	"github.com/gatehouse-auth/gatehouse/delegate"
	"github.com/gatehouse-auth/gatehouse/internal/auth/firstfactor"
	"github.com/gatehouse-auth/gatehouse/internal/core/mfa"
	"github.com/gatehouse-auth/gatehouse/internal/core/onetime"
	"github.com/gatehouse-auth/gatehouse/internal/core/session"
	"github.com/gatehouse-auth/gatehouse/internal/core/site"
)

const (
	// stepLife is how long each step may take: enough to install an app.
	stepLife = 15 * time.Minute

	// loginLife bounds all steps together. Some can be repeated, and would
	// otherwise keep a first factor valid for ever.
	loginLife = 30 * time.Minute
)

// pending is a half-finished login. None exists before the first factor is right, so
// strangers cannot fill the store. Its token changes at every step.
type pending struct {
	firstfactor.Accepted
	mfa.State

	Origin site.Origin  `json:"origin"`
	Need   session.Need `json:"need"`

	// Due is when the present step times out.
	Due time.Time `json:"due"`

	// Continues is the session that Proof was taken from, if any. StepsUp is set if the
	// first factor was too, so that the user has not given it again.
	Continues string `json:"continues,omitempty"`
	StepsUp   bool   `json:"steps_up,omitempty"`

	Adding        mfa.Method `json:"adding,omitempty"`
	EnrolmentLink string     `json:"invitation,omitempty"`

	// Chosen is the method that the user has switched to.
	Chosen mfa.Method `json:"chosen,omitempty"`

	Trust trustOffer `json:"trust"`

	// OwesCodes is set if the login is to end with new recovery codes.
	OwesCodes bool `json:"owes_codes,omitempty"`
}

func newPending(r Request, user firstfactor.Accepted) *pending {
	return &pending{Accepted: user, State: mfa.NewState(), Origin: r.Origin, Need: r.Need, Adding: r.Adding, EnrolmentLink: r.EnrolmentLink}
}

// pendings keeps a login for a while after it is due, so that a late answer can be
// audited as a timeout.
func (f *Flow) pendings() onetime.Box[pending] {
	return onetime.Box[pending]{Kind: onetime.Login, Life: loginLife, Store: f.Store, Key: f.Key, Now: f.Now}
}

// resume returns the browser's login and what it is waiting for, or [ErrOutOfStep].
func (f *Flow) resume(ctx context.Context, r Request) (*pending, plan, error) {
	p, err := f.pendings().Peek(ctx, r.LoginCookie)
	if errors.Is(err, onetime.ErrGone) || err == nil && p.Origin != r.Origin {
		return nil, plan{}, ErrOutOfStep
	} else if err != nil {
		return nil, plan{}, err
	}
	if !f.Now().Before(p.Due) || f.Now().Sub(p.Began) >= loginLife {
		if err := f.spend(ctx, r); err == nil {
			_ = f.failed(ctx, r, &p, &delegate.Refusal{Reason: delegate.LoginTimeout}) // returns its argument
		}
		return nil, plan{}, ErrOutOfStep
	}
	if p.Continues != "" {
		if current := f.sessionOf(ctx, r, p.AccountID); current == nil || current.ID != p.Continues {
			return nil, plan{}, ErrOutOfStep
		}
	}
	next, err := f.planner().plan(ctx, &p)
	if delegate.ReasonOf(err) != "" || err == nil && (next.step == Done || next.step == AskFirstFactor) {
		// The configuration or the account has changed since the last step.
		err = ErrOutOfStep
	}
	return &p, next, err
}

// step runs one step of the browser's login. It finishes even if the client
// hangs up, so that every guess is counted.
func (f *Flow) step(ctx context.Context, r Request, run func(context.Context, *pending, plan) (Status, error)) (Status, error) {
	ctx = context.WithoutCancel(ctx)
	p, next, err := f.resume(ctx, r)
	if err != nil {
		return Status{}, err
	}
	status, err := run(ctx, p, next)
	return status, f.failed(ctx, r, p, err)
}

// spend uses up the login's token. Of two requests that race, one gets [onetime.ErrGone].
func (f *Flow) spend(ctx context.Context, r Request) error {
	_, err := f.pendings().Take(ctx, r.LoginCookie)
	return err
}

// advance stores a login for its next step, or finishes it.
func (f *Flow) advance(ctx context.Context, r Request, p *pending) (Status, error) {
	next, err := f.planner().plan(ctx, p)
	if isFirstStep := p.Challenge == nil; isFirstStep && next.have != nil {
		for _, warning := range next.have.Warnings() {
			event := p.Event(r.Request, warning.Kind)
			event.Detail = warning.Detail
			f.Audit.Record(ctx, event)
		}
	}
	switch {
	case err != nil:
		return Status{}, err
	case next.step == Done:
		return f.finish(ctx, r, p)
	case next.step == AskFirstFactor:
		return Status{Step: AskFirstFactor, Username: p.User.Username, Since: p.Began.Add(-session.FreshLife)}, nil
	case next.method != "":
		if err := next.have.Send(ctx, next.factorStep(r, p), false); err != nil {
			return Status{}, err
		}
	}
	p.NewChallenge()
	p.Due = f.Now().Add(stepLife)
	status, err := f.describe(r, p, next)
	if err == nil {
		status.Set.Login, err = f.pendings().Put(ctx, p.AccountID, *p)
	}
	return status, err
}
