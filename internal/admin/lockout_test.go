package admin

import (
	"strings"
	"testing"
	"time"

	"github.com/gatehouse-auth/gatehouse/ldapbackend"
)

func TestTheThrottleIsJudgedAgainstADirectorysLockout(t *testing.T) {
	limits := GuessLimits{Failures: 4, Wait: 15 * time.Minute}
	for _, c := range []struct {
		failures  int
		window    time.Duration
		condition Condition
		ending    string
	}{
		{5, 15 * time.Minute, OK, "stays below that"},
		{4, time.Minute, Warning, "set account_failures 3"},
		{50, 30 * time.Minute, Warning, "set wait 30m"},
		{3, 2 * time.Hour, Warning, "set account_failures 2 and wait 2h"},
		{1, time.Minute, Warning, "raise that number in the directory"},
		{5, 0, Warning, "forget them after a time"},
	} {
		part := limits.Against(ldapbackend.Lockout{Failures: c.failures, Window: c.window}, "ldap")
		if part.Condition != c.condition || !strings.HasSuffix(part.Detail, c.ending) {
			t.Errorf("%d in %s: got %+v", c.failures, c.window, part)
		}
	}
}
