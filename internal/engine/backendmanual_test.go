package engine

import (
	"strings"
	"testing"
	"time"

	"github.com/gatehouse-auth/gatehouse/delegate"
	"github.com/gatehouse-auth/gatehouse/delegate/remote"
	"github.com/gatehouse-auth/gatehouse/internal/admin"
	"github.com/gatehouse-auth/gatehouse/internal/auth/local"
	"github.com/gatehouse-auth/gatehouse/internal/web/gate"
	"github.com/gatehouse-auth/gatehouse/twofactor/sms"
)

func (r *rig) check(username, password string) admin.Report {
	return r.Admin.Check(r.t.Context(), "test", admin.CheckRequest{Username: username, Password: password})
}

func TestACheckAgreesWithALoginThatNoTextCanReach(t *testing.T) {
	r, _ := textRig(t)
	sender, err := sms.NewSMTP(sms.SMTPConfig{URL: "smtp://localhost:1", From: "a@example.test", Providers: []sms.Field{{Name: "acme", Value: "sms.example.test"}}})
	r.must(err)
	r.reload(func(c *Config) { c.Operations.Senders = []Sender{{Name: "smtp", Sender: sender}} })
	r.try("alice", rightPassword).Expect(401)
	if report := r.check("alice", rightPassword); report.Outcome != "refused" || !strings.Contains(report.Why, "phone provider") {
		t.Errorf("the report is %+v", report)
	}
	r.users.edit("1", func(u *fakeUser) { u.PhoneProvider = "Acme" })
	if report := r.check("alice", rightPassword); report.Outcome != "accepted" {
		t.Errorf("with a provider, the report is %+v", report)
	}
}

func TestACheckLeavesNoTraceOfALoginHereOrAtARegistry(t *testing.T) {
	registry := newRig(t, withOutageLogins)
	registry.useHooks(`
def after_backend(attempt, user):
    user.roles.append("dry" if attempt.dry_run else "real")
`)
	member := buildRig(t, withOutageLogins, func(c *Config) { c.Sources[0].Backend = registry.backendFor("branch") })
	if report := member.check("bob", rightPassword); report.Outcome != "accepted" || strings.Join(report.User.Roles, " ") != "dry staff" {
		t.Errorf("the report is %+v", report)
	}
	registry.expectAudit("password_checked bob")
	for _, r := range []*rig{member, registry} {
		if r.count("accounts")+r.count("outage_passwords")+r.count("audit WHERE kind = 'login'") != 0 {
			t.Error("the check left something behind")
		}
	}

	member.try("bob", rightPassword).Expect(200, "groups=real,staff;")
	if report := member.check("bob", rightPassword); report.Outcome != "accepted" || report.User.ID != registry.accountID("bob") {
		t.Errorf("after a login, the report is %+v", report)
	}
	for range 5 {
		_, _ = registry.backendFor("branch").Authenticate(t.Context(), delegate.Attempt{Username: "bob", Password: "guess", DryRun: true})
	}
	registry.expectAudit("password_checked bob account_locked")
}

func TestALoginByTheOutageHashIsMarked(t *testing.T) {
	r := newRig(t, withOutageLogins)
	r.rules["/"].Basic = true
	ways := []func(){
		func() { r.loggedIn("alice") },
		func() { r.wait(time.Hour); r.program(wiki, "Authorization", aliceBasic).Expect(200) },
		func() {
			_, err := r.backendFor("branch").Authenticate(t.Context(), delegate.Attempt{Username: "alice", Password: rightPassword})
			r.must(err)
		},
	}
	for _, detail := range []string{"password", "password, outage hash"} {
		for _, logIn := range ways {
			logIn()
		}
		if n := r.count("audit WHERE kind = 'login' AND detail = '" + detail + "'"); n != len(ways) {
			t.Errorf("%d logins are audited as %q, want %d", n, detail, len(ways))
		}
		r.users.setDown(true)
	}
	r.loggedIn("alice").Open(wiki+"/.gatehouse/account").Expect(200, "during an outage")
}

func TestOperatorsNameAUserAsTheUserDoes(t *testing.T) {
	r := newRig(t, withLocal, func(c *Config) {
		c.Domains = []delegate.Domain{{Name: "corp", Sources: []string{"corp"}}, {Name: "partners", Sources: []string{local.Name}}}
	})
	add := func(name string) error {
		return r.Admin.AddUser(t.Context(), "test", admin.NewUser{Username: name, Password: rightPassword})
	}
	for given, name := range map[string]string{"Carl@Partners": "carl@partners", `partners\dora`: "dora@partners", "ed@example.test": "ed@example.test@partners"} {
		r.must(add(given))
		r.loggedIn(name)
	}
	if shown := r.Admin.LocalLoginName("fay"); shown != "fay@partners" {
		t.Errorf("the new user is shown as %q", shown)
	}
	if err := add("gus@corp"); !admin.IsInvalid(err) || !strings.Contains(err.Error(), "the domain corp does not take passwords from backend local") {
		t.Errorf("a name in another domain: %v", err)
	}

	r.loggedIn("alice")
	for _, name := range []string{`PARTNERS\carl`, "alice@corp"} {
		r.must(r.Admin.Disable(t.Context(), "test", name))
		r.try(name, rightPassword).Expect(401)
	}
	_, err := r.Admin.EnrolmentLink(t.Context(), "test", `corp\bob`)
	r.must(err)
	if links, err := r.Admin.Links(t.Context()); err != nil || len(links) != 1 || links[0].Username != "bob" {
		t.Errorf("the links are %+v, %v", links, err)
	}
}

func TestARegistryKnowsNeitherAUsersBrowserNorTheirSecondFactor(t *testing.T) {
	registry := newRig(t, withTOTP)
	registry.enrolled("alice")
	asMember := registry.backendFor("branch")
	member := buildRig(t, func(c *Config) { c.Sources[0].Backend = asMember })
	usual := member.loggedIn("alice")
	for range 4 {
		member.browserAt("192.0.2.66").Open(wiki).LogIn("alice", "guess").Expect(401)
	}
	usual.Post(wiki+"/.gatehouse/login", "username", "alice", "password", rightPassword).Expect(401)
	registry.expectAudit("login_refused alice account_locked")

	registry.wait(15 * time.Minute)
	registry.must(asMember.ChangePassword(t.Context(), registry.accountID("alice"), delegate.Attempt{Username: "alice", Password: rightPassword}, "a new password"))
	registry.expectAudit("password_changed alice")
}

func TestAnOutageHashOutlastsWhatCannotBeSeen(t *testing.T) {
	r := newRig(t, withOutageLogins, func(c *Config) {
		c.Sources = append(c.Sources, delegate.Source{Name: "inner", Backend: c.Sources[0].Backend, Indirect: true})
	})
	// The script cannot look users up, and tells nothing of why its backend failed.
	r.useBackend("def authenticate(a):\n    return backends.authenticate('inner', a.username, a.password)")
	r.loggedIn("alice")
	r.users.edit("1", func(u *fakeUser) { u.refusal = delegate.AccountDisabled })
	r.must(r.reviewOutagePasswords(t.Context()))
	r.users.do(func() { r.users.fault = func() error { return remote.ErrBadProof } })
	r.try("alice", rightPassword).Expect(200, "user=alice;")
}

func TestARoleIsTheSameInEveryDomain(t *testing.T) {
	r := newRig(t)
	r.addPartners()
	r.rules["/"] = &gate.Rule{Allow: gate.NewPeople(nil, []string{"staff"})}
	r.loggedIn("bob")
	r.loggedIn("bob@partners")
}
