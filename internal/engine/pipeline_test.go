package engine

import (
	"context"
	"net/http"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/gatehouse-auth/gatehouse/delegate"
	"github.com/gatehouse-auth/gatehouse/internal/admin"
	"github.com/gatehouse-auth/gatehouse/internal/auth/admission"
	"github.com/gatehouse-auth/gatehouse/internal/auth/local"
	"github.com/gatehouse-auth/gatehouse/internal/core/site"
	"github.com/gatehouse-auth/gatehouse/internal/testenv/visitor"
	"github.com/gatehouse-auth/gatehouse/internal/web/gate"
)

func withHooks(hooks delegate.Hooks) func(*Config) {
	hooks.Name = "hooks"
	return func(c *Config) { c.Hooks = []delegate.Hooks{hooks} }
}

// failingHooks returns, for each hook of a login, a set in which it alone fails.
func failingHooks(fail func() error) map[string]delegate.Hooks {
	adjust := func(_ context.Context, _ delegate.Attempt, p delegate.Properties) (delegate.Properties, error) {
		return p, fail()
	}
	return map[string]delegate.Hooks{
		"get_credentials": {GetCredentials: func(context.Context, *http.Request, delegate.Attempt) (delegate.Credentials, error) {
			return delegate.Credentials{}, fail()
		}},
		"authenticate": {Authenticate: func(context.Context, delegate.Attempt) (delegate.Properties, error) {
			return delegate.Properties{}, fail()
		}},
		"before_backend":   {BeforeBackend: func(context.Context, delegate.Attempt) (string, string, error) { return "", "", fail() }},
		"after_backend":    {AfterBackend: adjust},
		"after_properties": {AfterProperties: adjust},
		"after_identity":   {AfterIdentity: func(context.Context, delegate.Attempt, delegate.Principal) error { return fail() }},
	}
}

func TestHookThatFailsLetsNobodyIn(t *testing.T) {
	r := newRig(t, func(c *Config) { c.AccountFailures = 100 })
	r.giveAliceAnAccount()
	for _, fail := range []func() error{
		func() error { return errDown }, func() error { panic("index") }, func() error { return delegate.ErrUnsupported },
	} {
		for name, hooks := range failingHooks(fail) {
			r.reload(withHooks(hooks))
			r.try("alice", rightPassword).Expect(503)
			r.expectAudit("login_unavailable alice")
			if r.hits.Load() != 0 || r.count("sessions") != 0 {
				t.Fatalf("%s failed, and the login went on", name)
			}
		}
	}
	for _, hooks := range failingHooks(func() error {
		return &delegate.Refusal{Reason: delegate.AccessDenied, Detail: "kept private", Message: "2 <b>attempts</b> left"}
	}) {
		r.reload(withHooks(hooks))
		if page := r.try("alice", rightPassword).Expect(401, "2 <b>attempts</b> left"); strings.Contains(page.Body, "private") || strings.Contains(page.Body, "<b>") {
			t.Errorf("the page shows the detail, or markup: %s", page.Body)
		}
		r.expectAudit("login_refused alice access_denied kept private")
	}
}

func TestHookThatHangsLetsNobodyIn(t *testing.T) {
	r := newRig(t, func(c *Config) { c.Timeout = 100 * time.Millisecond })
	r.giveAliceAnAccount()
	for name, hooks := range failingHooks(func() error { <-t.Context().Done(); return nil }) {
		r.reload(withHooks(hooks))
		r.try("alice", rightPassword).Expect(503)
		r.expectAudit("login_unavailable alice")
		if r.hits.Load() != 0 || r.count("sessions") != 0 {
			t.Fatalf("%s hung, and the login went on", name)
		}
	}
}

func TestTokenHookThatFailsSendsNothingAndLetsNobodyIn(t *testing.T) {
	r, n := textRig(t)
	for name, fail := range map[string]func(delegate.Token) (delegate.Token, error){
		"errs":    func(token delegate.Token) (delegate.Token, error) { return token, errDown },
		"panics":  func(delegate.Token) (delegate.Token, error) { panic("index") },
		"garbage": func(delegate.Token) (delegate.Token, error) { return delegate.Token{Delivered: true}, nil },
	} {
		r.reload(withHooks(delegate.Hooks{
			SendToken: func(_ context.Context, _ delegate.Attempt, _ delegate.Properties, token delegate.Token) (delegate.Token, error) {
				return fail(token)
			},
		}))
		r.try("alice", rightPassword).Expect(503)
		r.expectAudit("login_unavailable alice hook")
		if r.hits.Load() != 0 || r.count("sessions") != 0 || len(n.sent) != 0 {
			t.Fatalf("the hook %s, and the login went on", name)
		}
	}
}

func TestUnreadableNumberIsAuditedWithWhereItCameFrom(t *testing.T) {
	r, _ := textRig(t)
	r.setNumber("ask reception")
	for number, origin := range map[string]string{"ask reception": "mobile", "none": "what the hook after_backend returned"} {
		r.reload(withHooks(delegate.Hooks{
			AfterBackend: func(_ context.Context, _ delegate.Attempt, user delegate.Properties) (delegate.Properties, error) {
				return delegate.Properties{ID: user.ID, Phone: number}, nil
			},
		}))
		r.try("alice", rightPassword).Expect(401)
		if r.count("audit WHERE kind = 'phone_unreadable' AND detail LIKE 'the number in "+origin+" cannot%'") != 1 {
			t.Errorf("no audit entry names %s", origin)
		}
	}
}

func TestSuppliedCredentialsAreCheckedLikeTypedOnes(t *testing.T) {
	r := newRig(t, withHooks(delegate.Hooks{
		GetCredentials: func(_ context.Context, r *http.Request, _ delegate.Attempt) (delegate.Credentials, error) {
			if name, password, ok := strings.Cut(r.Header.Get("Badge"), ":"); ok {
				return delegate.Credentials{Username: name, Password: password}, nil
			}
			return delegate.Credentials{}, delegate.ErrPass
		},
		Authenticate: func(_ context.Context, attempt delegate.Attempt) (delegate.Properties, error) {
			if attempt.Username == "kiosk" && attempt.Supplied {
				return delegate.Properties{Roles: []string{"screens"}}, nil
			}
			return delegate.Properties{}, delegate.ErrPass
		},
	}))
	for badge, want := range map[string]string{
		"": "Log in", "alice:" + rightPassword: "user=alice;", "alice:guess": "not accepted", "alice:": "not accepted", "kiosk:": "user=kiosk; groups=screens;",
	} {
		b := r.browser()
		if b.Header.Set("Badge", badge); !strings.Contains(b.Open(wiki).Body, want) {
			t.Errorf("the badge %q did not lead to %q", badge, want)
		}
	}
	r.try("kiosk", "").Expect(401)
	r.try("kiosk", "anything").Expect(401)
}

func TestRolesFromHooksBelongToTheirLoginAndAreRechecked(t *testing.T) {
	r := newRig(t, withHooks(delegate.Hooks{
		AfterBackend: func(_ context.Context, attempt delegate.Attempt, user delegate.Properties) (delegate.Properties, error) {
			if attempt.Address.String() == "192.0.2.7" && slices.Contains(user.Roles, "staff") {
				user.Roles = append(user.Roles, "office")
			}
			return user, nil
		},
	}))
	home, office := r.loggedIn("bob"), r.browserAt("192.0.2.7")
	office.Open(wiki).LogIn("bob", rightPassword)
	for range 2 {
		office.Fetch(wiki).Expect(200, "groups=office,staff;")
		home.Fetch(wiki).Expect(200, "groups=staff;")
		r.wait(5 * time.Minute)
	}
	r.users.edit("2", func(u *fakeUser) { u.Roles = nil })
	office.Fetch(wiki).Expect(200, "groups=;")
}

func TestLastHookRunsOnceForEachApplication(t *testing.T) {
	var seen []string
	r := newRig(t, withLoginSite, withHooks(delegate.Hooks{AfterIdentity: func(_ context.Context, attempt delegate.Attempt, user delegate.Principal) error {
		seen = append(seen, user.Username()+" "+attempt.Application)
		if user.Username() == "bob" && attempt.Application == crm {
			return &delegate.Refusal{Reason: delegate.NotAuthorized}
		}
		return nil
	}}))
	b := r.loggedIn("alice")
	b.Open(crm).Expect(200, "user=alice;")
	b.Clone(loginSite).Open(crm).Expect(200, "user=alice;")
	r.loggedIn("bob").Open(crm).Expect(403)
	if want := []string{"alice " + wiki, "alice " + crm, "bob " + wiki, "bob " + crm}; !slices.Equal(seen, want) {
		t.Errorf("the hook saw %q, want %q", seen, want)
	}
}

func TestAccountKeepsTheLatestPropertiesLoginAndFailure(t *testing.T) {
	r := newRig(t)
	r.users.edit("1", func(u *fakeUser) { u.FullName = "Alice" })
	r.loggedIn("alice")
	r.users.edit("1", func(u *fakeUser) { u.FullName = "" })
	r.wait(time.Minute)
	r.loggedIn("alice")
	r.wait(time.Minute)
	r.try("Alice@example.test", "guess")
	r.restart()

	found, err := r.Admin.SearchUsers(t.Context(), admin.UserQuery{})
	users := found.Items
	r.must(err)
	if u := users[0]; u.Type != "delegated" || u.FullName != "" || !u.LastLogin.Equal(r.now().Add(-time.Minute)) ||
		!u.LastFailure.Equal(r.now()) || u.FailureReason != delegate.InvalidPassword {
		t.Errorf("the account is %+v", u)
	}
}

func (r *rig) addPartners() *fakeBackend {
	partners := newFakeBackend()
	partners.edit("1", func(u *fakeUser) { u.password = "partner password" })
	r.reload(func(c *Config) {
		c.Sources = append(c.Sources, delegate.Source{Name: "extranet", Backend: partners})
		c.Domains = []delegate.Domain{{Name: "corp", Sources: []string{"corp"}}, {Name: "partners", Sources: []string{"extranet"}}}
	})
	return partners
}

func TestSameNameInTwoDomainsIsTwoPeople(t *testing.T) {
	r := newRig(t)
	r.addPartners()
	r.rules["/mine"] = &gate.Rule{Allow: gate.NewPeople([]string{"alice"}, nil)}
	r.rules["/internal"] = &gate.Rule{Domains: []string{"corp"}}

	for _, name := range []string{"alice", `CORP\alice`, "alice@corp", "alice@example.test"} {
		r.try(name, rightPassword).Expect(200, "user=alice;")
	}
	for _, name := range []string{`Partners\alice`, "alice@partners", `partners\alice@example.test`} {
		r.try(name, "partner password").Expect(200, "user=alice@partners;")
	}
	r.try("alice@partners", rightPassword).Expect(401)

	b := r.browser()
	page := b.Open(wiki).Submit("username", "alice", "password", "typo", "domain", "partners").Expect(401, `value="partners" selected`)
	page.Submit("username", "alice", "password", "partner password", "domain", "partners").Expect(200, "user=alice@partners;")
	b.Fetch(wiki + "/mine").Expect(403)
	b.Open(wiki + "/internal").Expect(403)
	r.expectAudit("access_refused alice@partners not_authorized")
	r.wait(5 * time.Minute)
	b.Fetch(wiki).Expect(200, "user=alice@partners;")
	if r.accountID("alice") == r.accountID("alice@partners") {
		t.Error("the two share a subject")
	}

	r.users.add("7", "bob@partners")
	r.users.edit("7", func(u *fakeUser) { u.Email = "imposter" })
	r.try("imposter", rightPassword).Expect(401)
	r.expectAudit("login_refused imposter invalid_username")
}

func TestMixedDomainTakesRolesFromItsOwnSource(t *testing.T) {
	r := newRig(t, withLocal, func(c *Config) {
		c.Domains = []delegate.Domain{{Sources: []string{"corp"}, RoleSource: local.Name}}
		c.Roles, c.PublicRoles = []string{"OPS", "staff"}, []string{"everyone"}
	})
	r.must(r.Admin.AddUser(t.Context(), "test", admin.NewUser{Username: "alice", Password: "local password", Roles: []string{"ops", "undefined"}}))
	r.try("alice", rightPassword).Expect(200, "user=alice; groups=OPS,everyone;")
	r.try("bob", rightPassword).Expect(200, "user=bob; groups=everyone;")
	r.try("alice", "local password").Expect(401)
}

func TestLoginWithNoDestinationLandsOnTheStartPage(t *testing.T) {
	adminsOnly := &gate.Rule{Allow: gate.NewPeople(nil, []string{"admins"})}
	r := newRig(t, withLoginSite, func(c *Config) {
		c.RulesAt = func(target site.Target) []*gate.Rule {
			return map[site.Origin][]*gate.Rule{crm: {adminsOnly}}[target.Origin]
		}
	})
	lands := func(username, want string) {
		t.Helper()
		if page := r.browser().Open(loginSite+"/.gatehouse/login").LogIn(username, rightPassword).Expect(200); page.URL.String() != want {
			t.Errorf("%s landed on %s, want %s", username, page.URL, want)
		}
	}
	lands("bob", loginSite+"/.gatehouse/account")
	if page := r.loggedIn("bob").Open(loginSite+"/.gatehouse/account").Expect(200, `href="`+wiki); strings.Contains(page.Body, crm) {
		t.Error("the page lists an application that the user may not open")
	}
	r.reload(func(c *Config) { c.StartURL = wiki + "/home" })
	lands("bob", wiki+"/home")

	for _, id := range []string{"1", "2"} {
		r.users.edit(id, func(u *fakeUser) { u.StartApp, u.StartPath = "CRM.example.net", "/my deals" })
	}
	lands("alice", crm+"/my%20deals")
	r.browser().Open(loginSite+"/.gatehouse/login").LogIn("bob", rightPassword).Expect(401)
	r.expectAudit("login_refused bob not_authorized the user may not enter their start application")
	r.loggedIn("bob")

	r.users.edit("1", func(u *fakeUser) { u.StartPath = "//evil.example" })
	lands("alice", crm+"/")
	r.users.edit("1", func(u *fakeUser) { u.StartApp = "https://evil.example" })
	r.browser().Open(loginSite+"/.gatehouse/login").LogIn("alice", rightPassword).Expect(401)
}

func TestServicesCanBeSwitchedOff(t *testing.T) {
	r := newRig(t)
	r.rules["/api"] = &gate.Rule{DisabledServices: []delegate.Service{delegate.Browser}}
	r.loggedIn("alice").Open(wiki + "/api").Expect(403)
	r.expectAudit("access_refused alice service_not_authorized")
	delete(r.rules, "/")
	r.browser().Open(wiki + "/api").Expect(403)

	r.reload(func(c *Config) { c.Policy.DisabledServices = []delegate.Service{delegate.Browser} })
	r.try("alice", rightPassword).Expect(401)
	r.expectAudit("login_refused alice service_disabled")
}

func TestLoginThatLeadsToTheConsoleHasThatServiceAndIsOnlyForItsUsers(t *testing.T) {
	var seen []delegate.Service
	r := newRig(t, withLoginSite, withHooks(delegate.Hooks{BeforeBackend: func(_ context.Context, attempt delegate.Attempt) (string, string, error) {
		seen = append(seen, attempt.Service)
		return "", "", nil
	}}))
	logIn := func(user, next string) *visitor.Page {
		r.portal.HostConsole(nil, func(_ context.Context, user admission.Applicant) bool {
			return user.Session.Principal.Username() == "alice"
		})
		return r.browser().Post(loginSite+"/.gatehouse/login?next="+next, "username", user, "password", rightPassword)
	}
	const console = "/.gatehouse/account/console"
	logIn("alice", console)
	logIn("bob", console).Expect(401)
	r.expectAudit("login_refused bob not_authorized")
	logIn("bob", "/.gatehouse/account").Expect(200)
	if want := []delegate.Service{delegate.Console, delegate.Console, delegate.Browser}; !slices.Equal(seen, want) || r.count("sessions") != 2 {
		t.Errorf("the services were %v, want %v, and %d sessions began, want 2", seen, want, r.count("sessions"))
	}

	r.reload(func(c *Config) { c.Policy.DisabledServices = []delegate.Service{delegate.Browser} })
	logIn("alice", console).Expect(401)
	r.expectAudit("login_refused alice service_disabled")
}

func TestMaintenanceAdmitsOnlyAdministrators(t *testing.T) {
	const group = "cn=IT,ou=gr\u00fcppen,dc=example,dc=test"
	r := newRig(t, withLocal, func(c *Config) {
		c.Admins = Members{Groups: groupNamed("CN=it, ou=Gru\u0308ppen, dc=example, dc=test"), Users: []string{"carol"}}
	})
	r.users.add("3", "carol")
	r.users.edit("1", func(u *fakeUser) { u.Groups = []string{group} })
	r.users.edit("2", func(u *fakeUser) {
		u.Roles, u.Groups = []string{"IT", "admin", group}, []string{"cn=IT,ou=clubs,dc=example,dc=test", local.Administrators}
	})
	r.must(r.Admin.AddUser(t.Context(), "test", admin.NewUser{Username: "root", Password: rightPassword, Administrator: true}))
	before := r.loggedIn("bob")

	r.must(r.Admin.SetLoginsDisabled(t.Context(), "test", true))
	r.restart()
	for _, name := range []string{"alice", "carol", "root"} {
		r.loggedIn(name)
	}
	r.try("bob", rightPassword).Expect(401)
	r.expectAudit("login_refused bob logins_disabled")
	before.Fetch(wiki).Expect(200)
	r.addPartners().edit("2", func(u *fakeUser) { u.Groups = []string{group} })
	r.try("bob@partners", rightPassword).Expect(401)

	r.must(r.Admin.SetLoginsDisabled(t.Context(), "test", false))
	r.loggedIn("bob")
}

func TestCheckReportsALoginAndStartsNone(t *testing.T) {
	r := newRig(t, withTOTP, withHooks(failingHooks(func() error { return delegate.ErrPass })["after_backend"]))
	check := func(password string) admin.Report {
		return r.Admin.Check(t.Context(), "test", admin.CheckRequest{Username: "ALICE", Password: password})
	}
	report := check(rightPassword)
	var steps []string
	for _, step := range report.Steps {
		steps = append(steps, step.Name+" "+step.Result)
	}
	if !slices.Equal(steps, []string{"find ok", "backend ok", "after_backend passed"}) || report.Outcome != "accepted" ||
		report.User.Username != "alice" || !strings.Contains(report.NextStep, "enrol") || len(report.Applications) != 2 {
		t.Errorf("the report is %+v", report)
	}
	if r.count("sessions")+r.count("accounts")+r.count("one_time") != 0 {
		t.Error("the check left something behind")
	}
	if report := check("guess"); report.Outcome != "refused" || report.Why != "invalid_password" {
		t.Errorf("for a wrong password the report is %+v", report)
	}
	r.users.setDown(true)
	if report := check(rightPassword); report.Outcome != "unavailable" {
		t.Errorf("in an outage the report is %+v", report)
	}
}

func TestBackendsThatAHookAsksKeepTheirLimitOnGuesses(t *testing.T) {
	r := newRig(t, withHooks(delegate.Hooks{Authenticate: func(ctx context.Context, attempt delegate.Attempt) (delegate.Properties, error) {
		if strings.Contains(attempt.Username, "@") {
			return delegate.Properties{}, delegate.Use("corp")
		}
		attempt.Username = "alice"
		return delegate.BackendsOf(ctx).Authenticate(ctx, "corp", attempt)
	}}))
	for _, name := range []string{"a", "alice@example.test", "b", "c", "d", "e", "ALICE@example.test"} {
		r.try(name, "guess").Expect(401)
	}
	if tried := r.users.triedPasswords(); tried != 4 {
		t.Errorf("%d guesses reached the backend, want 4", tried)
	}
}
