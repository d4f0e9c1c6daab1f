package engine

import (
	"context"
	"sync/atomic"
	"testing"
	"time"

	"github.com/gatehouse-auth/gatehouse/delegate"
	"github.com/gatehouse-auth/gatehouse/internal/core/session"
)

func (r *rig) execute(statement string) {
	r.t.Helper()
	_, err := r.sql().ExecContext(r.t.Context(), statement)
	r.must(err)
}

func TestAChangeThatCannotBeStoredEarnsNoGrace(t *testing.T) {
	r := newRig(t)
	if r.state.store.Shared() {
		t.Skip("breaks the store with triggers of SQLite")
	}
	r.users.add("3", "carol")
	demoted, disabled, unchanged := r.loggedIn("alice"), r.loggedIn("bob"), r.loggedIn("carol")
	r.users.edit("1", func(u *fakeUser) { u.Roles = []string{"staff"} })
	r.users.edit("2", func(u *fakeUser) { u.refusal = delegate.AccountDisabled })
	r.execute(`CREATE TRIGGER disk_full BEFORE UPDATE ON accounts BEGIN SELECT RAISE(ABORT, 'disk full'); END`)
	r.wait(5 * time.Minute)
	for range 2 {
		unchanged.Fetch(wiki).Expect(200)
		demoted.Fetch(wiki).Expect(503)
		disabled.Fetch(wiki).Expect(503)
	}

	r.execute(`DROP TRIGGER disk_full`)
	r.must(r.sessions.Checker.CheckDue(t.Context()))
	demoted.Fetch(wiki).Expect(200, "groups=staff;")
	disabled.Fetch(wiki).Expect(401)
}

func TestACacheThatMayHaveMissedAChangeIsNotBelieved(t *testing.T) {
	for name, loseTouch := range map[string]func(*session.Cache){
		"heartbeats stop": func(c *session.Cache) { c.Heartbeat(time.Now().Add(-3 * time.Second)) },
		"they come back":  (*session.Cache).AllChanged,
	} {
		t.Run(name, func(t *testing.T) {
			r := newRig(t)
			if r.state.store.Shared() {
				t.Skip("gives the heartbeats itself")
			}
			r.state.cache.Heartbeat(time.Now().Add(time.Hour))
			b := r.loggedIn("alice")
			r.execute(`DELETE FROM sessions`) // as another node would, unheard
			b.Fetch(wiki).Expect(200)
			loseTouch(r.state.cache)
			b.Fetch(wiki).Expect(401)
		})
	}
}

func TestALoginUnderWayEndsWithTheAccountsSessions(t *testing.T) {
	r := newRig(t)
	r.loggedIn("alice")
	r.reload(func(c *Config) {
		c.Hooks = []delegate.Hooks{{Name: "slow", AfterProperties: func(ctx context.Context, _ delegate.Attempt, user delegate.Properties) (delegate.Properties, error) {
			r.wait(time.Second)
			return user, r.Admin.EndSessions(ctx, "operator", "alice")
		}}}
	})
	r.try("alice", rightPassword).Expect(401)
	r.expectAudit("login_refused alice login_aborted")
}

func TestAHookIsAskedToChangeAPasswordOnlyOnceTheOldOneIsProved(t *testing.T) {
	var changes atomic.Int32
	r := newRig(t, func(c *Config) {
		c.Hooks = []delegate.Hooks{{Name: "own", ChangePassword: func(context.Context, delegate.Attempt, delegate.Properties, string) error {
			changes.Add(1)
			return nil
		}}}
	})
	b := r.loggedIn("alice")
	change := func(old string, status int) {
		b.Open(accountURL).Follow("Change password").Submit("password", old, "new_password", "a new password", "confirm_password", "a new password").Expect(status)
	}
	change("guess", 422)
	if change(rightPassword, 200); changes.Load() != 1 {
		t.Errorf("the hook made %d changes, want 1", changes.Load())
	}
}
