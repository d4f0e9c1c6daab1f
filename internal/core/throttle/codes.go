package throttle

import (
	"context"
	"time"

	"github.com/gatehouse-auth/gatehouse/delegate"
)

// Only a right code clears the count of wrong ones. The wait doubles with each wrong
// code, and at the number that NIST SP 800-63B allows an operator must unlock the user.
const (
	freeCodeFailures = 5
	firstCodeWait    = 30 * time.Second
	longestCodeWait  = time.Hour
	maxCodeFailures  = 100
	untilLifted      = 100 * 365 * 24 * time.Hour
)

// The prefixes of an account's three counts of wrong codes. They are stored.
const (
	anyCode       = ""
	strongCode    = "untexted "
	enrolmentCode = "enrolling "
)

// Code limits one try of a second factor. It has a count that a right [Throttle.WeakCode]
// does not clear, or whoever took over a phone number could guess at the user's
// other factors for ever.
func (t *Throttle) Code(ctx context.Context, accountID string, guess func() error) error {
	return t.try(ctx, []counter{t.codeCounter(anyCode + accountID), t.codeCounter(strongCode + accountID)}, "", guess)
}

// WeakCode limits one try of a factor that can be intercepted, such as a text.
func (t *Throttle) WeakCode(ctx context.Context, accountID string, guess func() error) error {
	return t.try(ctx, []counter{t.codeCounter(anyCode + accountID)}, "", guess)
}

// EnrolmentCode limits one try at confirming a new factor. It has a count of its own,
// since a right code here proves no factor that the account already has.
func (t *Throttle) EnrolmentCode(ctx context.Context, accountID string, guess func() error) error {
	return t.try(ctx, []counter{t.codeCounter(enrolmentCode + accountID)}, "", guess)
}

func (t *Throttle) codeCountersOf(accountID string) []counter {
	return []counter{t.codeCounter(anyCode + accountID), t.codeCounter(strongCode + accountID), t.codeCounter(enrolmentCode + accountID)}
}

func (t *Throttle) codeCounter(key string) counter {
	allows := func(f Failures) (int, error) {
		if f.Count < freeCodeFailures {
			return freeCodeFailures - f.Count, nil
		}
		if f.Count >= maxCodeFailures {
			return 0, delegate.Refuse(delegate.AccountLocked, "%d wrong codes in a row; an operator must unlock the user", f.Count)
		}
		next := f.Last.Add(min(firstCodeWait<<min(f.Count-freeCodeFailures, 10), longestCodeWait))
		if t.Now().Before(next) {
			return 0, delegate.Refuse(delegate.AccountLocked, "throttled by Gatehouse until %s: %d wrong codes in a row",
				next.UTC().Format(time.RFC3339), f.Count)
		}
		return 1, nil
	}
	return counter{name: t.name("code", key), allows: allows, life: untilLifted, consecutive: true}
}
