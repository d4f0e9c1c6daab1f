package engine

import (
	"fmt"
	"regexp"
	"slices"
	"strings"

	"github.com/gatehouse-auth/gatehouse/internal/core/mfa"
	"github.com/gatehouse-auth/gatehouse/internal/testenv/visitor"
)

// doorPerson is what a user has at hand.
type doorPerson struct {
	browsers  [2]doorBrowser
	passwords []string // all that they have had
	link      string

	usualRoles refRoles

	// memberID is what the registry has called them, and is stale once the account is deleted.
	memberID    string
	memberStale bool

	wrongCodes int
}

func (p *doorPerson) noteCode(kind refKinds, right bool) {
	if !right {
		p.wrongCodes++
	} else if kind != refText {
		p.wrongCodes = 0
	}
}

func (d *doorRun) addUser(name string, source refSource, roles refRoles) {
	u := &refUser{name: name, source: source, refRights: refRights{roles: roles}, vetoed: map[string]bool{}, guesses: map[string]*refCount{}}
	d.m.users, d.people[u] = append(d.m.users, u), &doorPerson{browsers: [2]doorBrowser{d.newBrowser(), d.newBrowser()}, usualRoles: roles}
	if d.setPassword(u, d.newPassword()); d.chance(30) {
		d.veto(u)
	}
}

func (d *doorRun) newPassword() string {
	d.serial++
	return fmt.Sprint("password ", d.serial)
}

func (d *doorRun) setPassword(u *refUser, password string) {
	u.password, d.people[u].passwords = password, append(d.people[u].passwords, password)
}

// someone favours the first user, so that one account has much to lose.
func (d *doorRun) someone() *refUser {
	if d.chance(45) {
		return d.m.users[0]
	}
	return doorPick(d, d.m.users...)
}

func (d *doorRun) somePlace() *refPlace { return doorPick(d, d.m.places...) }

func (d *doorRun) placeOn(origin string) *refPlace {
	return d.m.places[slices.IndexFunc(d.m.places, func(p *refPlace) bool { return p.application == origin })]
}

func (d *doorRun) ownKit(u *refUser) doorKit {
	return doorKit{user: u, password: u.password, factors: d.m.factorsOf(u, refAnyKind), enrols: true, trusts: d.chance(85)}
}

// userActs is a user at one of their browsers, or now and then at a colleague's.
func (d *doorRun) userActs() {
	u := d.someone()
	at, which := u, d.draw(4)/3
	if d.chance(5) {
		at = d.someone()
	}
	b := d.people[at].browsers[which]
	d.tell("%s, at browser %d of %s", u.name, which, at.name)
	if d.chance(25) && (u.source == refDirectory || d.chance(60)) {
		d.workADay(b, u)
	} else {
		d.browse(b, d.ownKit(u))
	}
}

// workADay leaves a user with most kinds of credential, for the next event to meet.
func (d *doorRun) workADay(b doorBrowser, u *refUser) {
	d.mend(u)
	if len(d.m.factorsOf(u, refAnyKind&^refCodes)) < 2 {
		d.addFactor(b, d.ownKit(u))
	}
	for _, act := range []func(doorBrowser, doorKit){
		d.logInWithFactor, d.makeToken, d.authorize, d.authorize, d.keepTicket, d.leaveUnfinished, d.runProgram, d.runProgram,
		func(doorBrowser, doorKit) { d.sendLink(u) },
	} {
		if d.chance(90) {
			act(b, d.ownKit(u))
		}
	}
	if d.chance(70) {
		d.revokeSomehow(b, u)
	}
}

// mend has the help desk put right whatever keeps a user from logging in.
func (d *doorRun) mend(u *refUser) {
	d.tell("  the backend is up, and the entry in order")
	d.m.down, u.state, u.errs, u.hookErrs = false, "", false, false
	if d.unlock(u); u.blocked {
		d.enable(u)
	}
}

// browse is one thing that whoever sits at a browser may do.
func (d *doorRun) browse(b doorBrowser, kit doorKit) {
	with := func(weight int, act func(doorBrowser, doorKit)) doorAction {
		return doorAction{weight, func() { act(b, kit) }}
	}
	d.oneOf(
		doorAction{6, func() { d.visitPlace(b, kit, d.somePlace()).open() }},
		doorAction{2, func() { d.fetch(b, d.somePlace()) }},
		with(3, d.logInElsewhere), with(1, d.logInWithFactor), with(1, d.leaveUnfinished), with(1, d.keepTicket), with(1, d.logOut),
		with(4, d.addFactor), with(2, d.removeFactor), with(2, d.replaceCodes), with(1, d.changePassword), with(1, d.endOthers),
		with(2, d.makeToken), with(1, d.listApplications), with(4, d.useConsole), with(5, d.authorize), with(5, d.runProgram),
	)
}

// logInElsewhere logs in afresh, on a page that may name another site as its destination.
func (d *doorRun) logInElsewhere(b doorBrowser, kit doorKit) {
	v := d.visitPlace(b, kit, d.somePlace())
	v.trip.home = d.home(d.somePlace().application)
	v.logInAfresh()
}

func (d *doorRun) visitAccount(b doorBrowser, kit doorKit) *doorVisit {
	return d.visit(b, kit, d.home(wiki), "/.gatehouse/account", d.m.ownPage)
}

// visitChangePage leads to a page that asks what any change to the account does.
func (d *doorRun) visitChangePage(b doorBrowser, kit doorKit) *doorVisit {
	return d.visit(b, kit, d.home(wiki), "/.gatehouse/account/recovery-codes", d.m.changePage)
}

func (d *doorRun) logInWithFactor(b doorBrowser, kit doorKit) {
	v := d.visitPlace(b, kit, d.placeOn(d.home(wiki)))
	v.trip.need.kinds = refAnyKind
	if d.chance(70) {
		b.forgetSession(v.trip.home)
	}
	v.logInAfresh()
}

// leaveUnfinished stops at the second factor, as a rule in another browser.
func (d *doorRun) leaveUnfinished(b doorBrowser, kit doorKit) {
	if kit.factors, kit.enrols = nil, false; d.chance(75) {
		b = d.newBrowser()
	}
	v := d.visitAccount(b, kit)
	v.trip.need.kinds = refAnyKind
	if v.openLoginPage(""); d.chance(15) {
		d.logOut(b, kit)
	}
}

// keepTicket begins a hand-off, and leaves its ticket for the thief.
func (d *doorRun) keepTicket(b doorBrowser, kit doorKit) {
	place := d.placeOn(doorPick(d, wiki, crm))
	if !d.m.url {
		return
	}
	b = d.copyOf(b, "")
	b.forgetSession(place.application)
	v := d.visitPlace(b, kit, place)
	v.trip.keepsTicket, v.browser.StopAt = true, "/.gatehouse/ticket"
	if v.open() == refAtTicket {
		d.stealTicket(b, v.trip.ticket, v.page.Header.Get("Location"))
	}
}

// forgetSession is what closing a browser does, for one origin.
func (b doorBrowser) forgetSession(origin string) {
	for _, cookie := range b.Cookies(origin) {
		if strings.HasSuffix(cookie.Name, "session") {
			cookie.Value = "forgotten"
			b.SetCookies(origin, cookie)
		}
	}
	b.jars[origin].cookie = nil
}

// send posts a form of the account page, and does not follow the answer.
func (b doorBrowser) send(address string, fields ...string) *visitor.Page {
	defer func(before string) { b.StopAt = before }(b.StopAt)
	b.StopAt = "/"
	return b.Post(address, fields...)
}

func (d *doorRun) logOut(b doorBrowser, _ doorKit) {
	origin := doorPick(d, wiki, d.home(wiki), d.home(crm))
	d.tell("  logs out at %s", origin)
	b.send(origin + "/.gatehouse/logout").Expect(303)
	d.m.logOut(b.jars[origin])
}

func (d *doorRun) addFactor(b doorBrowser, kit doorKit) {
	if len(d.m.factorsOf(kit.user, refAnyKind)) > 5 {
		return
	}
	if d.m.links && kit.password == kit.user.password && d.chance(70) {
		d.sendLink(kit.user)
	}
	v, link := d.visitPlace(b, kit, d.placeOn(d.home(wiki))), ""
	if v.trip.adding = doorPick(d, refText, refText, refApp, refPasskey, refPasskey); d.m.links && d.chance(85) || d.chance(30) {
		v.trip.link, link = kit.user.link, d.people[kit.user].link
	}
	v.openLoginPage(link)
}

// prepare has the visitor, as a rule, prove what a change asks. It returns the account
// page's address and jar, and whose session that has, if anyone's.
func (d *doorRun) prepare(b doorBrowser, kit doorKit) (address string, _ *refJar, owner *refUser) {
	v := d.visitChangePage(b, kit)
	if d.chance(80) {
		v.open()
	}
	jar := b.jars[v.trip.origin]
	if owner = kit.user; jar.cookie != nil {
		owner = jar.cookie.session.user
	}
	return v.trip.origin + "/.gatehouse/account", jar, owner
}

func (d *doorRun) endOthers(b doorBrowser, kit doorKit) {
	address, jar, _ := d.prepare(b, kit)
	d.agree("ending the other sessions", doorAnswer(b.send(address, "end", "others")), d.m.endOthers(jar))
	d.steal(b)
}

func (d *doorRun) changePassword(b doorBrowser, kit doorKit) {
	address, jar, u := d.prepare(b, kit)
	if u.source != refDirectory || kit.password == "" {
		return
	}
	d.fetch(b, d.placeOn(d.home(wiki)))
	d.directory.forget()
	d.directory.tellsTime = d.chance(50)
	password := d.newPassword()
	page := b.send(address+"/password", "password", kit.password, "new_password", password, "confirm_password", password)
	want := d.m.changePassword(jar, kit.password, func() { d.heardOfKnownBrowser(jar) }, func() { d.changedHere(u, password) })
	d.directory.forget()
	d.agree(fmt.Sprintf("changing %q to %q", kit.password, password), doorAnswer(page), want)
	d.steal(b)
}

// changedHere writes a change through Gatehouse into the user's entry.
func (d *doorRun) changedHere(u *refUser, password string) {
	if d.setPassword(u, password); d.directory.tellsTime {
		u.passwordTime = len(d.directory.times) - 1
	}
	u.mustChange, u.hookDemands = false, false
}

func (d *doorRun) removeFactor(b doorBrowser, kit doorKit) {
	address, jar, u := d.prepare(b, kit)
	factors := d.m.factorsOf(u, refAnyKind&^refCodes)
	if len(factors) == 0 {
		return
	}
	f := doorPick(d, factors...)
	stored, err := d.state.store.Factors(d.t.Context(), d.accountID(u.name))
	d.must(err)
	i := slices.IndexFunc(stored, func(s mfa.Factor) bool {
		return s.Name == d.keys[f].name || s.Method == mfa.SMS && f.kind == refText
	})
	d.agree("the factor is stored", i >= 0, true)
	d.agree(fmt.Sprintf("removing %04b", f.kind), doorAnswer(b.send(address+"/factor?id="+stored[i].ID, "remove", "1")), d.m.removeFactor(jar, f))
}

func (d *doorRun) replaceCodes(b doorBrowser, kit doorKit) {
	address, jar, u := d.prepare(b, kit)
	page := b.send(address+"/recovery-codes", "replace", "1")
	if d.agree("making recovery codes", doorAnswer(page), d.m.newCodes(jar)); doorAnswer(page) == refShowsCodes {
		d.saveCodes(u, b.Open(d.home(wiki)+page.Header.Get("Location")))
		d.steal(b)
	}
}

var doorTokenText = regexp.MustCompile(`gatehouse_pat_[\w-]+`)

func (d *doorRun) makeToken(b doorBrowser, kit doorKit) {
	address, jar, _ := d.prepare(b, kit)
	origin := wiki
	if d.m.url && d.chance(30) {
		origin = crm
	}
	page := b.send(address+"/token", "name", "script", "days", "7", "application", origin)
	token, want := d.m.newToken(jar, origin)
	if d.agree("making a token for "+origin, doorAnswer(page), want); token != nil {
		d.stealToken(token, doorTokenText.FindString(page.Body))
	}
}

func (d *doorRun) listApplications(b doorBrowser, kit doorKit) {
	v := d.visitAccount(b, kit)
	if v.open() != refIn {
		return
	}
	s := b.jars[v.trip.origin].cookie.session
	d.predicted("list of applications", s.user, s.refRights, func(origin string) bool { return strings.Contains(v.page.Body, `href="`+origin+`/"`) })
}

// predicted compares what the product says of each application with what would happen there.
func (d *doorRun) predicted(way string, u *refUser, rights refRights, opens func(origin string) bool) {
	verdicts := map[bool]refAnswer{true: refIn, false: refForbidden}
	for _, place := range d.fronts() {
		d.answered(way, verdicts[opens(place.application)], verdicts[d.m.predicts(place, u, rights)])
	}
}

// useConsole switches logins on, which is a change that alters nothing.
func (d *doorRun) useConsole(b doorBrowser, kit doorKit) {
	if !d.m.url {
		return
	}
	jar := b.jars[loginSite]
	v := d.visit(b, kit, loginSite, "/.gatehouse/admin/users", d.m.gate(&refConsole))
	v.trip.console = true
	answer := v.open()
	if d.reached("console", answer); answer != refIn {
		return
	}
	token := d.formTokenOf(b.Browser)
	if d.chance(50) {
		d.changeEntry(jar.cookie.session.user)
	}
	page, want := b.send(consoleURL+"/maintenance", "form_token", token, "logins", "on"), d.m.operate(jar)
	d.answered("console change", doorAnswer(page), want)
}
