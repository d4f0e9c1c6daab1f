package engine

import (
	"testing"

	"github.com/gatehouse-auth/gatehouse/internal/core/mfa"
)

func TestAnOperatorSeesALockOnTheAppThatATextDidNotLift(t *testing.T) {
	r, n := textRig(t, mfa.TOTP)
	p := r.appAndPhone(n)
	page := r.try("alice", rightPassword)
	for range 4 {
		page = page.Submit("code", p.wrongCode())
	}
	page.Submit("method", "sms").Submit("code", n.code()).Expect(200, "user=alice;")
	r.try("alice", rightPassword).Submit("code", p.wrongCode()).Submit("code", p.code()).Expect(401)

	profile, err := r.Admin.Profile(t.Context(), "alice")
	r.must(err)
	if len(profile.Locks) != 1 || profile.Locks[0].Guesses != "codes" || profile.Locks[0].Count != 5 {
		t.Errorf("the locks are %+v, want one for five codes", profile.Locks)
	}
}
