package session

import (
	"context"
	"errors"
	"slices"
	"sync/atomic"

	"golang.org/x/sync/errgroup"
)

const (
	parallelChecks = 8

	// A round leaves a backend alone after this many failures in a row.
	failuresPerRound = 16
)

// CheckDue checks the accounts whose interval is about to end, in use or not. So no
// request has to wait for a backend, and nothing outlasts its user's time away.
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

// holdersDue puts those who have failed last, so that they cannot end a round before
// the others have had their turn.
func (c *Checker) holdersDue(ctx context.Context) ([]holder, error) {
	now := c.Now()
	checked := now.Add(2*c.Period() - c.Interval)
	sessions, sessionsErr := c.Store.SessionsToCheck(ctx, checked, now)
	idle, idleErr := c.Store.HoldersToCheck(ctx, checked, now)
	var due []holder
	places := map[string]int{}
	for _, s := range sessions {
		place, seen := places[s.Principal.Subject()]
		if !seen {
			place, places[s.Principal.Subject()] = len(due), len(due)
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
