package session

import (
	"context"
	"fmt"
	"log/slog"
	"sync"
	"time"

	"golang.org/x/sync/singleflight"

	"github.com/gatehouse-auth/gatehouse/internal/core/account"
	"github.com/gatehouse-auth/gatehouse/internal/core/audit"
)

const (
	// For this long after a failure, that account's requests do not ask again.
	outageMemory = 30 * time.Second

	// briefWait is the longest that a request waits for a backend that has just failed for
	// other users, if its session is still in the grace period.
	briefWait = time.Second
)

// CheckerStore is what a [Checker] needs of the store.
type CheckerStore interface {
	// SessionsToCheck returns all sessions of the accounts that have one which was last
	// checked no later than the given time, the most recently checked first.
	SessionsToCheck(ctx context.Context, checked, now time.Time) ([]Session, error)

	// HoldersToCheck does the same for accounts that have no session, but have another
	// stored credential, such as a trusted browser.
	HoldersToCheck(ctx context.Context, checked, now time.Time) ([]account.Account, error)

	// TakeTurn reports whether this node is the one to do a job until a time.
	TakeTurn(ctx context.Context, job string, now, until time.Time) (bool, error)

	// ConfirmAccount notes a check, and stores the sessions' Principal and Checked.
	ConfirmAccount(ctx context.Context, accountID string, renewed []Session, now time.Time) error

	EndSession(ctx context.Context, id string) error
}

// Checker asks backends whether the users who hold a credential still exist, and
// what their roles are now. A failure for one user changes no answer for another.
type Checker struct {
	Store     CheckerStore
	Accounts  account.Register
	Providers Providers // may be nil
	Audit     *audit.Log
	Logger    *slog.Logger
	Now       func() time.Time

	// Interval is the longest that an answer is relied on, and Grace is how much
	// longer that may be while the backend cannot be reached.
	Interval, Grace time.Duration

	// Lifetime bounds a detached session too, if its backend cannot be asked.
	Lifetime time.Duration

	running  singleflight.Group
	failures failureLog
	changing sync.Map // by account id, a channel that closes when its change of password is over
}

// ExpectPasswordChange is for a change that is made here. Until done is called, a re-check
// that sees a new password waits, or it would log out the user who is changing it.
func (c *Checker) ExpectPasswordChange(accountID string) (done func()) {
	over := make(chan struct{})
	c.changing.Store(accountID, over)
	return func() {
		c.changing.CompareAndDelete(accountID, over)
		close(over)
	}
}

// Period returns how often [Checker.CheckDue] should run.
func (c *Checker) Period() time.Duration {
	return min(max(c.Interval/8, 100*time.Millisecond), outageMemory/2)
}

func (c *Checker) isDue(s *Session, now time.Time) bool {
	if now.Sub(s.Checked) >= c.Interval {
		return true
	}
	return s.Detached() && now.Sub(s.Started) >= c.Lifetime && s.Checked.Sub(s.Started) < c.Lifetime
}

// ensure returns an error unless a request may rely on a session. If the background job
// has not re-checked it in time, as after a restart, ensure does so now and reports that
// the session must be read again.
func (c *Checker) ensure(ctx context.Context, s *Session, now time.Time) (rechecked bool, _ error) {
	if !c.isDue(s, now) {
		return false, nil
	}
	inGrace := now.Sub(s.Checked) < c.Interval+c.Grace
	if now.Sub(c.failures.of(s).at) >= outageMemory {
		patience := ctx
		if inGrace && c.failures.suspect(s.Principal.Source(), now) {
			var cancel func()
			patience, cancel = context.WithTimeout(ctx, briefWait)
			defer cancel()
		}
		if c.checkOne(patience, s) == nil {
			return true, nil
		}
		if err := ctx.Err(); err != nil {
			return false, err
		}
	}
	if last := c.failures.of(s); last.unsavedChange {
		return false, fmt.Errorf("the account has changed in its backend, and that cannot be stored: %w", last.err)
	}
	if !inGrace {
		return false, fmt.Errorf("backend %s has not confirmed the account since %s, and the grace period is over",
			s.Principal.Source(), s.Checked.UTC().Format(time.RFC3339))
	}
	return false, nil
}

// checkOne re-checks a session. Concurrent callers share one look-up, which goes on if
// they give up.
func (c *Checker) checkOne(ctx context.Context, s *Session) error {
	done := c.running.DoChan(s.ID, func() (any, error) {
		return nil, c.check(context.WithoutCancel(ctx), holder{account: accountOf(s), sessions: []Session{*s}, onDemand: true})
	})
	select {
	case result := <-done:
		return result.Err
	case <-ctx.Done():
		return ctx.Err()
	}
}

// CheckAccount re-checks an account, unless that has been done lately. The background job
// skips an account whose only credential is not stored, such as a known browser's cookie.
func (c *Checker) CheckAccount(ctx context.Context, a account.Account) {
	if now := c.Now(); now.Sub(a.Rechecked) >= c.Interval && now.Sub(c.failures.ofAccount(a.ID).at) >= outageMemory {
		_ = c.check(ctx, holder{account: a}) // it has been logged, and the last answer stands
	}
}

func accountOf(s *Session) account.Account {
	return account.Account{ID: s.Principal.Subject(), User: s.Principal.Result()}
}
