package engine

import (
	"strings"
	"testing"

	"github.com/gatehouse-auth/gatehouse/internal/admin"
)

func TestALocalPasswordMayBeLongButNotCommonAndIsTakenAsTyped(t *testing.T) {
	r := newRig(t, withLocal)
	err := r.Admin.AddUser(t.Context(), "test", admin.NewUser{Username: "zaphodb", Password: "Zaphodb2027"})
	if !admin.IsInvalid(err) {
		t.Errorf("a password made of the user's name gave %v", err)
	}
	r.addLocalRoot()
	form := r.loggedIn("root").Open(accountURL).Follow("Change password").Expect(200, `autocomplete="new-password"`)
	change := func(to string) []string {
		return []string{"password", rightPassword, "new_password", to, "confirm_password", to}
	}
	form.Submit(change("Password123!")...).Expect(422, "a stranger would try")

	long := " Ends in a space, and goes on " + strings.Repeat("and on ", 10)
	form.Submit(change(long)...).Expect(200, "has been changed")
	for _, altered := range []string{strings.TrimSpace(long), strings.ToLower(long), long[:72] + "x"} {
		r.try("root", altered).Expect(401, `type="password"`, `autocomplete="current-password"`)
	}
	r.try("root", long).Expect(200, "user=root;")
}

func TestAChangeOfFactorsSuggestsEndingOtherSessions(t *testing.T) {
	r := newRig(t)
	other, b := r.loggedIn("alice"), r.loggedIn("alice")
	_, page := r.enrol(b.Open(accountURL).Follow("Add an authenticator app"))
	page.Expect(200, "end your other sessions").Submit("end", "others")
	other.Fetch(wiki).Expect(401)
}

func TestARecoveryCodeWorksOnce(t *testing.T) {
	r := newRig(t, withTOTP)
	p, _ := r.enrolled("alice")
	r.try("alice", rightPassword).Submit("code", p.recovery[0]).Expect(200, "user=alice;")
	r.try("alice", rightPassword).Submit("code", p.recovery[0]).Expect(401)
}
