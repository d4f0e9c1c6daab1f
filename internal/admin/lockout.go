package admin

import (
	"fmt"
	"strings"
	"time"

	"github.com/gatehouse-auth/gatehouse/ldapbackend"
)

// GuessLimits are the options account_failures and wait of the throttle.
type GuessLimits struct {
	Failures int
	Wait     time.Duration
}

// Within returns the nearest limits under which a stranger's guesses do not reach a directory's
// lockout, as far as any can.
func (l GuessLimits) Within(lockout ldapbackend.Lockout) GuessLimits {
	if lockout.Failures == 0 {
		return l
	}
	return GuessLimits{Failures: max(min(l.Failures, lockout.Failures-1), 1), Wait: max(l.Wait, lockout.Window)}
}

// Options returns the lines of a throttle block that turn other into these limits.
func (l GuessLimits) Options(other GuessLimits) (lines []string) {
	if l.Failures != other.Failures {
		lines = append(lines, fmt.Sprint("account_failures ", l.Failures))
	}
	if l.Wait != other.Wait {
		lines = append(lines, "wait "+shortDuration(l.Wait))
	}
	return lines
}

// Against says whether a stranger's guesses can lock a user out of the directory, and what to set.
func (l GuessLimits) Against(lockout ldapbackend.Lockout, name string) Part {
	part := Part{Kind: BackendPart, Name: name, Condition: Warning}
	rule := fmt.Sprintf("locks an account after %d wrong passwords less than %s apart", lockout.Failures, shortDuration(lockout.Window))
	switch options := l.Within(lockout).Options(l); {
	case lockout.Failures == 1:
		part.Detail = "locks an account at the first wrong password, so anyone can lock a user out; raise that number in the directory"
	case lockout.Window == 0:
		part.Detail = fmt.Sprintf("locks an account after %d wrong passwords however far apart, so slow guesses can lock a user out; "+
			"have the directory forget them after a time", lockout.Failures)
	case len(options) > 0:
		part.Detail = rule + ", so guesses can lock a user out; in throttle, set " + strings.Join(options, " and ")
	default:
		part.Condition, part.Detail = OK, rule+"; the throttle stays below that"
	}
	return part
}

// shortDuration writes 30m for 30m0s.
func shortDuration(d time.Duration) string {
	switch {
	case d%time.Hour == 0:
		return fmt.Sprintf("%dh", d/time.Hour)
	case d%time.Minute == 0:
		return fmt.Sprintf("%dm", d/time.Minute)
	}
	return d.String()
}
