package ldapbackend

import (
	"cmp"
	"context"
	"math"
	"time"

	"github.com/go-ldap/ldap/v3"
)

// Lockout is a directory's rule on wrong passwords. The zero value means that it has none,
// or hides it from the service account.
type Lockout struct {
	// Failures is the number of wrong passwords in a row that locks an account.
	Failures int

	// Window is how long after the last of them the count starts again. Zero means never.
	Window time.Duration
}

// with returns a rule that is as strict as both.
func (l Lockout) with(other Lockout) Lockout {
	if l.Failures == 0 || other.Failures == 0 {
		return cmp.Or(l, other)
	}
	both := Lockout{Failures: min(l.Failures, other.Failures)}
	if l.Window > 0 && other.Window > 0 {
		both.Window = max(l.Window, other.Window)
	}
	return both
}

// lockoutSchema says how a make of directory writes its rules down.
type lockoutSchema struct {
	scope            int
	filter           string
	failures, window string
	unitsPerSecond   int64
}

// readLockouts skips whatever is absent or hidden.
func readLockouts(ctx context.Context, s searcher, bases []string, where lockoutSchema) (rules []Lockout, _ error) {
	const longest = int64(365 * secondsPerDay) // any longer window is as good as never
	for _, base := range bases {
		entries, err := s.search(ctx, ldap.SearchRequest{
			BaseDN: base, Scope: where.scope, Filter: where.filter, Attributes: []string{where.failures, where.window},
		})
		if isServerFault(err) {
			return nil, searchError(err, base, "base_dn")
		}
		for _, entry := range entries {
			failures := number(entry, where.failures)
			if failures <= 0 {
				continue
			}
			rule := Lockout{Failures: int(min(failures, math.MaxInt32))}
			if seconds := number(entry, where.window) / where.unitsPerSecond; seconds > 0 && seconds <= longest {
				rule.Window = time.Duration(seconds) * time.Second
			}
			rules = append(rules, rule)
		}
	}
	return rules, nil
}

// lockoutOn returns a rule that is as strict as all those which one server shows.
func (b *Backend) lockoutOn(ctx context.Context, c *conn) (strictest Lockout, _ error) {
	rootDSE, err := readRootDSE(ctx, c)
	if err != nil {
		return Lockout{}, err
	}
	working, _ := chooseProfiles(rootDSE, b.config.Flavor)
	rules, err := working.lockouts(ctx, c, rootDSE)
	for _, rule := range rules {
		strictest = strictest.with(rule)
	}
	return strictest, err
}
