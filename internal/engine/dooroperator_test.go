package engine

import (
	"context"
	"net/url"
	"slices"
	"strings"
	"time"

	"github.com/gatehouse-auth/gatehouse/internal/admin"
)

func (d *doorRun) operatorActs() {
	u := d.someone()
	d.tell("the operator, about %s", u.name)
	if u.blocked {
		d.enable(u)
	}
	d.oneOf(
		doorAction{1, func() { doorPick(d, d.endSessions, d.resetFactors, d.disable, d.deleteAccount)(u) }},
		doorAction{2, func() { d.sendLink(u) }},
		doorAction{1, func() { d.unlock(u) }},
		doorAction{2, func() { d.showUser(u) }},
		doorAction{2, func() { d.authCheck(u, u.password) }},
		doorAction{3, func() { d.lookUpAtRegistry(u) }},
		doorAction{4, func() {
			d.veto(u)
			d.patrol(u)
		}},
		doorAction{1, func() {
			d.tell("  restarts the server")
			d.restart()
			d.m.restart()
			d.patrol(u)
		}},
	)
}

// veto has after_identity keep a user from one application, or from none.
func (d *doorRun) veto(u *refUser) {
	u.vetoed = map[string]bool{doorPick(d, wiki, crm, crm, loginSite, doorClient): d.chance(65)}
	d.tell("  after_identity vetoes %v for %s", u.vetoed, u.name)
}

// operate runs one of the operator's commands, which need an account, and reports whether it did.
func (d *doorRun) operate(what string, u *refUser, command func(ctx context.Context, actor, user string) error) bool {
	if u.exists {
		d.tick()
		d.tell("  the operator %s %s", what, u.name)
		d.must(command(d.t.Context(), "operator", u.name))
	}
	return u.exists
}

func (d *doorRun) enable(u *refUser) {
	d.operate("enables", u, d.Admin.Enable)
	u.blocked = false
}

func (d *doorRun) unlock(u *refUser) {
	if d.operate("unlocks", u, d.Admin.Unlock) {
		d.unlocked(u)
	}
}

func (d *doorRun) unlocked(u *refUser) {
	clear(u.guesses)
	d.people[u].wrongCodes = 0
}

func (d *doorRun) endSessions(u *refUser) {
	if d.operate("ends the sessions of", u, d.Admin.EndSessions) {
		d.m.happen(u, refEndSessions, nil)
	}
}

func (d *doorRun) resetFactors(u *refUser) {
	if d.operate("resets the factors of", u, d.Admin.ResetFactors) {
		d.m.happen(u, refFactorsReset, nil)
		d.unlocked(u)
	}
}

func (d *doorRun) disable(u *refUser) {
	if d.operate("disables", u, d.Admin.Disable) {
		d.m.happen(u, refDisabledHere, nil)
		if u.blocked = true; d.chance(75) {
			d.enable(u)
		}
	}
}

func (d *doorRun) deleteAccount(u *refUser) {
	if d.operate("deletes", u, d.Admin.Delete) {
		d.m.happen(u, refGone, nil)
		d.unlocked(u)
		u.exists, u.blocked, u.unanswered, d.people[u].memberStale = false, false, time.Time{}, true
	}
}

// revokeSomehow is any event of the table, after which the thief sees what he has left.
func (d *doorRun) revokeSomehow(b doorBrowser, u *refUser) {
	kit := d.ownKit(u)
	events := []func(){
		func() { d.logOut(b, kit) }, func() { d.changePassword(b, kit) }, func() { d.removeFactor(b, kit) },
		func() { doorPick(d, d.endSessions, func(*refUser) { d.endOthers(b, kit) })(u) },
		func() { d.resetFactors(u) }, func() { d.disable(u) }, func() { d.suspend(u) }, func() { d.deleteAccount(u) },
	}
	if len(d.deck) == 0 {
		for i := range events {
			d.deck = append(d.deck, i)
		}
	}
	i := d.draw(len(d.deck))
	event := events[d.deck[i]]
	d.deck = slices.Delete(d.deck, i, i+1)
	event()
	d.sweepLoot()
}

func (d *doorRun) sendLink(u *refUser) {
	d.tick()
	d.tell("  the operator sends %s a link", u.name)
	address, err := d.Admin.EnrolmentLink(d.t.Context(), "operator", u.name)
	d.must(err)
	parsed, err := url.Parse(address)
	d.must(err)
	d.people[u].link = parsed.Query().Get("invitation")
	d.stealLink(d.m.invite(u), d.people[u].link)
}

func doorOpens(applications []admin.Admission) func(string) bool {
	return func(origin string) bool {
		return slices.ContainsFunc(applications, func(a admin.Admission) bool { return string(a.Origin) == origin && a.Refusal == "" })
	}
}

// showUser opens a user's page, which asks the directory afresh.
func (d *doorRun) showUser(u *refUser) {
	if u.exists && u.source == refDirectory && d.m.lookUp(u) == refIn && !u.hookErrs && !u.hookDemands {
		d.predicted("user's page", u, u.refRights, doorOpens(d.profile(u.name).Applications))
	}
}

func (d *doorRun) authCheck(u *refUser, password string) {
	if u.source == refProvider {
		return
	}
	d.tick()
	d.tell("  checks %s with %q", u.name, password)
	report, want := d.Admin.Check(d.t.Context(), "operator", admin.CheckRequest{Username: u.name, Password: password}), d.m.check(u, password)
	var kinds refKinds
	for i, method := range doorMethods {
		if strings.Contains(report.NextStep, string(method)) {
			kinds |= 1 << i
		}
	}
	got := map[string]refAnswer{"accepted": refIn, "refused": refRefused, "unavailable": refUnavailable}[report.Outcome]
	switch verb, _, _ := strings.Cut(report.NextStep, " "); verb {
	case "enrol":
		got = refEnrols(kinds)
	case "change":
		got = refAskNew
	case "prove":
		got = refAsks(kinds)
	}
	if d.answered("auth check", got, want.answer); report.Outcome == "accepted" {
		d.predicted("auth check", u, want.rights, doorOpens(report.Applications))
	}
}
