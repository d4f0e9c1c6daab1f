// Package throttle limits guesses at passwords and codes, and the number of texts.
// Start at [Throttle.Password] and [Throttle.Code]. Only a guess that was tried and
// found wrong is counted.
package throttle

import (
	"context"
	"errors"
	"fmt"
	"time"

	"github.com/gatehouse-auth/gatehouse/delegate"
	"github.com/gatehouse-auth/gatehouse/internal/base/secret"
	"github.com/gatehouse-auth/gatehouse/internal/core/account"
	"github.com/gatehouse-auth/gatehouse/internal/core/audit"
)

// Failures is a count of wrong guesses.
type Failures struct {
	Count   int
	Last    time.Time
	Expires time.Time
}

// Priority says which counts the store deletes when a flood of guesses makes too
// many: those with the lowest go first.
type Priority int

// The priorities. Counts that protect an account are never deleted early.
const (
	ForAccount     Priority = -iota
	forStranger             // an address, or a name that has no account yet
	forUnknownName          // a name that no backend knows
)

// Failure is one wrong guess.
type Failure struct {
	Counter     string
	At, Expires time.Time
	Priority    Priority

	// Extends is set if this guess also moves the expiry of the earlier ones.
	Extends bool
}

// Quota is how often something may happen in a period.
type Quota struct {
	Counter  string
	Limit    int
	Period   time.Duration
	Exceeded error
}

// Store keeps counts. One that has expired reads, and restarts, as zero.
type Store interface {
	Failures(ctx context.Context, counter string, now time.Time) (Failures, error)

	// AddFailure returns the new count.
	AddFailure(ctx context.Context, failure Failure) (int, error)
	ClearFailures(ctx context.Context, counters ...string) error

	// Consume takes one from every quota, or from none and returns the error of
	// the first that is used up.
	Consume(ctx context.Context, now time.Time, quotas ...Quota) error

	AccountByKey(ctx context.Context, backend, id, username string) (account.Account, error)
}

// The defaults of [Throttle.AccountLimit] and [Throttle.Wait].
const (
	DefaultAccountLimit = 4
	DefaultWait         = 15 * time.Minute
)

// Throttle limits guesses.
type Throttle struct {
	Store    Store
	InFlight *InFlight
	Leases   Leases // nil unless nodes share the store
	Key      secret.Key
	Now      func() time.Time

	// An account takes AccountLimit wrong passwords, and no more until Wait has
	// passed since the last. Directories count in the same way, so a lower limit
	// and an equal wait keep them from ever locking the user out.
	AccountLimit int
	Wait         time.Duration

	// An address may send AddressLimit wrong passwords in each Wait.
	AddressLimit int
}

// counter is one count and its rules.
type counter struct {
	name string

	// allows returns how many guesses may be tried now, or a refusal. If it is
	// nil the count is kept and not enforced.
	allows func(Failures) (int, error)

	life time.Duration

	// consecutive is set if a right guess clears the count, and a wrong one
	// starts its life again.
	consecutive bool

	// local is set if nodes need not tell each other of their tries under way.
	local bool

	// priority is called only after a wrong guess. Nil means [ForAccount].
	priority func() Priority
}

// name returns a counter's name as a keyed hash, since a typed user name may be a
// misplaced password.
func (t *Throttle) name(labels ...string) string { return t.Key.For("throttle").For(labels...).Tag() }

// try runs a guess if the counters allow one. It counts a refusal, unless the reason
// is the exempt one.
func (t *Throttle) try(ctx context.Context, counters []counter, exempt delegate.Reason, guess func() error) error {
	return t.inTurn(ctx, counters, func(toClear []string) (verdict, err error) {
		verdict = guess()
		switch reason := delegate.ReasonOf(verdict); {
		case verdict == nil || reason == delegate.PasswordChangeRequired:
			return verdict, t.Store.ClearFailures(ctx, toClear...)
		case reason != "" && reason != exempt:
			return t.count(ctx, counters, verdict)
		}
		return verdict, nil
	})
}

// inTurn waits until each counter allows a guess, and calls run with the counts that a
// right guess must clear. Run returns its verdict, and any failure to count it.
func (t *Throttle) inTurn(ctx context.Context, counters []counter, run func(toClear []string) (verdict, _ error)) error {
	var toClear []string
	for _, c := range counters {
		if c.allows == nil {
			toClear = append(toClear, c.name)
			continue
		}
		var failures Failures
		allowed := func() (_ int, err error) {
			failures, err = t.Store.Failures(ctx, c.name, t.Now())
			if err != nil {
				return 0, err
			}
			return c.allows(failures)
		}
		leave, err := t.InFlight.enter(c.name, allowed)
		if err != nil {
			return err
		}
		defer leave()
		// An address's limit is loose enough to do without the two writes that this costs.
		if t.Leases != nil && c.consecutive && !c.local {
			leave, err := t.lease(ctx, c.name, allowed)
			if err != nil {
				return err
			}
			defer leave()
		}
		if c.consecutive && failures.Count > 0 {
			toClear = append(toClear, c.name)
		}
	}
	verdict, err := run(toClear)
	if err != nil {
		// Without a count, the verdict would be a free guess.
		return fmt.Errorf("counting a guess: %w", err)
	}
	return verdict
}

// count records a wrong guess. It returns the verdict, as an [audit.Lockout] if it was the user's last guess.
func (t *Throttle) count(ctx context.Context, counters []counter, verdict error) (counted, _ error) {
	now, counted := t.Now(), verdict
	for _, c := range counters {
		failure := Failure{Counter: c.name, At: now, Expires: now.Add(c.life), Extends: c.consecutive}
		if c.priority != nil {
			failure.Priority = c.priority()
		}
		count, err := t.Store.AddFailure(ctx, failure)
		if err != nil {
			return nil, err
		}
		if c.consecutive && c.allows != nil {
			_, err := c.allows(Failures{count, now, failure.Expires})
			_, already := errors.AsType[*audit.Lockout](verdict)
			if next, locked := errors.AsType[*delegate.Refusal](err); locked && !already {
				counted = &audit.Lockout{Refusal: verdict, Detail: next.Detail}
			}
		}
	}
	return counted, nil
}
