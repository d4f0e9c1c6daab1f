package engine

import (
	"strings"
	"testing"
	"time"

	"github.com/gatehouse-auth/gatehouse/delegate"
	"github.com/gatehouse-auth/gatehouse/internal/admin"
	"github.com/gatehouse-auth/gatehouse/internal/auth/local"
)

func withLocal(c *Config) { c.Sources = append(c.Sources, delegate.Source{Name: local.Name}) }

func (r *rig) addLocalRoot() {
	r.t.Helper()
	r.must(r.Admin.AddUser(r.t.Context(), "test", admin.NewUser{Username: "root", Password: rightPassword, Roles: []string{"ops"}}))
}

func TestRenamedUserKeepsTheirAccount(t *testing.T) {
	r := newRig(t, withTOTP)
	p, _ := r.enrolled("alice")
	r.users.edit("1", func(u *fakeUser) { u.Username = "alicia" })
	r.try("alicia", rightPassword).Submit("code", p.code()).Expect(200, "user=alicia;")
}

func TestNewcomerWithALeaversNameInheritsNothing(t *testing.T) {
	r := newRig(t, withTOTP)
	_, leaver := r.enrolled("alice")
	before := r.accountID("alice")
	r.users.do(func() { delete(r.users.users, "1") })
	r.users.add("9", "alice")

	r.enrolled("alice")
	leaver.Fetch(wiki).Expect(401)
	if r.accountID("alice") == before {
		t.Error("the newcomer has the leaver's subject")
	}
}

func TestNameCannotBeTakenFromSomeoneWhoStillHasIt(t *testing.T) {
	r := newRig(t, withLocal)
	r.addLocalRoot()
	r.loggedIn("alice")
	for id, name := range map[string]string{"in another backend": "root", "in the same backend": "alice"} {
		r.users.add(id, name)
		r.users.edit(id, func(u *fakeUser) { u.Email = "other-" + u.Email })
		r.try("other-"+name+"@example.test", rightPassword).Expect(401)
		r.expectAudit("login_refused other-" + name + "@example.test access_denied")
	}
	r.try("root", rightPassword).Expect(200, "user=root; groups=ops;")

	err := r.Admin.AddUser(t.Context(), "test", admin.NewUser{Username: "Alice", Password: rightPassword})
	if !admin.IsInvalid(err) {
		t.Errorf("adding a local user under a directory user's name: %v", err)
	}
}

func TestSameNameInAnotherBackendIsAnotherSubject(t *testing.T) {
	r := newRig(t, withTOTP)
	r.enrolled("alice")
	before := r.accountID("alice")
	r.reload(func(c *Config) { c.Sources[0].Name = "partner" })
	r.enrolled("alice")
	if r.accountID("alice") == before {
		t.Error("the two backends share a subject")
	}
}

func TestOutageHandsNoNameOnAndSparesLocalUsers(t *testing.T) {
	r := newRig(t, withLocal, func(c *Config) { c.Sources = append(c.Sources, delegate.Source{Name: "lax", Backend: passwordsOnly{}}) })
	r.addLocalRoot()
	r.users.setDown(true)
	r.try("alice", rightPassword).Expect(503)
	r.loggedIn("root")
}

func TestOperatorActionsTakeEffectAtOnce(t *testing.T) {
	r := newRig(t, withTOTP, withLocal)
	ctx := t.Context()
	r.addLocalRoot()
	p, b := r.enrolled("root")

	halfWay := r.try("root", rightPassword)
	r.must(r.Admin.Disable(ctx, "test", "ROOT"))
	b.Fetch(wiki).Expect(401)
	r.try("root", rightPassword).Expect(401)
	r.expectAudit("login_refused root account_disabled")
	r.must(r.Admin.Enable(ctx, "test", "root"))
	halfWay.Submit("code", p.code()).Expect(401, "had expired")
	b.Open(wiki).LogIn("root", rightPassword).Submit("code", p.code()).Expect(200, "user=root;")

	r.must(r.Admin.SetPassword(ctx, "test", "root", "another password"))
	b.Open(wiki).LogIn("root", rightPassword).Expect(401).LogIn("root", "another password").Submit("code", p.recovery[0]).Expect(200)

	r.must(r.Admin.ResetFactors(ctx, "test", "root"))
	r.enrol(b.Open(wiki).LogIn("root", "another password"))
	r.try("root", "another password").Submit("code", p.recovery[1]).Expect(401)

	r.must(r.Admin.Delete(ctx, "test", "root"))
	b.Open(wiki).LogIn("root", "another password").Expect(401)
	for _, table := range []string{"accounts", "local_users", "factors", "recovery_codes", "sessions", "one_time"} {
		if r.count(table) != 0 {
			t.Errorf("%s still has rows", table)
		}
	}
}

func TestOperatorCanDisableButNotEditADirectorysUser(t *testing.T) {
	r := newRig(t, withLocal)
	b := r.loggedIn("alice")
	if err := r.Admin.SetPassword(t.Context(), "test", "alice", "another password"); err == nil || !strings.Contains(err.Error(), "backend corp") {
		t.Errorf("setting the password: %v", err)
	}
	r.must(r.Admin.Disable(t.Context(), "test", "alice"))
	b.Open(wiki).LogIn("alice", rightPassword).Expect(401)
}

func TestSetupLinkCreatesOneAdministratorEver(t *testing.T) {
	r := newRig(t, withLocal, withLoginSite)
	newLink := func() string {
		link, err := r.Admin.SetupLink(t.Context())
		r.must(err)
		return link
	}
	if link := newLink(); link != "" {
		t.Fatalf("a link was made unasked: %s", link)
	}
	r.reload(func(c *Config) { c.OfferSetup = true })
	expired := newLink()
	r.wait(time.Hour)
	links := []string{newLink(), newLink()}
	b := r.browser()
	b.Open(expired).Expect(404)
	b.Post(loginSite+"/.gatehouse/setup", "username", "x", "new_password", rightPassword, "confirm_password", rightPassword).Expect(404)
	b.Open(links[0]).Submit("username", "root", "new_password", "short", "confirm_password", "short").Expect(422, "at least 8", `value="root"`)

	created := together(4, func(i int) bool {
		return b.Post(links[i%2], "username", "root"+links[i%2][:i], "new_password", rightPassword, "confirm_password", rightPassword).Status == 200
	})
	found, err := r.Admin.SearchUsers(t.Context(), admin.UserQuery{})
	users := found.Items
	r.must(err)
	if created != 1 || len(users) != 1 || !users[0].Administrator {
		t.Fatalf("%d requests succeeded, and the users are %+v", created, users)
	}
	r.must(r.Admin.Delete(t.Context(), "test", users[0].Username))
	b.Open(links[1]).Expect(404)
	if link := newLink(); link != "" {
		t.Errorf("a link was made after there had been an administrator: %s", link)
	}
}

func TestStoreTakesOnlyItsOwnKey(t *testing.T) {
	r := newRig(t)
	other := r.config
	other.SecretKey = strings.Repeat("x", 32)
	if _, err := New(t.Context(), r.state, other); err == nil || !strings.Contains(err.Error(), "secret key") {
		t.Errorf("starting with another key: %v", err)
	}
	r.restart()
}
