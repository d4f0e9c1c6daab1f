package session

import (
	"bytes"
	"cmp"
	"context"
	"encoding/json"
	"errors"
	"time"

	"github.com/gatehouse-auth/gatehouse/delegate"
	"github.com/gatehouse-auth/gatehouse/internal/core/account"
	"github.com/gatehouse-auth/gatehouse/internal/core/audit"
)

// holder is an account with those of its sessions that are to be checked.
type holder struct {
	account  account.Account
	sessions []Session

	// onDemand is set when a request is waiting.
	onDemand bool
}

// lookUpError is a backend's failure to answer, as against a hook's or the store's.
type lookUpError struct{ error }

func (e lookUpError) Unwrap() error { return e.error }

// check looks an account up once, and applies the answer to all that it holds.
func (c *Checker) check(ctx context.Context, h holder) error {
	now, backend := c.Now(), h.account.User.Source
	found, answer := c.Accounts.Directory.LookUp(ctx, h.account.User)
	if answer != nil && delegate.ReasonOf(answer) == "" && !errors.Is(answer, delegate.ErrUnsupported) {
		if c.failures.noAnswer(backend, h.account.ID, failure{err: answer, at: c.Now()}) {
			c.Logger.Error("cannot re-check sessions; they last until their grace period ends",
				"backend", backend, "user", h.account.User.Username, "grace", c.Grace.String(), "error", answer.Error())
		}
		return lookUpError{answer}
	}
	c.failures.answered(backend, h.account.ID)

	// A lock may be a stranger's doing, and so ends no more than the sessions.
	if reason := delegate.ReasonOf(answer); reason != "" && reason != delegate.AccountLocked {
		return c.stored(h.account.ID, backend, true, c.Accounts.Bar(ctx, h.account, answer, now))
	}
	// With no session there is none to spare, and the change itself may be what is asking.
	if len(h.sessions) > 0 && found.PasswordChanged.After(h.account.User.PasswordChanged) {
		if over, ok := c.changing.Load(h.account.ID); ok {
			<-over.(chan struct{})
		}
	}
	// The time that a session holds has been noted, so a refresh need not ask the store.
	if answer == nil && (!h.onDemand || !found.PasswordChanged.Equal(h.account.User.PasswordChanged)) {
		if revoked, err := c.Accounts.NotePasswordTime(ctx, h.account, found.PasswordChanged, now); revoked || err != nil {
			return c.stored(h.account.ID, backend, found.PasswordChanged.After(h.account.User.PasswordChanged), err)
		}
	}
	var renewed []Session
	var failed error
	anyNews := false
	for _, s := range h.sessions {
		if delegate.ReasonOf(answer) == delegate.AccountLocked && s.Detached() && !h.onDemand {
			continue // it stays due, so it ends only if it is used during the lock
		}
		news, goesOn, err := c.review(ctx, &s, found, answer, now)
		failed, anyNews = cmp.Or(failed, err), anyNews || news && goesOn
		// A refresh asks long before a check is due, and no news is not worth a commit.
		recent := h.onDemand && now.Sub(s.Checked).Abs() < c.Interval/2 && !c.isDue(&s, now)
		if s.Checked = now; goesOn && (news || !recent) {
			renewed = append(renewed, s)
		}
	}
	if h.onDemand && len(renewed) == 0 {
		return failed
	}
	return cmp.Or(c.stored(h.account.ID, backend, anyNews, c.Store.ConfirmAccount(ctx, h.account.ID, renewed, now)), failed)
}

// review applies a backend's answer to one session: it gives it a new principal, ends
// it, or notes why it could do neither.
func (c *Checker) review(ctx context.Context, s *Session, found delegate.Properties, answer error, now time.Time) (news, goesOn bool, _ error) {
	if errors.Is(answer, delegate.ErrUnsupported) {
		// Such a backend's word at login stands for one lifetime.
		if !s.Detached() || now.Sub(s.Started) < c.Lifetime {
			return false, true, nil
		}
		answer = delegate.Refuse(delegate.LoginTimeout, "the account cannot be re-checked, and the option lifetime has passed")
	}
	backend, earlier := s.Principal.Source(), s.Principal.Result()
	var result delegate.Result
	if answer == nil {
		if result, answer = c.Accounts.Directory.Reapply(ctx, s.Attempt, earlier, found); answer != nil && delegate.ReasonOf(answer) == "" {
			if c.failures.note(s.ID, failure{err: answer, at: c.Now()}) {
				c.Logger.Error("cannot re-check a session; it lasts until its grace period ends",
					"backend", backend, "user", earlier.Username, "grace", c.Grace.String(), "error", answer.Error())
			}
			return false, false, answer
		}
	}
	if news = answer != nil || !storedAlike(result, earlier); answer == nil && news {
		_, answer = c.Accounts.Save(ctx, result, now)
	}
	switch {
	case answer == nil:
		c.failures.forget(s.ID)
		s.Principal = delegate.Seal(s.Principal.Subject(), result)
		return news, true, nil
	case delegate.ReasonOf(answer) == "":
		return true, false, c.stored(s.ID, backend, true, answer)
	case account.Bars(answer):
		return true, false, c.stored(s.ID, backend, true, c.Accounts.Bar(ctx, accountOf(s), answer, now))
	}
	// A hook may have refused this session for where it came from.
	err := c.Store.EndSession(ctx, s.ID)
	if err == nil {
		c.Audit.Record(ctx, s.Event(audit.SessionsEnded).Because(answer))
	}
	return true, false, c.stored(s.ID, backend, true, err)
}

// stored notes a failure, if any, to store an answer about an account or a session.
// That is no outage, and news of a change earns no grace.
func (c *Checker) stored(id, backend string, isNews bool, err error) error {
	if err != nil {
		c.failures.note(id, failure{err, c.Now(), isNews})
		c.Logger.Error("cannot store the re-check of a session", "backend", backend, "error", err.Error())
	}
	return err
}

func storedAlike(a, b delegate.Result) bool {
	first, errA := json.Marshal(a)
	second, errB := json.Marshal(b)
	return errA == nil && errB == nil && bytes.Equal(first, second)
}
