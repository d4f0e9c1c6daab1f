package throttle

import (
	"context"
	"slices"
	"time"

	"github.com/gatehouse-auth/gatehouse/delegate"
	"github.com/gatehouse-auth/gatehouse/internal/core/account"
)

// Lock is a limit on guesses that an account has reached.
type Lock struct {
	// Guesses is "passwords" or "codes".
	Guesses string `json:"guesses"`
	Count   int    `json:"count"`

	// Until is zero if the wait is not known, or only an operator can end it.
	Until time.Time `json:"until,omitzero"`
}

// Locks returns what [Throttle.Unlock] would lift: at most one lock of each kind.
func (t *Throttle) Locks(ctx context.Context, a account.Account) ([]Lock, error) {
	var locks []Lock
	for _, kind := range []struct {
		guesses  string
		counters []counter
	}{{"passwords", t.passwordCountersOf(a)}, {"codes", t.codeCountersOf(a.ID)}} {
		for _, c := range kind.counters {
			failures, err := t.Store.Failures(ctx, c.name, t.Now())
			if err != nil {
				return nil, err
			}
			if _, err := c.allows(failures); delegate.ReasonOf(err) == "" {
				continue
			}
			lock := Lock{Guesses: kind.guesses, Count: failures.Count}
			if c.life != untilLifted {
				lock.Until = failures.Expires
			}
			locks = append(locks, lock)
			break
		}
	}
	return locks, nil
}

// Unlock forgets an account's wrong passwords and codes, and its texts.
func (t *Throttle) Unlock(ctx context.Context, a account.Account) error {
	names := []string{t.name("texts", a.ID), t.unansweredName(a.User.Username, false).name, t.unansweredName(a.User.Username, true).name}
	for _, c := range slices.Concat(t.passwordCountersOf(a), t.codeCountersOf(a.ID)) {
		names = append(names, c.name)
	}
	return t.Store.ClearFailures(ctx, names...)
}
