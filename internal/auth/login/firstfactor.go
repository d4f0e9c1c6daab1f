package login

import (
	"context"
	"errors"
	"time"

	"github.com/gatehouse-auth/gatehouse/delegate"
	"github.com/gatehouse-auth/gatehouse/internal/auth/admission"
	"github.com/gatehouse-auth/gatehouse/internal/core/account"
	"github.com/gatehouse-auth/gatehouse/internal/core/onetime"
	"github.com/gatehouse-auth/gatehouse/internal/core/session"
)

// proved is a first factor that was right. A password, a hook and a provider each yield
// one, and all that follows is the same for them.
type proved struct {
	// User has been through steps 5 to 7. Its Source and ID say whose account it is.
	User    delegate.Result
	Attempt delegate.Attempt

	// Began is a time before the source was asked. What was revoked since ends this login too.
	Began time.Time

	// Proof has a time only if the source tells of an earlier login, and the second
	// factors that the source vouches for.
	Proof session.Proof

	// Partial is set if the source may have left details out, as a token's scopes do.
	Partial bool
}

// accept writes the account of a user who has been proved, and asks the door. The
// result names the account, if there is one, even with an error.
func (s *Service) accept(ctx context.Context, b Browser, first proved) (pending, error) {
	a, err := s.save(ctx, first)
	if err == nil {
		err = s.vet(ctx, b, a, first.User)
	}
	p := s.newPending(b, a.ID, first.User)
	p.Began, p.Attempt, p.Proof = first.Began, first.Attempt, first.Proof
	p.Attempt.Password, p.BrowserGeneration = "", a.BrowserGeneration
	return p, err
}

func (s *Service) save(ctx context.Context, first proved) (account.Account, error) {
	user := first.User
	if first.Partial {
		known, err := s.Store.AccountByKey(ctx, user.Source, user.ID, "")
		if err == nil {
			user = known.User
			user.Username, user.LoginName = first.User.Username, first.User.LoginName
		} else if !errors.Is(err, account.ErrNotFound) {
			return account.Account{}, err
		}
	}
	return s.Accounts.Save(ctx, user, first.Began)
}

// vet refuses a user for what their backend cannot know.
func (s *Service) vet(ctx context.Context, b Browser, a account.Account, result delegate.Result) error {
	user := b.applicant(&session.Session{Principal: delegate.Seal(a.ID, result), Attempt: b.attempt()}, admission.Starting)
	user.Disabled = a.Disabled
	if err := s.Door.Admit(ctx, user, admission.Application{}); err != nil || b.Vet == nil {
		return err
	}
	return b.Vet(ctx, user)
}

// start takes a browser on from its first factor. The password is empty if there was none.
func (s *Service) start(ctx context.Context, b Browser, p pending, password string) (status Status, _ error) {
	err := s.carryOver(ctx, b, &p)
	if err == nil {
		err = s.useTrust(ctx, b, &p, password)
	}
	if err == nil {
		status, err = s.advance(ctx, b, p)
	}
	return status, s.failed(ctx, p.event(b, ""), err)
}

// carryOver keeps what the same person has just done in the browser's other tabs, and
// logs anyone else out.
func (s *Service) carryOver(ctx context.Context, b Browser, p *pending) error {
	earlier, err := s.pendings().Take(ctx, b.Cookies.Login)
	if err != nil && !errors.Is(err, onetime.ErrGone) {
		return err
	}
	if earlier.AccountID == p.AccountID {
		p.TOTP = earlier.TOTP // they may have scanned it already
		if earlier.Text.Tag != "" && s.Now().Before(earlier.Text.Expires) {
			p.Text = earlier.Text
		}
	}
	current := s.sessionOf(ctx, b, p.AccountID)
	if current == nil {
		return s.endSession(ctx, b)
	}
	if p.Expired != nil || len(p.Proof.Factors) > 0 {
		return nil
	}
	// A token gives one time for all that it claims. So only a recent factor is kept, and
	// the login then counts as no newer than that.
	for _, factor := range current.Proof.Factors {
		if factor.At.Before(p.Need.Since) || p.Began.Sub(factor.At) > FreshLife {
			continue
		}
		if p.Proof.At.IsZero() || factor.At.Before(p.Proof.At) {
			p.Proof.At = factor.At
		}
		p.Continues, p.Proof = current.ID, p.Proof.WithFactor(factor)
	}
	if p.Continues != "" && p.Proof.At.Before(current.Proof.At) {
		p.Proof.At = current.Proof.At // it claimed these factors already
	}
	return nil
}
