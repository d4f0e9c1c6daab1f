package login

import (
	"cmp"
	"context"
	"slices"
	"time"

	"github.com/gatehouse-auth/gatehouse/delegate"
	"github.com/gatehouse-auth/gatehouse/internal/core/account"
	"github.com/gatehouse-auth/gatehouse/internal/core/audit"
	"github.com/gatehouse-auth/gatehouse/internal/core/revocation"
	"github.com/gatehouse-auth/gatehouse/internal/core/session"
)

// refusalBeat hides why a password was refused. An unknown name costs no hash
// and no bind, so every refusal is held back to the next multiple of this.
const refusalBeat = 500 * time.Millisecond

// SubmitPassword starts a login, in place of any that the browser had begun.
func (s *Service) SubmitPassword(ctx context.Context, b Browser, typed delegate.Credentials) (Status, error) {
	// A guess must be counted even if its sender hangs up.
	ctx = context.WithoutCancel(ctx)
	attempt, err := s.credentials(ctx, b, typed)
	if err != nil {
		return Status{}, err
	}
	return s.startWithPassword(ctx, b, attempt)
}

// TryCredentials starts a login if a hook supplies credentials from the request.
// Otherwise the step stays [AskPassword].
func (s *Service) TryCredentials(ctx context.Context, b Browser) (Status, error) {
	ctx = context.WithoutCancel(ctx)
	attempt, err := s.credentials(ctx, b, delegate.Credentials{})
	if err != nil || !attempt.Supplied {
		return Status{Step: AskPassword}, err
	}
	return s.startWithPassword(ctx, b, attempt)
}

func (b Browser) attempt() delegate.Attempt {
	return delegate.Attempt{Service: cmp.Or(b.Service, delegate.Browser), Application: b.Application, Address: b.Address}
}

// credentials is step 1. It runs for typed credentials too, or typing would get
// around a hook that denies.
func (s *Service) credentials(ctx context.Context, b Browser, typed delegate.Credentials) (delegate.Attempt, error) {
	attempt := b.attempt()
	attempt.Username, attempt.Password, attempt.Domain = typed.Username, typed.Password, typed.Domain
	ask := func() (err error) {
		attempt, err = s.Pipeline.Credentials(ctx, b.Request, attempt)
		return err
	}
	var err error
	// The hook sees no form, but it does see a password in a header.
	if b.Request.Header.Get("Authorization") != "" && s.hasHook(func(h delegate.Hooks) bool { return h.GetCredentials != nil }) {
		err = s.Throttle.guard(ctx, []counter{s.Throttle.addressCounter(b.Address)}, "", ask)
	} else {
		err = ask()
	}
	return attempt, s.failedAs(ctx, b.event(audit.Event{Username: typed.Username}), delegate.Result{}, err)
}

func (s *Service) hasHook(has func(delegate.Hooks) bool) bool {
	return slices.ContainsFunc(s.Pipeline.Hooks, has)
}

func (s *Service) startWithPassword(ctx context.Context, b Browser, attempt delegate.Attempt) (Status, error) {
	p, err := s.byPassword(ctx, b, attempt, "")
	if err != nil {
		return Status{}, err
	}
	return s.start(ctx, b, p, attempt.Password)
}

// byPassword is steps 2 to 7 for a password, or for a name that a hook supplied. It
// audits a failure, with the actor who passed the attempt on, if any.
func (s *Service) byPassword(ctx context.Context, b Browser, attempt delegate.Attempt, actor string) (pending, error) {
	began := s.Now()
	result, verdict := s.authenticate(ctx, b, attempt)
	// With no password there is none to replace, and the refusal stands.
	mustChange := delegate.ReasonOf(verdict) == delegate.PasswordChangeRequired && attempt.Password != ""
	var p pending
	err := verdict
	if verdict == nil || mustChange {
		p, err = s.accept(ctx, b, proved{User: result, Attempt: attempt, Began: began, Proof: session.Proof{Passwordless: attempt.Password == ""}})
	}
	if err != nil {
		event := b.event(audit.Event{Username: attempt.Username, Backend: result.Source, Actor: actor})
		guessed := s.guessedAccount(ctx, result, attempt.Username)
		event.AccountID = cmp.Or(p.AccountID, guessed.ID)
		// That a name is unknown says nothing of the account, which may have been renamed.
		if guessed.ID != "" && result.Source != "" && account.Bars(verdict) && delegate.ReasonOf(verdict) != delegate.UnknownUser {
			err = cmp.Or(s.Store.Revoke(ctx, guessed.ID, revocation.Bar, "", began), err)
		}
		if err = s.failedAs(ctx, event, result, err); delegate.ReasonOf(err) != "" {
			s.holdBack(began)
		}
		return pending{}, err
	}
	if p.actor = actor; mustChange {
		p.Expired = []byte(attempt.Password)
		_ = s.failed(ctx, p.event(b, ""), verdict) // returns its argument
	}
	return p, nil
}

func (s *Service) holdBack(began time.Time) { s.Sleep(refusalBeat - s.Now().Sub(began)%refusalBeat) }

// guessedAccount returns the account that a failed attempt was meant for, or the zero value.
func (s *Service) guessedAccount(ctx context.Context, result delegate.Result, typed string) account.Account {
	name := delegate.NormalizeName(typed)
	if result.Source != "" && result.LoginName != "" {
		name, _ = s.Pipeline.AccountName(result.Source, result.LoginName) // a bad name matches nothing
	}
	a, _ := s.Store.AccountByKey(ctx, result.Source, cmp.Or(result.ID, result.Key), name) // nor does a failure
	return a
}

// authenticate runs the pipeline under the limits on guessing.
func (s *Service) authenticate(ctx context.Context, b Browser, attempt delegate.Attempt) (delegate.Result, error) {
	err := s.Door.CheckService(attempt.Service)
	if attempt.Service == delegate.Console {
		err = cmp.Or(err, s.Door.CheckService(delegate.Browser)) // its session opens applications too
	}
	if err != nil {
		return delegate.Result{}, err
	}
	var result delegate.Result
	err = s.limitGuesses(ctx, b, attempt, func(guard delegate.Guard) (err error) {
		if result, err = s.Pipeline.Authenticate(ctx, attempt, guard); delegate.ReasonOf(err) == delegate.UnknownUser {
			return cmp.Or(b.checkDomain(result.Domain), err)
		}
		return err
	})
	return result, err
}

func (b Browser) checkDomain(domain string) error {
	if b.vetDomain == nil {
		return nil
	}
	return b.vetDomain(domain)
}
