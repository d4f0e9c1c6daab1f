package session

import (
	"bytes"
	"cmp"
	"context"
	"encoding/json"
	"errors"
	"slices"
	"sync/atomic"
	"time"

	"golang.org/x/sync/errgroup"

	"github.com/gatehouse-auth/gatehouse/delegate"
	"github.com/gatehouse-auth/gatehouse/internal/core/account"
	"github.com/gatehouse-auth/gatehouse/internal/core/audit"
)

// holder is an account with those of its sessions that are to be checked. They all come of
// the same login at a provider, or of none.
type holder struct {
	account  account.Account
	sessions []Session

	// onDemand is set when a request is waiting.
	onDemand bool
}

// lookUpError is a backend's failure to answer, as against a hook's or the store's.
type lookUpError struct{ error }

func (e lookUpError) Unwrap() error { return e.error }

func (h holder) providerLogin() string {
	if len(h.sessions) == 0 {
		return ""
	}
	return h.sessions[0].Vouch.Login
}

func (c *Checker) lookUp(ctx context.Context, h holder) (delegate.Properties, error) {
	if login := h.providerLogin(); login != "" {
		return delegate.Properties{}, c.Providers.Refresh(ctx, login)
	}
	return c.Accounts.Directory.LookUp(ctx, h.account.User)
}

// reapply returns what a session's user is now.
func (c *Checker) reapply(ctx context.Context, s *Session, found delegate.Properties) (delegate.Result, error) {
	if c.isVouched(s) {
		return c.Providers.Apply(ctx, s)
	}
	return c.Accounts.Directory.Reapply(ctx, s.Attempt, s.Principal.Result(), found)
}

// check looks an account up once, and applies the answer to all that it holds.
func (c *Checker) check(ctx context.Context, h holder) error {
	now, backend := c.Now(), h.account.User.Source
	found, answer := c.lookUp(ctx, h)
	if answer != nil && delegate.ReasonOf(answer) == "" && !errors.Is(answer, delegate.ErrUnsupported) {
		if c.failures.noAnswer(backend, h.account.ID, failure{err: answer, at: c.Now()}) {
			c.Logger.Error("cannot re-check sessions; they last until their grace period ends",
				"backend", backend, "user", h.account.User.Username, "grace", c.Grace.String(), "error", answer.Error())
		}
		return lookUpError{answer}
	}
	c.failures.answered(backend, h.account.ID)

	// A stranger's guesses can cause a lock, and a provider refuses just one login, so these
	// end only sessions. Any other refusal ends all of the account's credentials.
	if reason := delegate.ReasonOf(answer); reason != "" && reason != delegate.AccountLocked && h.providerLogin() == "" {
		return c.noteStoreError(h.account.ID, backend, true, c.Accounts.Bar(ctx, h.account, answer, now))
	}
	// Wait for a password change that is under way here, so as not to end the session that
	// it spares. Without sessions do not wait: that change may be the caller.
	if len(h.sessions) > 0 && found.PasswordChanged.After(h.account.User.PasswordChanged) {
		if over, ok := c.changing.Load(h.account.ID); ok {
			<-over.(chan struct{})
		}
	}
	// A request can skip the store if the password's time is the one that its session has.
	if answer == nil && (!h.onDemand || !found.PasswordChanged.Equal(h.account.User.PasswordChanged)) {
		if revoked, err := c.Accounts.NotePasswordTime(ctx, h.account, found.PasswordChanged, now); revoked || err != nil {
			return c.noteStoreError(h.account.ID, backend, found.PasswordChanged.After(h.account.User.PasswordChanged), err)
		}
	}
	var renewed []Session
	var failed error
	anyChange := false
	for _, s := range h.sessions {
		if delegate.ReasonOf(answer) == delegate.AccountLocked && s.Detached() && !h.onDemand {
			continue // it stays due, so it ends only if it is used during the lock
		}
		changed, goesOn, err := c.review(ctx, &s, found, answer, now)
		failed, anyChange = cmp.Or(failed, err), anyChange || changed && goesOn
		// Refreshing a token re-checks long before that is due. If nothing has changed, skip
		// the write.
		recent := h.onDemand && now.Sub(s.Checked).Abs() < c.Interval/2 && !c.isDue(&s, now)
		s.Checked = now
		if goesOn && (changed || !recent) {
			renewed = append(renewed, s)
		}
	}
	if h.onDemand && len(renewed) == 0 {
		return failed
	}
	return cmp.Or(c.noteStoreError(h.account.ID, backend, anyChange, c.Store.ConfirmAccount(ctx, h.account.ID, renewed, now)), failed)
}

// review applies a backend's answer to one session: it gives it a new principal, ends
// it, or notes why it could do neither.
func (c *Checker) review(ctx context.Context, s *Session, found delegate.Properties, answer error, now time.Time) (changed, goesOn bool, _ error) {
	if errors.Is(answer, delegate.ErrUnsupported) {
		// A backend that cannot be asked again is believed for one session lifetime.
		switch {
		case s.Detached() && now.Sub(s.Started) >= c.Lifetime:
			answer = delegate.Refuse(delegate.LoginTimeout, "the account cannot be re-checked, and the option lifetime has passed")
		case c.hasOldRules(s):
			answer = nil
		default:
			return false, true, nil
		}
	}
	backend, earlier := s.Principal.Source(), s.Principal.Result()
	var result delegate.Result
	if answer == nil {
		result, answer = c.reapply(ctx, s, found)
		if answer != nil && delegate.ReasonOf(answer) == "" {
			if c.failures.note(s.ID, failure{err: answer, at: c.Now()}) {
				c.Logger.Error("cannot re-check a session; it lasts until its grace period ends",
					"backend", backend, "user", earlier.Username, "grace", c.Grace.String(), "error", answer.Error())
			}
			return false, false, answer
		}
	}
	changed = answer != nil || !storedAlike(result, earlier)
	if answer == nil && changed {
		_, answer = c.Accounts.Save(ctx, result, now)
	}
	switch {
	case answer == nil:
		c.failures.forget(s.ID)
		s.Principal, s.Vouch.Rules = delegate.Seal(s.Principal.Subject(), result), c.rulesFor(s)
		return changed, true, nil
	case delegate.ReasonOf(answer) == "":
		return true, false, c.noteStoreError(s.ID, backend, true, answer)
	case account.Bars(answer):
		return true, false, c.noteStoreError(s.ID, backend, true, c.Accounts.Bar(ctx, accountOf(s), answer, now))
	}
	// A hook may have refused this session for where it came from.
	err := c.Store.EndSession(ctx, s.ID)
	if err == nil {
		c.Audit.Record(ctx, s.Event(audit.SessionsEnded).Because(answer))
	}
	return true, false, c.noteStoreError(s.ID, backend, true, err)
}

// noteStoreError records err, if any, as a failure to store the re-check of an account or
// a session. If the backend had reported a change, the grace period does not apply.
func (c *Checker) noteStoreError(id, backend string, unsavedChange bool, err error) error {
	if err != nil {
		c.failures.note(id, failure{err, c.Now(), unsavedChange})
		c.Logger.Error("cannot store the re-check of a session", "backend", backend, "error", err.Error())
	}
	return err
}

func storedAlike(a, b delegate.Result) bool {
	first, errA := json.Marshal(a)
	second, errB := json.Marshal(b)
	return errA == nil && errB == nil && bytes.Equal(first, second)
}

const (
	parallelChecks = 8

	// A round leaves a backend alone after this many failures in a row.
	failuresPerRound = 16
)

// CheckDue re-checks the accounts whose interval is about to end, whether or not they are
// in use. Requests then need not wait for a backend, and idle credentials are revoked in
// time.
func (c *Checker) CheckDue(ctx context.Context) error {
	c.failures.prune(c.Now().Add(-c.Interval - c.Grace))
	if mine, err := c.Store.TakeTurn(ctx, "re-check sessions", c.Now(), c.Now().Add(2*c.Period())); !mine {
		return err
	}
	due, err := c.holdersDue(ctx)
	if err != nil {
		return err
	}
	var group errgroup.Group
	group.SetLimit(parallelChecks)
	failures := map[string]*atomic.Int32{}
	for _, h := range due {
		backend := h.account.User.Source
		if failures[backend] == nil {
			failures[backend] = new(atomic.Int32)
		}
		failed := failures[backend]
		if ctx.Err() != nil || failed.Load() >= failuresPerRound {
			continue
		}
		group.Go(func() error {
			if _, unanswered := errors.AsType[lookUpError](c.check(ctx, h)); unanswered {
				failed.Add(1)
			} else {
				failed.Store(0)
			}
			return nil
		})
	}
	return group.Wait()
}

// holdersDue returns the accounts to re-check. Those that failed before come last, so that
// they cannot end a round before the others are checked.
func (c *Checker) holdersDue(ctx context.Context) ([]holder, error) {
	now := c.Now()
	checked := now.Add(2*c.Period() - c.Interval)
	sessions, sessionsErr := c.Store.SessionsToCheck(ctx, checked, now)
	idle, idleErr := c.Store.HoldersToCheck(ctx, checked, now)
	var due []holder
	places := map[string]int{}
	for _, s := range sessions {
		key := cmp.Or(s.Vouch.Login, s.Principal.Subject())
		place, seen := places[key]
		if !seen {
			place, places[key] = len(due), len(due)
			due = append(due, holder{account: accountOf(&s)})
		}
		due[place].sessions = append(due[place].sessions, s)
	}
	for _, a := range idle {
		due = append(due, holder{account: a})
	}
	slices.SortStableFunc(due, func(a, b holder) int {
		return c.failures.ofAccount(a.account.ID).at.Compare(c.failures.ofAccount(b.account.ID).at)
	})
	return due, errors.Join(sessionsErr, idleErr)
}
