package engine

import (
	"context"
	"flag"
	"fmt"
	"go/parser"
	"go/token"
	"maps"
	"math/rand/v2"
	"net/http"
	"path/filepath"
	"slices"
	"strconv"
	"strings"
	"testing"
	"time"

	"pgregory.net/rapid"

	"github.com/gatehouse-auth/gatehouse/internal/admin"
	"github.com/gatehouse-auth/gatehouse/internal/core/revocation"
	"github.com/gatehouse-auth/gatehouse/internal/testenv/providertest"
	"github.com/gatehouse-auth/gatehouse/internal/testenv/visitor"
	"github.com/gatehouse-auth/gatehouse/internal/web/gate"
)

var doorTime = flag.Duration("door.time", 0, "run the model of the door for this long, from a random seed")

// The usual test runs one seed after another until it has reached everything. Any first seed
// will do, and after a change to the actions another may be quicker.
const doorFirstSeed, doorLeastRuns, doorMostRuns = 685, 10, 80

// doorShortRuns are all that -short makes, whatever they reach.
const doorShortRuns = 2

// doorRows and doorColumns give the product's table in the model's words.
var (
	doorRows = map[revocation.Credential]string{
		revocation.SessionCookie: refCookies, revocation.UnfinishedLogin: refUnfinished, revocation.Ticket: refTickets,
		revocation.SessionGrant: refGrants, revocation.OfflineGrant: refOffline, revocation.PersonalToken: refTokens,
		revocation.Remembered: refRemembered, revocation.TrustedBrowser: refTrusted, revocation.KnownBrowser: refKnown,
		revocation.EnrolmentLink: refLinks, revocation.OutageHash: refHashes, revocation.Factors: refFactors,
	}
	doorColumns = map[revocation.Event]string{
		revocation.Logout: refLogout, revocation.EndSessions: refEndSessions, revocation.PasswordChange: refNewPassword,
		revocation.FactorChange: refFactorChange, revocation.FactorsReset: refFactorsReset,
		revocation.Disable: refDisabledHere, revocation.Bar: refDisabledThere, revocation.Delete: refGone,
	}
)

// doorWays must each let someone in, and keep someone out.
var doorWays = []string{
	"login page", "provider's login", "hand-off", "cookie", "forward auth", "Basic", "personal token", "bearer token", "provider's token",
	"registry login", "registry look-up", "authorization", "code grant", "refresh", "offline refresh", "password grant", "device grant",
	"userinfo", "introspection", "console", "console change", "auth check", "user's page", "list of applications",
	"supplied password", "supplied name", doorDemandedChange,
}

func doorCell(kind, event string) string { return kind + " after " + event }

// doorGoals returns all that the runs must reach between them.
func doorGoals(t *testing.T) map[string]bool {
	goals := map[string]bool{}
	for _, row := range revocation.Table {
		for event, heading := range revocation.Events {
			kind, column := doorRows[row.Credential], doorColumns[revocation.Event(event)]
			if _, decided := refEnds[column]; kind == "" || !decided {
				t.Fatalf("the model knows nothing of %q at %q; add the credential or event to it", row.Credential, heading)
			}
			goals[doorCell(kind, column)] = true
		}
	}
	for _, cause := range []string{refProviderLogout, refProviderRefusal, refNewRules, refHookDemand} {
		goals[doorCell(refCookies, cause)] = true
	}
	for _, way := range doorWays {
		goals[way+" lets in"], goals[way+" keeps out"] = true, true
	}
	return goals
}

func TestEveryWayInAnswersAsTheModelDoes(t *testing.T) {
	t.Parallel()
	given := map[string]bool{}
	flag.Visit(func(f *flag.Flag) { given[f.Name] = true })
	set := func(name, value string) {
		if !given[name] && flag.Set(name, value) != nil {
			t.Fatalf("rapid has no flag %s", name)
		}
	}
	set("rapid.nofailfile", "true")
	set("rapid.checks", "1")
	if testing.Short() {
		set("rapid.checks", "5") // rapid then runs a fifth of them
	}
	set("rapid.steps", "80")

	missing := doorGoals(t)
	run := func(seed uint64) {
		set("rapid.seed", strconv.FormatUint(seed, 10))
		rapid.Check(doorQuiet{t}, func(rt *rapid.T) { newDoorRun(t, rt, missing).play() })
	}
	runs := uint64(0)
	switch end := time.Now().Add(*doorTime); {
	case given["rapid.seed"]:
		run(0)
		return
	case *doorTime > 0:
		for ; time.Now().Before(end); runs++ {
			run(rand.Uint64())
		}
	case testing.Short():
		for ; runs < doorShortRuns; runs++ {
			run(doorFirstSeed + runs)
		}
	default:
		for ; runs < doorLeastRuns || len(missing) > 0 && runs < doorMostRuns; runs++ {
			run(doorFirstSeed + runs)
		}
		if len(missing) > 0 {
			t.Errorf("no run reached these, so give their actions more weight: %q", slices.Sorted(maps.Keys(missing)))
		}
	}
	t.Logf("%d runs", runs)
}

func TestTheModelImportsNothingOfTheProduct(t *testing.T) {
	paths, _ := filepath.Glob("doormodel*_test.go") // the pattern is valid
	if len(paths) == 0 {
		t.Fatal("the model has moved")
	}
	for _, path := range paths {
		file, err := parser.ParseFile(token.NewFileSet(), path, nil, parser.ImportsOnly)
		if err != nil {
			t.Fatal(err)
		}
		for _, imported := range file.Imports {
			if strings.Contains(imported.Path.Value, ".") {
				t.Errorf("%s imports %s", path, imported.Path.Value)
			}
		}
	}
}

// doorQuiet leaves out rapid's list of draws, since a failure tells its own story.
type doorQuiet struct{ *testing.T }

func (doorQuiet) Logf(string, ...any) {}

// doorTB ties the rig's failures and resources to one run.
type doorTB struct {
	testing.TB
	d *doorRun
}

func (tb doorTB) Helper()                           {}
func (tb doorTB) Cleanup(undo func())               { tb.d.rt.Cleanup(undo) }
func (tb doorTB) Context() context.Context          { return tb.TB.Context() }
func (tb doorTB) Fatal(args ...any)                 { tb.d.fail("%s", fmt.Sprint(args...)) }
func (tb doorTB) Fatalf(format string, args ...any) { tb.d.fail(format, args...) }
func (tb doorTB) Errorf(format string, args ...any) { tb.d.fail(format, args...) }

// doorRun is one installation and its model, side by side.
type doorRun struct {
	*rig
	t  testing.TB
	rt *rapid.T
	m  *refModel

	directory doorDirectory
	provider  *providertest.Issuer
	vouches   []*refVouch
	texts     network

	people map[*refUser]*doorPerson
	keys   map[*refFactor]*doorKey
	loot   []*doorLoot
	copied []*refCookie
	serial int

	// deck holds the events that are yet to come before any comes again.
	deck []int

	missing map[string]bool
	story   []string
}

func newDoorRun(t *testing.T, rt *rapid.T, missing map[string]bool) *doorRun {
	d := &doorRun{rt: rt, missing: missing, people: map[*refUser]*doorPerson{}, keys: map[*refFactor]*doorKey{}}
	d.t = doorTB{t, d}
	d.m = &refModel{
		refConfig: d.drawConfig(), now: func() time.Time { return d.now() }, remembered: map[string]*refMemory{},
		reach: func(kind, event string) { delete(missing, doorCell(kind, event)) },
	}
	d.rig = buildRig(d.t, d.configure)
	d.directory.m, d.directory.times, d.rules = d.m, []time.Time{d.now().Add(-24 * time.Hour)}, map[string]*gate.Rule{}
	told := d.m.refConfig
	told.places = nil // their addresses would differ in a replay
	d.tell("%+v", told)
	for _, place := range d.m.places {
		d.rules[place.path] = doorRule(place)
		d.tell("%+v", *place)
	}
	d.addUser("alice", refDirectory, refStaff|refFinance|refAdmins)
	d.addUser("bob", refDirectory, refStaff)
	if d.m.passingHook {
		d.addUser("hal", refHook, refStaff)
	}
	if d.m.url {
		d.addUser("pat@"+doorProvider, refProvider, refStaff|refFinance)
	}
	return d
}

func (d *doorRun) play() {
	actors := map[string]func(*rapid.T){}
	for name, act := range map[string]func(){
		"a user": d.userActs, "a user again": d.userActs, "backend": d.backendActs, "provider": d.providerActs, "clock": d.clockActs, "operator": d.operatorActs, "thief": d.thiefActs,
	} {
		actors[name] = func(*rapid.T) { act() }
	}
	d.rt.Repeat(actors)
}

// draw returns a number below n. Rapid's own favour the small ones, which would upset the weights.
func (d *doorRun) draw(n int) int {
	number := 0
	for span := 1; span < 8*n && n > 1; span *= 2 {
		if number *= 2; rapid.Bool().Draw(d.rt, "bit") {
			number++
		}
	}
	return number % n
}

func (d *doorRun) chance(percent int) bool { return d.draw(20) >= 20-percent/5 }

func doorPick[T any](d *doorRun, choices ...T) T { return choices[d.draw(len(choices))] }

// doorAction is something to do, and how often.
type doorAction struct {
	weight int
	do     func()
}

func (d *doorRun) oneOf(actions ...doorAction) {
	var weighted []func()
	for _, action := range actions {
		weighted = append(weighted, slices.Repeat([]func(){action.do}, action.weight)...)
	}
	doorPick(d, weighted...)()
}

func (d *doorRun) tell(format string, args ...any) {
	d.story = append(d.story, fmt.Sprintf(format, args...))
}

func (d *doorRun) fail(format string, args ...any) {
	d.rt.Fatalf("\n%s\n%s", strings.Join(d.story, "\n"), fmt.Sprintf(format, args...))
}

// agree ends the run unless the product answered as the model did.
func (d *doorRun) agree(what string, got, want any) {
	if d.tell("    %s: %v", what, got); fmt.Sprint(got) != fmt.Sprint(want) {
		latest := d.events(admin.EventQuery{Paging: admin.Paging{Limit: 1}})
		for _, event := range latest {
			d.tell("the latest audit event is %s %s %s", event.Kind, event.Reason, event.Detail)
		}
		d.fail("but the model says: %v", want)
	}
}

// answered is agree for a way in.
func (d *doorRun) answered(way string, got, want refAnswer) {
	d.agree(way, got, want)
	d.reached(way, got)
}

// reached notes an answer of a way in that the model has agreed with.
func (d *doorRun) reached(way string, answer refAnswer) {
	switch answer {
	case refIn:
		delete(d.missing, way+" lets in")
	case refRefused, refForbidden, refProveMore:
		delete(d.missing, way+" keeps out")
	}
}

// tick comes before each request, so that no two happen at one time.
func (d *doorRun) tick() {
	d.wait(time.Millisecond)
}

// client returns a browser with no cookies.
func (d *doorRun) client() *visitor.Browser {
	inner := d.transport("192.0.2.1")
	return visitor.New(d.t, transport(func(r *http.Request) (*http.Response, error) {
		d.tick()
		return inner.RoundTrip(r)
	}))
}
