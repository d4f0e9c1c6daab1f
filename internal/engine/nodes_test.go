package engine

import (
	"runtime"
	"strings"
	"testing"
	"time"

	"github.com/gatehouse-auth/gatehouse/internal/store"
	"github.com/gatehouse-auth/gatehouse/internal/testenv"
	"github.com/gatehouse-auth/gatehouse/internal/testenv/visitor"
)

func TestEverythingHoldsOnPostgreSQL(t *testing.T) { testenv.AgainOnPostgres(t) }

// cluster returns a rig whose every request goes to the next of three nodes.
func cluster(t *testing.T, options ...func(*Config)) *rig {
	if !testenv.OnPostgres() {
		t.Skip("runs within TestEverythingHoldsOnPostgreSQL")
	}
	r := newRig(t, options...)
	r.nodes = make([]*Engine, 3)
	// Together, as nodes that are deployed at once would.
	together(len(r.nodes), func(i int) bool {
		state, err := OpenState(t.Context(), r.path)
		r.must(err)
		t.Cleanup(func() { r.must(state.Close()) })
		r.nodes[i], err = New(t.Context(), state, r.config)
		r.must(err)
		return true
	})
	return r
}

// await waits for something that another node has to hear of.
func await(t *testing.T, what string, holds func() bool) {
	t.Helper()
	for deadline := time.Now().Add(20 * time.Second); !holds(); runtime.Gosched() {
		if time.Now().After(deadline) {
			t.Fatalf("gave up waiting until %s", what)
		}
	}
}

func TestLoginCanTakeEachStepOnAnotherNode(t *testing.T) {
	r := cluster(t, withTOTP, withLoginSite, withClients)
	p, b := r.enrolled("alice")
	r.userinfo(r.tokensIn(r.redeem("trusted", r.code(b, "trusted"))).Access).Expect(200)

	code, pages := p.code(), make([]*visitor.Page, 30)
	for i := range pages {
		pages[i] = r.browser().Open(wiki).LogIn("alice", rightPassword)
	}
	if n := together(len(pages), func(i int) bool { return strings.Contains(pages[i].Submit("code", code).Body, "user=alice;") }); n != 1 {
		t.Errorf("a TOTP code worked %d times", n)
	}
	code = r.code(b, "trusted")
	if n := together(30, func(int) bool { return r.redeem("trusted", code).Status == 200 }); n != 1 {
		t.Errorf("an authorization code worked %d times", n)
	}
}

func TestNodesShareOneLimitOnGuesses(t *testing.T) {
	r := cluster(t)
	r.users.do(func() { r.users.slow = true })
	together(50, func(int) bool { return r.try("alice", "guess") != nil })
	if tried := r.users.triedPasswords(); tried != 4 {
		t.Errorf("%d guesses reached the backend, want 4", tried)
	}
	if n := together(30, func(int) bool { return r.try("bob", rightPassword).Status == 200 }); n != 30 {
		t.Errorf("%d of 30 right passwords were accepted", n)
	}
}

func TestRevocationReachesEveryNode(t *testing.T) {
	r := cluster(t)
	b := r.loggedIn("alice")
	for range 2 * len(r.nodes) {
		b.Fetch(wiki).Expect(200)
	}
	r.must(r.Admin.Disable(t.Context(), "test", "alice"))
	await(t, "every node refuses", func() bool {
		return together(len(r.nodes), func(int) bool { return b.Fetch(wiki).Status == 401 }) == len(r.nodes)
	})
}

func TestMovedStoreHasEverything(t *testing.T) {
	if !testenv.OnPostgres() {
		t.Skip("runs within TestEverythingHoldsOnPostgreSQL")
	}
	r := newRig(t, withTOTP, withLoginSite, withClients, withLocal)
	target := testenv.NewStore(t)
	r.path = t.TempDir() + "/gatehouse.db"
	r.restart()
	r.addLocalRoot()
	p, b := r.enrolled("root")
	got, keys := r.tokensIn(r.redeem("trusted", r.code(b, "trusted"))), r.browser().Fetch(issuer+"/jwks").Body
	for range 4 {
		r.browser().Open(wiki).LogIn("alice", "guess")
	}
	events := r.count("audit")
	r.restart()

	_, err := store.Move(t.Context(), r.path, target)
	r.must(err)
	if _, err := store.Move(t.Context(), r.path, target); err == nil || !strings.Contains(err.Error(), "used already") {
		t.Errorf("moving into a used database: %v", err)
	}
	r.path = target
	r.restart()
	if r.count("audit") != events || r.browser().Fetch(issuer+"/jwks").Body != keys {
		t.Error("the audit trail or the keys differ")
	}
	b.Fetch(wiki).Expect(200, "user=root;")
	r.userinfo(got.Access).Expect(200)
	r.browser().Open(wiki).LogIn("alice", rightPassword).Expect(401)
	r.browser().Open(wiki).LogIn("root", rightPassword).Submit("code", p.code()).Expect(200, "user=root;")
	r.expectAudit("login root")
}
