package login

import (
	"context"
	"errors"

	"github.com/gatehouse-auth/gatehouse/delegate"
	"github.com/gatehouse-auth/gatehouse/internal/auth/firstfactor"
	"github.com/gatehouse-auth/gatehouse/internal/auth/provider"
	"github.com/gatehouse-auth/gatehouse/internal/core/audit"
	"github.com/gatehouse-auth/gatehouse/internal/core/onetime"
	"github.com/gatehouse-auth/gatehouse/internal/core/session"
)

// SubmitPassword starts a login, in place of any that the browser had begun.
func (f *Flow) SubmitPassword(ctx context.Context, r Request, typed delegate.Credentials) (Status, error) {
	// A guess must be counted even if its sender hangs up.
	ctx = context.WithoutCancel(ctx)
	attempt, err := f.FirstFactor.Credentials(ctx, r.Request, typed)
	if err != nil {
		return Status{}, err
	}
	return f.startWithPassword(ctx, r, attempt)
}

// TryCredentials starts a login if a hook supplies credentials from the request.
// Otherwise the step stays [AskFirstFactor].
func (f *Flow) TryCredentials(ctx context.Context, r Request) (Status, error) {
	ctx = context.WithoutCancel(ctx)
	attempt, err := f.FirstFactor.Credentials(ctx, r.Request, delegate.Credentials{})
	if err != nil || !attempt.Supplied {
		return Status{Step: AskFirstFactor}, err
	}
	return f.startWithPassword(ctx, r, attempt)
}

func (f *Flow) startWithPassword(ctx context.Context, r Request, attempt delegate.Attempt) (Status, error) {
	user, err := f.FirstFactor.ByPassword(ctx, r.Request, attempt)
	if err != nil {
		return Status{}, err
	}
	return f.start(ctx, r, user, attempt.Password)
}

// SubmitVouched starts a login with the answer of the named provider, which ask fetches.
func (f *Flow) SubmitVouched(ctx context.Context, r Request, name string, ask func() (provider.Vouched, error)) (Status, error) {
	ctx = context.WithoutCancel(ctx)
	vouched, err := ask()
	if errors.Is(err, provider.ErrPush) {
		return Status{}, err // the login goes on
	} else if err != nil {
		return Status{}, f.Audit.Failed(ctx, r.Event(audit.Event{Backend: name}), err)
	}
	user, err := f.FirstFactor.ByProvider(ctx, r.Request, vouched)
	if err != nil {
		return Status{}, err
	}
	return f.start(ctx, r, user, "")
}

// start begins the steps that follow a first factor. The password is empty if there was none.
func (f *Flow) start(ctx context.Context, r Request, user firstfactor.Accepted, password string) (status Status, _ error) {
	p := newPending(r, user)
	err := f.carryOver(ctx, r, p)
	if err == nil {
		err = f.Trusted.use(ctx, r, p, password)
	}
	if err == nil {
		status, err = f.advance(ctx, r, p)
	}
	return status, f.failed(ctx, r, p, err)
}

// carryOver keeps what the same user has just done in the browser's other tabs, and
// logs anyone else out.
func (f *Flow) carryOver(ctx context.Context, r Request, p *pending) error {
	earlier, err := f.pendings().Take(ctx, r.LoginCookie)
	if err != nil && !errors.Is(err, onetime.ErrGone) {
		return err
	}
	if earlier.AccountID == p.AccountID {
		p.CarryOver(earlier.State, f.Now())
	}

	current := f.sessionOf(ctx, r, p.AccountID)
	if current == nil {
		return f.endSession(ctx, r)
	}
	if p.Expired != nil || len(p.Proof.Factors) > 0 {
		return nil
	}
	// A token has one auth_time for all the factors that it claims. So only recent factors
	// are kept, and the login is dated to the oldest of them.
	for _, factor := range current.Proof.Factors {
		if factor.At.Before(p.Need.Since) || p.Began.Sub(factor.At) > session.FreshLife {
			continue
		}
		if p.Proof.At.IsZero() || factor.At.Before(p.Proof.At) {
			p.Proof.At = factor.At
		}
		p.Continues, p.Proof = current.ID, p.Proof.WithFactor(factor)
	}
	if p.Continues != "" && p.Proof.At.Before(current.Proof.At) {
		p.Proof.At = current.Proof.At // never date it before the login that it continues
	}
	return nil
}
