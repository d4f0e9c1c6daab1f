package engine

import (
	"fmt"
	"net/url"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/gatehouse-auth/gatehouse/delegate"
	"github.com/gatehouse-auth/gatehouse/internal/admin"
	"github.com/gatehouse-auth/gatehouse/internal/core/account"
	"github.com/gatehouse-auth/gatehouse/internal/core/site"
	"github.com/gatehouse-auth/gatehouse/internal/web/gate"
)

func TestAUsersPageSaysWhyTheyCannotLogIn(t *testing.T) {
	for name, c := range map[string]struct {
		cause func(r *rig)
		says  string
	}{
		"nothing":                             {func(*rig) {}, "knows of nothing"},
		"a wrong password":                    {func(r *rig) { r.tryAtLoginSite("alice", "guess") }, "The last try failed. The password was wrong."},
		"a wrong password that was put right": {func(r *rig) { r.tryAtLoginSite("alice", "guess"); r.loggedIn("alice") }, "knows of nothing"},
		"too many of them": {func(r *rig) {
			for range 4 {
				r.tryAtLoginSite("Alice@example.test", "guess")
			}
		}, "Locked after too many wrong passwords (4)."},
		"too many codes": {func(r *rig) {
			r.reload(withTOTP)
			app, _ := r.enrolled("alice")
			for range 5 {
				r.browser().Open(wiki).LogIn("alice", rightPassword).Submit("code", app.wrongCode())
			}
		}, "Locked after too many wrong codes (5)."},
		"disabled here":          {func(r *rig) { r.must(r.Admin.Disable(r.t.Context(), "test", "alice")) }, "disabled in Gatehouse"},
		"expired in the backend": {func(r *rig) { r.users.edit("1", func(u *fakeUser) { u.refusal = delegate.AccountExpired }) }, "Backend corp refuses the user. The account has expired."},
		"an outage":              {func(r *rig) { r.users.setDown(true) }, "Backend corp does not answer."},
		"maintenance":            {func(r *rig) { r.must(r.Admin.SetLoginsDisabled(r.t.Context(), "test", true)) }, "disabled for maintenance"},
		"no enrolment link":      {func(r *rig) { r.reload(withTOTP, func(c *Config) { c.Policy.LinksOnly = true }) }, "needs a link"},
		"a rule": {func(r *rig) {
			r.reload(func(c *Config) {
				c.RulesAt = func(site.Target) []*gate.Rule { return []*gate.Rule{{Allow: gate.NewPeople(nil, []string{"sales"})}} }
			})
		}, "no allow rule names the user"},
	} {
		t.Run(name, func(t *testing.T) {
			r := newRig(t, withConsole)
			r.staff()
			desk := r.operator("desk")
			r.loggedIn("alice")
			c.cause(r)
			desk.get("/users?q=ALI").Follow("alice").Expect(200, c.says)
		})
	}
}

func TestTheHelpDeskSeesTriesUnderAMistypedNameAndNoOthers(t *testing.T) {
	r := newRig(t, withConsole)
	r.staff()
	desk := r.operator("desk")
	r.tryAtLoginSite("Alicia", "guess")
	r.tryAtLoginSite("alicia's password, in the wrong field", "guess")
	r.expectAbsent(desk.get("/users?q=alicia").Expect(200, "No users found", "There is no user of that name."), "wrong field")
}

func TestEveryChangeInTheConsoleIsAuditedWithWhoMadeItAndFromWhere(t *testing.T) {
	r := newRig(t, withConsole)
	r.staff()
	boss := r.operator("boss")
	audited := func(kind, detail string) {
		t.Helper()
		if e := r.events(admin.EventQuery{})[0]; string(e.Kind) != kind || e.Actor != "console:boss" || e.Address.String() != "192.0.2.1" || !strings.Contains(e.Detail, detail) {
			t.Errorf("the latest event is %+v, want %s by boss with %q", e, kind, detail)
		}
	}
	form := boss.get("/users").Follow("Add a user")
	form.Submit("username", "Carol", "full_name", "Kept", "new_password", rightPassword, "confirm_password", "other").Expect(422, "differ", `value="Kept"`)
	page := boss.post("/users/new", "username", "Carol", "new_password", rightPassword, "confirm_password", rightPassword, "roles", "ops\r\n\r\n Sales, EU ").Expect(200, "has been added")
	audited("user_added", `roles = ["Sales, EU" "ops"]`)

	carol := r.loggedIn("carol")
	page.Follow("Edit").Submit("email", "not an address").Expect(422, "is not an email address")
	boss.post("/user/edit?id=carol", "full_name", "Carol C", "roles", "audit", "administrator", "yes").Expect(200, "have been saved", "Carol C")
	audited("user_edited", `administrator = true; name set; roles = ["audit"]`)
	carol.Open(wiki).Expect(200, "groups=audit; name=Carol C;")

	boss.post("/user?id=carol", "session", r.profile("carol").Sessions[0].ID).Expect(200, "has been ended")
	audited("sessions_ended", "one")
	carol.Fetch(wiki).Expect(401)

	page.Follow("Set password").Submit("new_password", "another password", "confirm_password", "another password").Expect(200, "has been changed")
	audited("password_changed", "")
	for _, step := range []struct {
		action admin.UserAction
		kind   string
	}{
		{admin.DisableUser, "user_disabled"}, {admin.EnableUser, "user_enabled"}, {admin.UnlockUser, "user_unlocked"}, {admin.ResetUserFactors, "factors_reset"},
		{admin.IssueEnrolmentLink, "enrolment_link_issued"}, {admin.WithdrawEnrolmentLink, "enrolment_link_withdrawn"},
		{admin.EndUserSessions, "sessions_ended"}, {admin.DeleteUser, "user_deleted"},
	} {
		boss.get("/user/" + string(step.action) + "?id=carol").Submit().Expect(200)
		audited(step.kind, "")
	}
	boss.get("/maintenance").Submit("logins", "off").Expect(200, "Logins are disabled")
	audited("logins_disabled", "")
	r.tryAtLoginSite("alice", rightPassword)
	r.expectAudit("login_refused alice logins_disabled")
	boss.get("/maintenance").Submit("logins", "on").Expect(200, "Logins are enabled")
	audited("logins_enabled", "")
	r.loggedIn("alice")
	boss.get("/issuer").Follow("Rotate keys").Submit("rotation", "now").Expect(200, "have been rotated", "Retired")
	audited("keys_rotated", "now")
	boss.get("/audit?user=carol").Submit("format", "csv").Expect(200, "user_added")
	audited("audit_exported", `"user":"carol"`)
}

func TestADelegatedUsersDetailsAreReadOnly(t *testing.T) {
	r := newRig(t, withConsole)
	r.staff()
	r.loggedIn("alice")
	boss := r.operator("boss")
	r.expectAbsent(boss.get("/user?id=alice").Expect(200, "Delegated, to backend corp", "Read-only"), "/user/edit", "/user/password")
	boss.post("/user/edit?id=alice", "administrator", "yes").Expect(422, "belong to backend corp")
	boss.post("/user/password?id=alice", "new_password", rightPassword, "confirm_password", rightPassword).Expect(422, "belong to backend corp")
}

func TestDeletingAUserLeavesNothingButTheirEvents(t *testing.T) {
	r := newRig(t, withConsole, withTOTP)
	r.must(r.Admin.AddUser(t.Context(), "test", admin.NewUser{Username: "carol", Password: rightPassword}))
	app, _ := r.enrolled("carol")
	r.tryAtLoginSite("carol", rightPassword).Submit("code", app.wrongCode())
	r.must(r.Admin.Delete(t.Context(), "test", "carol"))
	for _, table := range []string{"accounts", "local_users", "factors", "recovery_codes", "sessions", "session_cookies", "session_places", "one_time", "failures"} {
		if n := r.count(table); n != 0 {
			t.Errorf("%s still has %d rows", table, n)
		}
	}
	if events := r.events(admin.EventQuery{User: "Carol", Kind: "login"}); len(events) == 0 {
		t.Error("her logins can no longer be found")
	}
}

func TestUsersAreFoundByAnyPartOfTheirNamesAndPagedThrough(t *testing.T) {
	r := newRig(t, withConsole)
	save := func(source, name, fullName string) {
		_, err := r.state.store.SaveAccount(t.Context(), delegate.Result{Source: source, Properties: delegate.Properties{
			ID: name, Username: name, FullName: fullName, Email: name + "@example.test",
		}}, r.now())
		r.must(err)
	}
	for i := range 7 {
		save("corp", fmt.Sprint("user", i), "Plain")
	}
	save("corp", "zoe", "Zoë Ünal-Øst")
	save("corp", "yamada", "山田 太郎 "+strings.Repeat("長", 2000))
	save("other", "100%_sure", "ΣΟΦΊΑ")
	save("corp", "leaver", "Gone")
	r.must(r.Admin.Disable(t.Context(), "test", "user3"))
	leaver := r.profile("leaver").ID
	r.must(r.state.store.ReleaseName(t.Context(), leaver, r.now()))

	for want, query := range map[string]admin.UserQuery{
		"zoe": {Text: " unal  ZOË "}, "yamada": {Text: "太郎"}, "100%_sure": {Text: "%_"}, "user3": {State: account.Disabled},
		"leaver": {State: account.Former}, "user5": {Text: "5@example"}, "": {Text: "zoe", Backend: "other"},
		"user0 user1 user2 user3 user4 user5 user6": {Text: "plain", Backend: "corp"},
	} {
		var names []string
		for query.Limit = 2; ; {
			page, err := r.Admin.SearchUsers(t.Context(), query)
			r.must(err)
			for _, user := range page.Items {
				names = append(names, user.Username)
			}
			if query.After = page.Next; page.Next == "" {
				break
			}
		}
		if got := strings.Join(names, " "); got != want {
			t.Errorf("%+v finds %q, want %q", query, got, want)
		}
	}
	r.must(r.Admin.Delete(t.Context(), "test", leaver))
}

func TestSessionsAreListedWhileTheyLive(t *testing.T) {
	r := newRig(t, withConsole)
	r.loggedIn("bob")
	r.wait(50 * time.Minute)
	for range 3 {
		r.loggedIn("alice")
	}
	r.wait(20 * time.Minute)
	var ids []string
	for query := (admin.SessionQuery{Kind: "browser", Paging: admin.Paging{Limit: 2}}); ; {
		page, err := r.Admin.Sessions(t.Context(), query)
		r.must(err)
		for _, s := range page.Items {
			if ids = append(ids, s.ID); s.Username != "alice" {
				t.Errorf("an idle session is listed: %+v", s)
			}
		}
		if query.After = page.Next; page.Next == "" {
			break
		}
	}
	if slices.Sort(ids); len(slices.Compact(ids)) != 3 {
		t.Errorf("the sessions are %q, want three", ids)
	}
}

func TestOddInputToAnyConsoleRouteIsNeverAFault(t *testing.T) {
	r := newRig(t, withConsole)
	r.staff()
	boss := r.operator("boss")
	for _, odd := range []string{"\x00", "\xff", `'"><script>alert(1)</script>%`, strings.Repeat("長", 500), "-1-x"} {
		for _, path := range r.console.Paths() {
			for _, name := range []string{"id", "q", "user", "after", "state", "kind", "backend", "period", "since", "address", "application", "actor", "event", "done"} {
				page := boss.Open(loginSite + path + "?" + name + "=" + url.QueryEscape(odd))
				if r.expectAbsent(page, "<script>alert"); page.Status >= 500 {
					t.Errorf("%s gives %d for %s=%.20q", path, page.Status, name, odd)
				}
			}
			page := boss.Post(loginSite+path, "form_token", boss.token, "session", odd, "username", odd, "client_name", odd, "jwks", odd, "format", odd, "rotation", odd)
			if r.expectAbsent(page, "<script>alert"); page.Status >= 500 {
				t.Errorf("a form to %s gives %d for %.20q", path, page.Status, odd)
			}
		}
	}
}
