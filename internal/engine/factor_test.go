package engine

import (
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/gatehouse-auth/gatehouse/internal/testenv/visitor"
	"github.com/gatehouse-auth/gatehouse/internal/web/gate"
)

func TestEnrolmentCountsOnlyAfterARightCode(t *testing.T) {
	r := newRig(t, withTOTP)
	b := r.browser()
	page := b.Open(wiki).LogIn("alice", rightPassword).Expect(200, "otpauth://totp/Gatehouse:alice?", "algorithm=SHA1&digits=6&period=30")
	p := phone{rig: r, key: page.TOTPKey()}
	page = page.Submit("code", p.wrongCode()).Expect(401, "does not match")
	if r.count("factors") != 0 {
		t.Fatal("a wrong code enrolled the device")
	}
	if page.TOTPKey() != p.key || b.Open(page.URL.String()).TOTPKey() != p.key {
		t.Fatal("the key changed, although it may have been scanned")
	}

	page = page.Submit("code", p.code())
	codes := page.Texts("li")
	if again := b.Open(page.URL.String()).Texts("li"); len(codes) != 10 || !slices.Equal(codes, again) {
		t.Errorf("the recovery codes were %q, and after a reload %q", codes, again)
	}
	page.Submit().Expect(200, "user=alice;")
	if again := b.Open(page.URL.String()); strings.Contains(again.Body, codes[0]) {
		t.Error("the recovery codes are shown after they were saved")
	}
	r.try("alice", rightPassword).Submit("code", p.code()).Expect(401) // the enrolment used it
}

func TestEveryNameOfAUserGetsTheSameChallenge(t *testing.T) {
	r := newRig(t, withTOTP)
	r.enrolled("alice")
	for _, name := range []string{"ALICE", " alice ", "Alice@Example.test"} {
		r.try(name, rightPassword).Expect(200, "Enter your code")
	}
}

func TestEnrolmentThatBeganEarlierCannotAddASecondDevice(t *testing.T) {
	r := newRig(t, withTOTP)
	page := r.try("alice", rightPassword)
	thief := phone{rig: r, key: page.TOTPKey()}
	r.enrolled("alice")
	page.Submit("code", thief.code()).Expect(401, "Enter your code")
}

func TestParallelEnrolmentsEnrolOneDevice(t *testing.T) {
	r := newRig(t, withTOTP)
	pages := make([]*visitor.Page, 10)
	for i := range pages {
		pages[i] = r.try("alice", rightPassword)
	}
	enrolled := together(len(pages), func(i int) bool {
		return pages[i].Submit("code", phone{rig: r, key: pages[i].TOTPKey()}.code()).Status == 200
	})
	if enrolled != 1 || r.count("factors") != 1 || r.count("recovery_codes") != 10 {
		t.Errorf("%d enrolments succeeded, leaving %d factors", enrolled, r.count("factors"))
	}
}

func TestCodeWorksOnceAmongParallelLogins(t *testing.T) {
	for name, pick := range map[string]func(phone) string{"TOTP": phone.code, "recovery": func(p phone) string { return p.recovery[0] }} {
		t.Run(name, func(t *testing.T) {
			r := newRig(t, withTOTP)
			p, _ := r.enrolled("alice")
			code := pick(p)
			pages := make([]*visitor.Page, 50)
			for i := range pages {
				pages[i] = r.try("alice", rightPassword)
			}
			if n := together(len(pages), func(i int) bool { return pages[i].Submit("code", code).Status == 200 }); n != 1 {
				t.Errorf("the code worked %d times", n)
			}
			r.must(r.Admin.Unlock(t.Context(), "test", "alice"))
			r.restart()
			r.try("alice", rightPassword).Submit("code", code).Expect(401)
			r.expectAudit("login_refused alice invalid_credentials the " + name + " code")
		})
	}
}

func TestCodeWindowHasExactEdges(t *testing.T) {
	r := newRig(t, withTOTP)
	p, _ := r.enrolled("alice")
	r.wait(10 * time.Minute) // the clock stands at the start of a step
	page := r.try("alice", rightPassword)

	tooOld, oldest := p.codeAt(-30*time.Second-time.Millisecond), p.codeAt(-30*time.Second)
	page = page.Submit("code", tooOld).Expect(401).Submit("code", p.codeAt(time.Minute)).Expect(401)
	r.wait(30*time.Second - time.Millisecond)
	page.Submit("code", oldest).Expect(200, "user=alice;")

	r.try("alice", rightPassword).Submit("code", p.codeAt(30*time.Second)).Expect(200, "user=alice;")
	r.try("alice", rightPassword).Submit("code", p.code()).Expect(401) // earlier than one that was used
}

func TestCodesAreAcceptedAsPeopleTypeThem(t *testing.T) {
	r := newRig(t, withTOTP)
	p, _ := r.enrolled("alice")
	code := p.code()
	r.try("alice", rightPassword).Submit("code", " "+code[:3]+"\u00a0"+code[3:]+"\n").Expect(200, "user=alice;")
	r.try("alice", rightPassword).Submit("code", strings.ToUpper(strings.ReplaceAll(p.recovery[3], "-", " "))).Expect(200, "user=alice;")
	r.expectAudit("login alice password, recovery_code")
}

func TestCodesOfOneUserDoNotServeAnother(t *testing.T) {
	r := newRig(t, withTOTP)
	alice, _ := r.enrolled("alice")
	r.enrolled("bob")
	r.try("bob", rightPassword).Submit("code", alice.recovery[0]).Expect(401).Submit("code", alice.code()).Expect(401)
}

func TestStepUpAsksForTheFactorAloneAndReplacesTheCookie(t *testing.T) {
	for name, option := range map[string]func(*Config){"own pages": func(*Config) {}, "login site": withLoginSite} {
		t.Run(name, func(t *testing.T) {
			r := newRig(t, option)
			r.rules["/admin"] = &gate.Rule{SecondFactor: true}
			p, page := r.enrol(r.loggedIn("alice").Open(wiki + "/admin"))
			page.Expect(200, "user=alice;")

			b := r.loggedIn("alice")
			thief := b.Clone(wiki, loginSite)
			b.Fetch(wiki + "/admin").Expect(401)
			b.Open(wiki+"/admin").Submit("code", p.code()).Expect(200, "user=alice;")
			thief.Fetch(wiki).Expect(401)
			if title := thief.Open(wiki + "/admin").Title(); title != "Log in" {
				t.Errorf("the cookies from before the step up lead to %q", title)
			}
		})
	}
}

func TestStepUpOnOneHostStrengthensNoCookieOfAnother(t *testing.T) {
	r := newRig(t, withLoginSite)
	r.rules["/admin"] = &gate.Rule{SecondFactor: true}
	b := r.loggedIn("alice")
	b.Open(crm).Expect(200, "user=alice;")
	r.enrol(b.Open(wiki + "/admin"))

	b.Fetch(crm).Expect(200, "user=alice;")
	b.Fetch(crm + "/admin").Expect(401)
	b.Open(crm+"/admin").Expect(200, "user=alice;")
}

func TestOldSessionCannotEnrolWithoutThePassword(t *testing.T) {
	r := newRig(t)
	r.rules["/admin"] = &gate.Rule{SecondFactor: true}
	b := r.loggedIn("alice")
	r.wait(15 * time.Minute)
	_, page := r.enrol(b.Open(wiki+"/admin").Expect(200, "password again").LogIn("alice", rightPassword))
	page.Expect(200, "user=alice;")
}

func TestMaxAgeAsksForEverythingAgain(t *testing.T) {
	r := newRig(t, withTOTP, withLoginSite)
	r.rules["/admin"] = &gate.Rule{MaxAge: 10 * time.Minute}
	p, b := r.enrolled("alice")
	r.wait(10*time.Minute - 90*time.Second)
	b.Fetch(wiki+"/admin").Expect(200, "user=alice;")
	r.wait(time.Millisecond)
	b.Fetch(wiki + "/admin").Expect(401)
	b.Fetch(wiki).Expect(200, "user=alice;")

	page := b.Open(wiki+"/admin").LogIn("alice", rightPassword)
	r.wait(11 * time.Minute) // a slow second step must not make the first too old
	page.Submit("code", p.code()).Expect(200, "user=alice;")
}
