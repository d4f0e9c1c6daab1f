package engine

import (
	"fmt"
	"net/netip"
	"strings"
	"testing"
	"time"

	"github.com/gatehouse-auth/gatehouse/delegate"
	"github.com/gatehouse-auth/gatehouse/internal/core/audit"
)

// flood guesses at n names that nobody has, each from an address of its own.
func (r *rig) flood(n int) {
	const guessers = 20
	together(guessers, func(first int) bool {
		for i := first; i < n; i += guessers {
			r.browserAt(fmt.Sprintf("2001:db8:%x::1", i)).Post(wiki+"/.gatehouse/login", "username", fmt.Sprint("nobody", i), "password", "guess")
		}
		return true
	})
}

func (r *rig) expectCount(query string, want int) {
	r.t.Helper()
	if got := r.count(query); got != want {
		r.t.Errorf("%s: got %d rows, want %d", query, got, want)
	}
}

func TestFloodIsSummedUpAndHidesNoRealUser(t *testing.T) {
	r := newRig(t)
	r.loggedIn("alice")
	refusal := audit.Event{Kind: audit.LoginRefused, Username: "nobody", Reason: delegate.UnknownUser}
	together(50, func(i int) bool {
		for j := range 100 {
			event := refusal
			event.Address = netip.AddrFrom4([4]byte{10, 0, byte(i), byte(j)})
			r.audit.Record(t.Context(), event)
		}
		return true
	})
	r.flood(20)
	r.expectCount("audit WHERE kind = 'login_refused'", 1000)

	r.try("alice", "a typo")
	r.expectAudit("login_refused alice invalid_password")
	r.loggedIn("bob")
	r.expectAudit("login bob")

	r.must(r.containFlood(t.Context()))
	r.expectCount("audit WHERE kind = 'login_refused' AND reason = 'unknown_user' AND weight = 4020", 1)
	if lines := strings.Count(r.logged(), "msg=login_refused"); lines != 1002 || !strings.Contains(r.logged(), "4020 more of these") {
		t.Errorf("the log has %d refusals, want 1000, alice's and the sum", lines)
	}
	r.wait(time.Minute)
	r.try("nobody", "guess")
	r.expectAudit("login_refused " + r.auth.FirstFactor.Audit.NameTag("nobody") + " unknown_user")
}

func TestOneAddressCannotUseUpTheRecordOfOthers(t *testing.T) {
	r := newRig(t)
	for range 1200 {
		r.audit.Record(t.Context(), audit.Event{Kind: audit.LoginRefused, Address: netip.MustParseAddr("203.0.113.9")})
	}
	r.expectCount("audit", 150)
	r.try("alcie", rightPassword)
	r.expectAudit("login_refused " + r.auth.FirstFactor.Audit.NameTag("alcie") + " unknown_user")
}

func TestFailuresPushOutOnlyOlderFailuresOfTheirOwnSort(t *testing.T) {
	r := newRig(t, func(c *Config) { c.Operations.AuditFailures = 5 })
	r.loggedIn("alice")
	r.must(r.Admin.SetLoginsDisabled(t.Context(), "an operator", false))
	r.try("alice", "a typo")
	r.flood(30)
	r.try("the last", "guess")
	r.must(r.sweep(t.Context()))
	r.expectCount("audit WHERE account_id = '' AND kind = 'login_refused'", 5)
	r.expectCount("audit WHERE username = '"+r.auth.FirstFactor.Audit.NameTag("the last")+"'", 1)
	r.expectCount("audit WHERE username = 'alice' OR kind = 'logins_enabled'", 3)
}

func TestFloodOfCountersFreesNoGuessAtARealUser(t *testing.T) {
	r := newRig(t, func(c *Config) { c.AddressFailures = 9 })
	r.loggedIn("alice")
	for range 4 {
		r.try("alice", "guess") // who has an account
		r.try("bob", "guess")   // whom only the backend knows
	}
	r.try("nobody", "the last guess of this address")
	r.wait(time.Second)
	r.flood(100)
	r.expectCount("failures", 204)

	r.must(r.state.store.TrimFailures(t.Context(), 2))
	r.expectCount("failures", 3)
	tried := r.users.triedPasswords()
	r.users.add("3", "carol")
	r.try("carol", rightPassword).Expect(401)
	r.browserAt("198.51.100.1").Post(wiki+"/.gatehouse/login", "username", "bob", "password", rightPassword).Expect(401)
	r.must(r.state.store.TrimFailures(t.Context(), 0))
	r.try("alice", rightPassword).Expect(401)
	if r.users.triedPasswords() != tried {
		t.Error("a guess reached the backend")
	}
}

func TestAuditRetentionIsSettable(t *testing.T) {
	r := newRig(t)
	r.loggedIn("alice")
	r.wait(89 * 24 * time.Hour)
	r.loggedIn("bob")
	r.must(r.sweep(t.Context()))
	r.expectCount("audit WHERE kind = 'login'", 2)
	r.reload(func(c *Config) { c.Operations.AuditRetention = 30 * 24 * time.Hour })
	r.must(r.sweep(t.Context()))
	r.expectCount("audit WHERE kind = 'login'", 1)
	r.wait(30 * 24 * time.Hour)
	r.must(r.sweep(t.Context()))
	r.expectCount("audit WHERE kind = 'login'", 0)
}

func TestLockoutIsRecordedOnceWhenItBegins(t *testing.T) {
	r := newRig(t, withTOTP)
	p, _ := r.enrolled("alice")
	page := r.browser().Open(wiki).LogIn("alice", rightPassword)
	for range 7 {
		page = page.Submit("code", p.wrongCode())
	}
	r.expectCount("audit WHERE kind = 'locked_out' AND account_id <> '' AND detail LIKE '%5 wrong codes%'", 1)

	together(20, func(int) bool { return r.try("bob", "guess") != nil })
	r.expectCount("audit WHERE kind = 'locked_out' AND username = 'bob' AND detail LIKE '%4 wrong passwords%'", 1)
	r.expectCount("audit WHERE kind = 'locked_out'", 2)
}

func TestNodesSweepAtOnce(t *testing.T) {
	r := cluster(t, func(c *Config) { c.Operations.AuditFailures = 5 })
	r.flood(60)
	r.wait(14 * time.Minute)
	alice := r.loggedIn("alice")
	r.try("alice", "a typo")
	r.wait(2 * time.Minute)
	if n := together(len(r.nodes), func(i int) bool { return r.nodes[i].sweep(t.Context()) == nil }); n != len(r.nodes) {
		t.Errorf("%d nodes swept with no error", n)
	}
	r.expectCount("audit WHERE account_id = ''", 5)
	r.expectCount("failures", 2)
	alice.Fetch(wiki).Expect(200)
}
