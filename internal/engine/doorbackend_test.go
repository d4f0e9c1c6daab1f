package engine

import (
	"errors"
	"slices"
	"time"
)

// doorBeat is what the clock moves by. It is longer than refRecheck, so that a check is
// due after each move, and no multiple of it is within seconds of any limit.
const doorBeat = 317 * time.Second

// backendActs mends what is broken more often than it breaks anything.
func (d *doorRun) backendActs() {
	for _, u := range d.m.users {
		if (u.state != "" || u.errs || u.hookErrs) && d.chance(30) {
			d.tell("the entry of %s is in order again", u.name)
			u.state, u.errs, u.hookErrs = "", false, false
		}
	}
	if d.m.down = !d.m.down && d.chance(10); d.m.down {
		d.tell("the backend is down")
		return
	}
	d.tell("the backend is up")
	u := d.someone()
	d.changeEntry(u)
	d.patrol(u)
}

func (d *doorRun) changeEntry(u *refUser) {
	d.tick()
	role := doorPick(d, refStaff, refFinance, refFinance, refFinance, refTemps, refAdmins)
	changes := []doorAction{
		{7, func() { u.roles, u.unknown = u.roles^role|d.people[u].usualRoles&^role&(refStaff|refAdmins), 0 }},
		{2, func() { u.roles, u.unknown = u.roles&^role, role }},
		{1, func() { u.hookErrs = true }},
	}
	if u.source == refDirectory {
		changes = append(changes,
			doorAction{3, func() { u.errs = true }},
			doorAction{2, func() { u.hookDemands = !u.hookDemands }},
			doorAction{2, func() { u.state = doorPick(d, "disabled", "disabled", "gone", "locked") }},
			doorAction{2, func() {
				if d.setPassword(u, d.newPassword()); d.chance(60) {
					u.passwordTime = d.directory.stamp()
				}
				u.mustChange = d.chance(45)
			}},
		)
	}
	d.oneOf(changes...)
	d.tell("  %s has %+v, %q (expired %t), state %q, errors %t, a failing hook %t, a hook's demand %t",
		u.name, u.refRights, u.password, u.mustChange, u.state, u.errs, u.hookErrs, u.hookDemands)
}

// suspend disables an entry or takes it away, until Gatehouse has had some chance to notice.
func (d *doorRun) suspend(u *refUser) {
	if u.source != refDirectory {
		return
	}
	u.state = doorPick(d, "disabled", "disabled", "gone")
	d.tell("  the entry of %s is %s", u.name, u.state)
	d.oneOf(doorAction{2, d.timePasses}, doorAction{2, func() { d.useRegistry(u, u.password) }}, doorAction{1, func() { d.lookUpAtRegistry(u) }})
	d.tell("  the entry of %s is back", u.name)
	u.state = ""
}

func (d *doorRun) clockActs() {
	// Entries change, and break, while nobody is looking too.
	for _, u := range d.m.users {
		if u.exists && d.chance(35) {
			d.changeEntry(u)
		}
	}
	d.timePasses()
	d.patrol(d.someone())
}

// timePasses runs the background's jobs too, unless they are late, as after a restart.
func (d *doorRun) timePasses() {
	by := doorPick(d, 1, 1, 1, 1, 1, 1, 1, 2, 2, 2, 4, 7, 7, 13, 95, 95) * int(doorBeat)
	d.wait(time.Duration(by))
	if d.tell("%s pass", time.Duration(by)); d.chance(25) {
		d.tell("  the background is late")
		return
	}
	ctx := d.t.Context()
	if d.chance(20) {
		d.must(d.sweep(ctx))
	}
	d.directory.forget()
	d.must(d.sessions.Checker.CheckDue(ctx))
	asked := d.directory.lookedUp
	d.must(errors.Join(d.reviewOutagePasswords(ctx), d.sessions.SaveActivity(ctx)))
	for _, u := range d.m.users {
		if slices.Contains(asked, u) {
			// A lock may be a stranger's doing, and leaves idle tokens alone.
			d.m.hear(u, slices.DeleteFunc(slices.Clone(u.sessions), func(s *refSession) bool { return u.state == "locked" && s.kind != refCookies })...)
		} else if d.m.owedACheck(u) {
			d.fail("the backend was not asked about %s", u.name)
		}
		for _, s := range u.sessions {
			if s.vouch != nil {
				d.m.hearProvider(s)
			}
		}
		d.m.reviewHash(u)
	}
}
