package engine

import (
	"fmt"
	"testing"
	"time"
)

func TestParallelGuessesUnderEveryNameShareOneLimit(t *testing.T) {
	r := newRig(t)
	names := []string{"alice", "ALICE", " Alice", "alice@example.test"}
	refused := together(50, func(i int) bool {
		b := r.browserAt(fmt.Sprintf("192.0.2.%d", i))
		return b.Post(wiki+"/.gatehouse/login", "username", names[i%len(names)], "password", "guess").Status == 401
	})
	if tried := r.users.triedPasswords(); refused != 50 || tried != 4 {
		t.Errorf("%d of 50 guesses were refused and %d reached the backend, want 4", refused, tried)
	}
}

func TestParallelRightPasswordsAllSucceed(t *testing.T) {
	r := newRig(t)
	if n := together(50, func(int) bool { return r.try("alice", rightPassword).Status == 200 }); n != 50 {
		t.Errorf("%d of 50 logins succeeded", n)
	}
}

func TestPasswordWaitSurvivesARestartAndThenEnds(t *testing.T) {
	r := newRig(t)
	for range 4 {
		r.wait(time.Minute)
		r.try("alice", "guess").Expect(401)
	}
	r.restart()
	r.wait(15*time.Minute - time.Millisecond)
	r.try("alice", rightPassword).Expect(401)
	r.loggedIn("bob")
	r.wait(time.Millisecond)
	r.loggedIn("alice")
}

func TestRightPasswordClearsTheCount(t *testing.T) {
	r := newRig(t)
	for range 3 {
		for range 3 {
			r.try("alice", "typo").Expect(401)
		}
		r.loggedIn("alice")
	}
}

func TestStrangerCannotKeepAUserOutOfTheirOwnBrowser(t *testing.T) {
	r := newRig(t)
	own, bobs := r.loggedIn("alice"), r.loggedIn("bob")
	own.Post(wiki + "/.gatehouse/logout")
	for range 4 {
		r.try("alice", "guess")
	}
	bobs.Post(wiki+"/.gatehouse/login", "username", "alice", "password", rightPassword).Expect(401)
	own.Open(wiki).LogIn("alice", rightPassword).Expect(200, "user=alice;")

	own.Post(wiki + "/.gatehouse/logout")
	for range 4 {
		own.Open(wiki).LogIn("alice", "guess")
	}
	own.Open(wiki).LogIn("alice", rightPassword).Expect(401)
	r.try("alice", rightPassword).Expect(401)
}

func TestOnePersonsTyposDoNotLockOutTheirOffice(t *testing.T) {
	r := newRig(t, func(c *Config) { c.AddressFailures = 10 })
	for range 20 {
		r.try("alice", "typo")
		r.try("alcie", "typo")
	}
	r.loggedIn("bob")
}

func TestAddressThatTriesManyNamesIsStopped(t *testing.T) {
	r := newRig(t, func(c *Config) { c.AddressFailures = 10 })
	attempt := func(address, name, password string) int {
		return r.browserAt(address).Post(wiki+"/.gatehouse/login", "username", name, "password", password).Status
	}
	for i := range 10 {
		attempt(fmt.Sprintf("2001:db8::%d", i), fmt.Sprint("user", i), "Winter2027")
		r.wait(time.Minute)
	}
	r.restart()
	if attempt("2001:db8::ffff", "bob", rightPassword) != 401 || attempt("2001:db8:0:1::1", "bob", rightPassword) != 200 {
		t.Error("the limit does not hold for exactly the guesser's network")
	}
	r.wait(5 * time.Minute)
	if attempt("2001:db8::ffff", "bob", rightPassword) != 200 {
		t.Error("the limit outlasted its wait")
	}
}

func TestWrongCodesAreCountedAcrossLoginsReloadsAndRestarts(t *testing.T) {
	r := newRig(t, withTOTP)
	p, _ := r.enrolled("alice")
	for i := range 5 {
		r.try("alice", rightPassword).Submit("code", p.wrongCode()).Expect(401)
		[]func(){r.restart, func() { r.reload() }}[i%2]()
	}
	page := r.try("alice", rightPassword)
	for _, wait := range []time.Duration{30 * time.Second, time.Minute, 2 * time.Minute} {
		r.wait(wait - time.Millisecond)
		page = page.Submit("code", p.recovery[0]).Expect(401)
		r.expectAudit("login_refused alice account_locked")
		r.wait(time.Millisecond)
		page = page.Submit("code", p.wrongCode())
		r.expectAudit("login_refused alice invalid_credentials")
	}
	r.wait(4 * time.Minute)
	page.Submit("code", p.recovery[0]).Expect(200, "user=alice;")
}

func TestHundredWrongCodesNeedAnOperator(t *testing.T) {
	r := newRig(t, withTOTP)
	p, _ := r.enrolled("alice")
	for range 100 {
		r.try("alice", rightPassword).Submit("code", p.wrongCode())
		r.wait(time.Hour)
	}
	r.wait(365 * 24 * time.Hour)
	r.must(r.sweep(t.Context()))
	page := r.try("alice", rightPassword).Submit("code", p.code()).Expect(401)
	r.expectAudit("login_refused alice account_locked 100 wrong codes")
	r.must(r.Admin.Unlock(t.Context(), "test", "Alice"))
	page.Submit("code", p.code()).Expect(200, "user=alice;")
}
