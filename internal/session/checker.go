package session

import (
	"context"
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
	// AccountsToCheck returns the accounts that have a session and were last
	// checked no later than the given time, the most recently checked first.
	AccountsToCheck(ctx context.Context, checked time.Time) ([]account.Account, error)
	MarkChecked(ctx context.Context, accountID string, checked time.Time) error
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
}

// Period returns how often [Checker.CheckDue] should run.
func (c *Checker) Period() time.Duration {
	return min(max(c.Interval/8, 100*time.Millisecond), outageMemory/2)
}

// CheckDue checks the accounts whose interval is about to end, so that no
// request has to wait for a backend.
func (c *Checker) CheckDue(ctx context.Context) error {
	due, err := c.Store.AccountsToCheck(ctx, c.Now().Add(2*c.Period()-c.Interval))
	if err != nil {
		return err
	}
	var group errgroup.Group
	group.SetLimit(parallelChecks)
	failures := map[string]*atomic.Int32{}
	for _, a := range due {
		if failures[a.Backend] == nil {
			failures[a.Backend] = new(atomic.Int32)
		}
		failed := failures[a.Backend]
		if ctx.Err() != nil || failed.Load() >= failuresPerRound {
			continue
		}
		group.Go(func() error {
			if c.check(ctx, a) != nil {
				failed.Add(1)
			} else {
				failed.Store(0)
			}
			return nil
		})
	}
	return group.Wait()
}

// ensure lets a request rely on an account, checking it first if the background
// has not, as after a restart. It reports whether the account must be read again.
func (c *Checker) ensure(ctx context.Context, a *account.Account, now time.Time) (rechecked bool, _ error) {
	age := now.Sub(a.Checked)
	if age < c.Interval {
		return false, nil
	}
	if !c.failedLately(a.Backend, now) {
		if c.check(ctx, *a) == nil {
			return true, nil
		}
		if err := ctx.Err(); err != nil {
			return false, err
		}
	}
	if age >= c.Interval+c.Grace {
		return false, fmt.Errorf("backend %s has not confirmed the account since %s, and the grace period is over",
			a.Backend, a.Checked.UTC().Format(time.RFC3339))
	}
	return false, nil
}

func (c *Checker) failedLately(backend string, now time.Time) bool {
	at, failed := c.failedAt.Load(backend)
	return failed && now.Sub(at.(time.Time)) < outageMemory
}

// check shares one look-up among all who wait for it, and outlives any of them.
func (c *Checker) check(ctx context.Context, a account.Account) error {
	done := c.running.DoChan(a.ID, func() (any, error) {
		err := c.ask(context.WithoutCancel(ctx), a)
		if err == nil {
			c.failedAt.Delete(a.Backend)
		} else if _, already := c.failedAt.Swap(a.Backend, c.Now()); !already {
			c.Logger.Error("cannot re-check sessions; they last until their grace period ends",
				"backend", a.Backend, "grace", c.Grace.String(), "error", err.Error())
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

func (c *Checker) ask(ctx context.Context, a account.Account) error {
	now := c.Now()
	properties, err := c.Accounts.Directory.LookUp(ctx, a.Backend, a.Properties.ID)
	if errors.Is(err, delegate.ErrUnsupported) {
		// Such a backend's word at login stands for the session's lifetime.
		return c.Store.MarkChecked(ctx, a.ID, now)
	}
	if err == nil {
		_, err = c.Accounts.Save(ctx, a.Backend, properties, now)
	}
	if delegate.ReasonOf(err) == "" {
		return err
	}
	if err := c.Store.EndSessionsOf(ctx, a.ID, now); err != nil {
		return err
	}
	c.Audit.Record(ctx, a.Event(audit.SessionsEnded).Because(err))
	return nil
}
