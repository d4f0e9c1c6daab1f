package engine

import (
	"fmt"
	"testing"
	"time"

	"github.com/gatehouse-auth/gatehouse/delegate"
	"github.com/gatehouse-auth/gatehouse/delegate/remote"
)

func withOutageLogins(c *Config) { c.OutageLogins = map[string]time.Duration{"corp": 8 * time.Hour} }

func TestPasswordStandsInThroughAnOutageOnlyIfAllowed(t *testing.T) {
	r := newRig(t)
	r.loggedIn("alice")
	if r.count("outage_passwords") != 0 {
		t.Fatal("a password was kept unasked")
	}
	r.reload(withOutageLogins)
	r.try("alice@example.test", rightPassword).Expect(200)
	r.try("alice", "a stranger's guess").Expect(401)
	if r.count(`outage_passwords WHERE hash LIKE '$argon2id$%' AND properties NOT LIKE '%horse%'`) != 1 {
		t.Fatal("the password is not kept as a hash alone")
	}

	r.users.setDown(true)
	r.wait(8*time.Hour - time.Millisecond)
	r.try("alice@example.test", rightPassword).Expect(200, "user=alice; groups=Admins,staff;")
	r.try("bob", rightPassword).Expect(503)
	r.try("alice", "guess").Expect(401)
	r.wait(time.Millisecond)
	r.try("alice", rightPassword).Expect(503)
}

func TestReplyWithABadProofIsNoOutageAndErasesNothing(t *testing.T) {
	r := newRig(t, withOutageLogins)
	r.loggedIn("alice")
	r.users.do(func() { r.users.fault = func() error { return fmt.Errorf("%w for the key main", remote.ErrBadProof) } })
	r.try("alice", rightPassword).Expect(503)
	r.expectAudit("login_unavailable alice backend corp: bad proof")
	r.must(r.reviewOutagePasswords(t.Context()))
	r.users.setDown(true)
	r.try("alice", rightPassword).Expect(200, "user=alice;")
}

func TestReturnedPasswordIsTheOneThatStandsIn(t *testing.T) {
	r := newRig(t, withOutageLogins)
	r.users.edit("1", func(u *fakeUser) { u.Password = "returned" })
	r.loggedIn("alice")
	if r.count(`accounts WHERE result LIKE '%returned%'`)+r.count(`sessions WHERE result LIKE '%returned%'`) != 0 {
		t.Error("the password was stored in clear")
	}
	r.users.setDown(true)
	r.try("alice", rightPassword).Expect(401)
	r.try("alice", "returned").Expect(200)
}

func TestKeptPasswordIsErasedWhenItNoLongerHolds(t *testing.T) {
	edit := func(change func(*fakeUser)) func(*rig) { return func(r *rig) { r.users.edit("1", change) } }
	disable, remove := edit(func(u *fakeUser) { u.refusal = delegate.AccountDisabled }), func(r *rig) { r.users.do(func() { clear(r.users.users) }) }
	logIn, review := func(r *rig) { r.try("alice", rightPassword) }, func(r *rig) { r.must(r.reviewOutagePasswords(r.t.Context())) }
	for name, steps := range map[string][]func(*rig){
		"disabled, at a login":  {disable, logIn},
		"disabled, with no try": {disable, review},
		"deleted, at a login":   {remove, logIn},
		"deleted, with no try":  {remove, review},
		"lost a role":           {edit(func(u *fakeUser) { u.Roles = nil }), review},
		"another phone":         {edit(func(u *fakeUser) { u.Phone = otherNumber }), review},
		"handed on":             {func(r *rig) { r.users.do(func() { r.users.fault = func() error { return delegate.Use("other") } }) }, logIn},
		"changed elsewhere":     {edit(func(u *fakeUser) { u.password = "new" }), logIn},
		"disabled here":         {func(r *rig) { r.must(r.Admin.Disable(r.t.Context(), "test", "alice")) }, logIn},
		"deleted here":          {func(r *rig) { r.must(r.Admin.Delete(r.t.Context(), "test", "alice")) }},
		"no longer allowed":     {func(r *rig) { r.reload(func(c *Config) { c.OutageLogins = nil }) }, review},
		"changed here": {func(r *rig) {
			r.loggedIn("alice").Post(wiki+"/.gatehouse/account/password", "password", rightPassword, "new_password", "a new password", "confirm_password", "a new password")
		}},
	} {
		t.Run(name, func(t *testing.T) {
			r := newRig(t, withOutageLogins)
			r.loggedIn("alice")
			if review(r); r.count("outage_passwords") != 1 {
				t.Fatal("the password was not kept")
			}
			for _, step := range steps {
				step(r)
			}
			if r.count("outage_passwords") != 0 {
				t.Error("the password is still kept")
			}
		})
	}
}

func TestOneUnreadableUserDoesNotStopTheReview(t *testing.T) {
	r := newRig(t, withOutageLogins)
	r.loggedIn("alice")
	r.loggedIn("bob")
	r.users.edit("1", func(u *fakeUser) { u.StartPath = "no slash" })
	r.users.edit("2", func(u *fakeUser) { u.refusal = delegate.AccountDisabled })
	r.must(r.reviewOutagePasswords(t.Context()))
	r.users.setDown(true)
	r.try("bob", rightPassword).Expect(503)
	r.try("alice", rightPassword).Expect(200)
}
