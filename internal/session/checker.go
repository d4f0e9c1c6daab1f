package session

import (
	"bytes"
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"log/slog"
	"sync"
	"sync/atomic"
	"time"

	"golang.org/x/sync/errgroup"
	"golang.org/x/sync/singleflight"

	"github.com/gatehouse-auth/gatehouse/delegate"
	"github.com/gatehouse-auth/gatehouse/internal/account"
	"github.com/gatehouse-auth/gatehouse/internal/audit"
)

const (
	parallelChecks = 8

	// A round leaves a backend alone after this many failures in a row.
	failuresPerRound = 16

	// For this long after a failure, requests do not wait for the backend.
	outageMemory = 30 * time.Second
)

// CheckerStore is what a [Checker] needs of the store.
type CheckerStore interface {
	// SessionsToCheck returns the browsers' sessions that were last checked no
	// later than the given time, the most recently checked first.
	SessionsToCheck(ctx context.Context, checked time.Time) ([]Session, error)

	// TakeTurn reports whether this node is the one to do a job until a time.
	TakeTurn(ctx context.Context, job string, now, until time.Time) (bool, error)

	// RenewSession stores a session's Principal, Attempt and Checked.
	RenewSession(ctx context.Context, s *Session) error

	EndSession(ctx context.Context, id string) error
	EndSessionsOf(ctx context.Context, accountID string, now time.Time) error
}

// Checker asks backends whether the users who are logged in still exist, and
// what their roles are now.
type Checker struct {
	Store    CheckerStore
	Accounts account.Register
	Audit    *audit.Log
	Logger   *slog.Logger
	Now      func() time.Time

	// Interval is the longest that an answer is relied on, and Grace is how much
	// longer that may be while the backend cannot be reached.
	Interval, Grace time.Duration

	running  singleflight.Group
	failedAt sync.Map // backend name to time.Time
	unstored sync.Map // session id to *unstoredAnswer
}

// unstoredAnswer is a backend's answer that the store would not take. That is no
// outage: the backend is still asked, and news of a change earns no grace.
type unstoredAnswer struct {
	error
	at     time.Time
	isNews bool
}

// Period returns how often [Checker.CheckDue] should run.
func (c *Checker) Period() time.Duration {
	return min(max(c.Interval/8, 100*time.Millisecond), outageMemory/2)
}

// CheckDue checks the sessions whose interval is about to end, so that no
// request has to wait for a backend.
func (c *Checker) CheckDue(ctx context.Context) error {
	for id, answer := range c.unstored.Range {
		if c.Now().Sub(answer.(*unstoredAnswer).at) >= c.Interval+c.Grace {
			c.unstored.CompareAndDelete(id, answer)
		}
	}
	if mine, err := c.Store.TakeTurn(ctx, "re-check sessions", c.Now(), c.Now().Add(2*c.Period())); !mine {
		return err
	}
	due, err := c.Store.SessionsToCheck(ctx, c.Now().Add(2*c.Period()-c.Interval))
	if err != nil {
		return err
	}
	var group errgroup.Group
	group.SetLimit(parallelChecks)
	failures := map[string]*atomic.Int32{}
	for _, s := range due {
		backend := s.Principal.Source()
		if failures[backend] == nil {
			failures[backend] = new(atomic.Int32)
		}
		failed := failures[backend]
		if ctx.Err() != nil || failed.Load() >= failuresPerRound {
			continue
		}
		group.Go(func() error {
			if c.check(ctx, &s) != nil {
				failed.Add(1)
			} else {
				failed.Store(0)
			}
			return nil
		})
	}
	return group.Wait()
}

// ensure lets a request rely on a session, checking it first if the background
// has not, as after a restart. It reports whether the session must be read again.
func (c *Checker) ensure(ctx context.Context, s *Session, now time.Time) (rechecked bool, _ error) {
	age := now.Sub(s.Checked)
	if age < c.Interval {
		return false, nil
	}
	if !c.failedLately(s.Principal.Source(), now) && now.Sub(c.unstoredFor(s).at) >= outageMemory {
		if c.check(ctx, s) == nil {
			return true, nil
		}
		if err := ctx.Err(); err != nil {
			return false, err
		}
	}
	if answer := c.unstoredFor(s); answer.isNews {
		return false, fmt.Errorf("the account has changed in its backend, and that cannot be stored: %w", answer.error)
	}
	if age >= c.Interval+c.Grace {
		return false, fmt.Errorf("backend %s has not confirmed the account since %s, and the grace period is over",
			s.Principal.Source(), s.Checked.UTC().Format(time.RFC3339))
	}
	return false, nil
}

func (c *Checker) unstoredFor(s *Session) unstoredAnswer {
	if answer, ok := c.unstored.Load(s.ID); ok {
		return *answer.(*unstoredAnswer)
	}
	return unstoredAnswer{}
}

func (c *Checker) failedLately(backend string, now time.Time) bool {
	at, failed := c.failedAt.Load(backend)
	return failed && now.Sub(at.(time.Time)) < outageMemory
}

// check shares one look-up among all who wait for it, and outlives any of them.
func (c *Checker) check(ctx context.Context, s *Session) error {
	backend := s.Principal.Source()
	done := c.running.DoChan(s.ID, func() (any, error) {
		err := c.ask(context.WithoutCancel(ctx), *s)
		if answer, ok := errors.AsType[*unstoredAnswer](err); ok {
			c.failedAt.Delete(backend)
			c.unstored.Store(s.ID, answer)
			c.Logger.Error("cannot store the re-check of a session", "backend", backend, "error", err.Error())
		} else if err == nil {
			c.failedAt.Delete(backend)
			c.unstored.Delete(s.ID)
		} else if _, already := c.failedAt.Swap(backend, c.Now()); !already {
			c.Logger.Error("cannot re-check sessions; they last until their grace period ends",
				"backend", backend, "grace", c.Grace.String(), "error", err.Error())
		}
		return nil, err
	})
	select {
	case result := <-done:
		return result.Err
	case <-ctx.Done():
		return ctx.Err()
	}
}

func (c *Checker) ask(ctx context.Context, s Session) error {
	recent := c.Now().Sub(s.Checked).Abs() < c.Interval/2
	s.Checked = c.Now()
	result, err := c.Accounts.Directory.Recheck(ctx, s.Attempt, s.Principal.Result())
	same := errors.Is(err, delegate.ErrUnsupported) || err == nil && storedAlike(result, s.Principal.Result())
	switch {
	case same && recent:
		return nil // a refresh asks long before a check is due, and no news is not worth a commit
	case !same && err != nil && delegate.ReasonOf(err) == "":
		return err
	}
	if err := c.apply(ctx, s, result, err); err != nil {
		return &unstoredAnswer{err, s.Checked, !same}
	}
	return nil
}

// apply stores a backend's answer, which is a result or an error.
func (c *Checker) apply(ctx context.Context, s Session, result delegate.Result, err error) error {
	if err == nil {
		_, err = c.Accounts.Save(ctx, result, s.Checked)
	}
	var ending error
	switch reason := delegate.ReasonOf(err); {
	case err == nil:
		s.Principal = delegate.Seal(s.Principal.Subject(), result)
		return c.Store.RenewSession(ctx, &s)
	case errors.Is(err, delegate.ErrUnsupported):
		// Such a backend's word at login stands for the session's lifetime.
		return c.Store.RenewSession(ctx, &s)
	case reason == "":
		return err
	case reason == delegate.UnknownUser || reason == delegate.AccountDisabled || reason == delegate.AccountExpired:
		ending = c.Store.EndSessionsOf(ctx, s.Principal.Subject(), s.Checked)
	default:
		// A hook may have refused this session for where it came from.
		ending = c.Store.EndSession(ctx, s.ID)
	}
	if ending == nil {
		c.Audit.Record(ctx, s.Event(audit.SessionsEnded).Because(err))
	}
	return ending
}

func storedAlike(a, b delegate.Result) bool {
	first, errA := json.Marshal(a)
	second, errB := json.Marshal(b)
	return errA == nil && errB == nil && bytes.Equal(first, second)
}
