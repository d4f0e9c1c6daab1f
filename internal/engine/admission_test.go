package engine

import (
	"context"
	"maps"
	"net/http"
	"regexp"
	"slices"
	"sync/atomic"
	"testing"
	"time"

	"github.com/gatehouse-auth/gatehouse/delegate"
	"github.com/gatehouse-auth/gatehouse/internal/admin"
	"github.com/gatehouse-auth/gatehouse/internal/base/dn"
	"github.com/gatehouse-auth/gatehouse/internal/core/site"
	"github.com/gatehouse-auth/gatehouse/internal/testenv/visitor"
	"github.com/gatehouse-auth/gatehouse/internal/web/gate"
	"github.com/gatehouse-auth/gatehouse/oauth"
)

const ownPages = loginSite + "/.gatehouse/account"

// withRules lets predictions and the token form see the rig's rules.
func (r *rig) withRules(c *Config) {
	c.RulesAt = func(site.Target) []*gate.Rule { return []*gate.Rule{r.rules["/"]} }
	c.RulesOn = func(site.Origin) []*gate.Rule { return slices.Collect(maps.Values(r.rules)) }
}

// everyWayRig has a rule that takes cookies, passwords and tokens.
func everyWayRig(t *testing.T, options ...func(*Config)) *rig {
	r := newRig(t, append([]func(*Config){withLoginSite, withClients, withAPI, withClient(withEveryGrant)}, options...)...)
	r.rules["/"] = &gate.Rule{Basic: true, Bearers: []gate.Bearer{{}}}
	r.reload(r.withRules)
	return r
}

func (r *rig) personalToken(b *visitor.Browser) string {
	r.t.Helper()
	page := b.Post(ownPages+"/token", "name", "laptop", "application", wiki, "days", "30").Expect(200, "gatehouse_pat_")
	return "Bearer " + regexp.MustCompile(`gatehouse_pat_[\w-]+`).FindString(page.Body)
}

// waysIn returns a request to the wiki by each credential of alice's.
func (r *rig) waysIn() map[string]func() *visitor.Page {
	b := r.loggedIn("alice")
	personal, own := r.personalToken(b), "Bearer "+r.wikiToken(b).Access
	return map[string]func() *visitor.Page{
		"a cookie":         func() *visitor.Page { return b.Fetch(wiki) },
		"a personal token": func() *visitor.Page { return r.call(wiki, personal) },
		"a bearer token":   func() *visitor.Page { return r.call(wiki, own) },
	}
}

func (r *rig) expectEach(ways map[string]func() *visitor.Page, status int) {
	r.t.Helper()
	for name, try := range ways {
		if got := try().Status; got != status {
			r.t.Errorf("%s got status %d, want %d", name, got, status)
		}
	}
}

// vetoing keeps users with a role out of one application.
func vetoing(application, role string) func(*Config) {
	return withHooks(delegate.Hooks{AfterIdentity: func(_ context.Context, attempt delegate.Attempt, user delegate.Principal) error {
		if attempt.Application == application && user.HasRole(role) {
			return &delegate.Refusal{Reason: delegate.AccessDenied, Message: "Not for you."}
		}
		return nil
	}})
}

func TestAVetoHoldsWhicheverApplicationTheLoginNamed(t *testing.T) {
	r := newRig(t, vetoing(crm, "staff"))
	b := r.browser()
	b.Post(crm+"/.gatehouse/login?next="+wiki, "username", "alice", "password", rightPassword).Expect(401, "Not for you.")
	b.Fetch(crm).Expect(401)
}

func TestAVetoHoldsForAnApplicationOnTheLoginSite(t *testing.T) {
	r := newRig(t, vetoing(loginSite, "staff"), func(c *Config) {
		c.Sites, _ = site.NewSites(loginSite, []site.Origin{wiki, loginSite}, false)
	})
	r.loggedIn("alice").Open(loginSite+"/payroll").Expect(403, "Not for you.")
}

func TestAVetoHoldsForOurOwnBearerToken(t *testing.T) {
	r := everyWayRig(t, vetoing(crm, "staff"))
	token := r.tokensIn(r.redeem("trusted", r.code(r.loggedIn("alice"), "trusted", "resource", crm)))
	r.call(crm, "Bearer "+token.Access).Expect(403)
	r.expectAudit("access_refused alice access_denied")
}

func TestTheLastHookIsAskedAgainOnceTheUserHasChanged(t *testing.T) {
	r := everyWayRig(t, vetoing(wiki, "suspended"))
	ways := r.waysIn()
	r.expectEach(ways, 200)
	r.users.edit("1", func(u *fakeUser) { u.Roles = []string{"suspended"} })
	r.wait(5 * time.Minute)
	r.expectEach(ways, 403)
}

func TestAVetoOfAClientEndsItsRefreshAndUserinfo(t *testing.T) {
	r := everyWayRig(t, vetoing("client:trusted", "suspended"))
	held := r.offline(r.loggedIn("alice"))
	r.users.edit("1", func(u *fakeUser) { u.Roles = []string{"suspended"} })
	r.refresh(held.Refresh).Expect(400)
	r.userinfo(held.Access).Expect(401)
	r.asTrusted("/introspection", "token", held.Access).Expect(200, `"active":false`)
}

func TestTheLastHookRunsOnceForEachApplication(t *testing.T) {
	var calls atomic.Int32
	r := newRig(t, withLoginSite, withHooks(delegate.Hooks{AfterIdentity: func(context.Context, delegate.Attempt, delegate.Principal) error {
		calls.Add(1)
		return nil
	}}))
	b := r.loggedIn("alice")
	for range 3 {
		b.Open(crm).Expect(200)
		b.Fetch(wiki).Expect(200)
		r.wait(5 * time.Minute)
		r.restart()
	}
	if calls.Load() != 2 {
		t.Errorf("the hook ran %d times for two applications", calls.Load())
	}
}

func TestPredictionsAgreeWithAVeto(t *testing.T) {
	r := everyWayRig(t, vetoing(crm, "staff"))
	r.expectAbsent(r.loggedIn("alice").Open(ownPages).Expect(200, `href="`+wiki), `href="`+crm)
	report := r.Admin.Check(t.Context(), "test", admin.CheckRequest{Username: "alice", Password: rightPassword})
	for _, answers := range [][]admin.Admission{report.Applications, r.profile("alice").Applications} {
		if len(answers) != 2 || slices.ContainsFunc(answers, func(a admin.Admission) bool { return (a.Refusal != "") != (a.Origin == crm) }) {
			t.Errorf("the prediction is %+v", answers)
		}
	}
}

const (
	financeGroup = "cn=Finance,ou=groups,dc=example,dc=com"
	financeRule  = "CN=finance, OU=Groups, DC=example, DC=com"
)

func inFinance(u *fakeUser) { u.Roles, u.Groups = []string{"staff", "Finance"}, []string{financeGroup} }

func TestAGroupsDNWorksWhereverARoleDoes(t *testing.T) {
	r := everyWayRig(t, withClient(func(c *oauth.Client) { c.Roles = []string{financeRule} }))
	r.users.edit("1", inFinance)
	r.users.edit("2", func(u *fakeUser) {
		u.Roles, u.Groups = []string{"finance"}, []string{"cn=finance,ou=clubs,dc=example,dc=com"}
	})
	ways, imitator := r.waysIn(), r.loggedIn("bob")
	imitator.StopAt = "/callback"
	if answer := r.answer(imitator.Open(authorizeURL("trusted"))); answer.Get("error") != "access_denied" {
		t.Errorf("a group of the same name got %v", answer)
	}

	rule := r.rules["/"]
	rule.Allow, rule.Presentation = gate.NewPeople(nil, []string{financeRule}), &gate.Presentation{
		OnlyRoles: []string{financeRule}, Fields: []gate.Field{{Header: "Remote-Groups", Fact: gate.Roles}},
	}
	r.expectEach(ways, 200)
	ways["a cookie"]().Expect(200, "groups=Finance;")
	imitator.Fetch(wiki).Expect(403)

	rule.Allow, rule.Deny = gate.People{}, rule.Allow
	r.expectEach(ways, 403)
	imitator.Fetch(wiki).Expect(200)

	rule.Deny = gate.People{}
	r.reload(func(c *Config) { c.Policy.Roles = []string{financeRule} })
	r.expectEach(ways, 401)
	imitator.Fetch(wiki).Expect(200)
}

func TestARoleThatTheListLeavesOutStillRestricts(t *testing.T) {
	r := everyWayRig(t, func(c *Config) { c.Roles = []string{"staff"} })
	r.users.edit("1", inFinance)
	ways, rule := r.waysIn(), r.rules["/"]
	ways["a cookie"]().Expect(200, "groups=staff;")
	rule.Allow = gate.NewPeople(nil, []string{"finance"})
	r.expectEach(ways, 403)
	rule.Allow, rule.Deny = gate.People{}, rule.Allow
	r.expectEach(ways, 403)
	r.call(wiki, basic("alice", rightPassword)).Expect(403)

	rule.Deny = gate.People{}
	r.reload(func(c *Config) { c.Policy.Roles = []string{"finance"} })
	r.expectEach(ways, 401)
	r.tryAtLoginSite("alice", rightPassword).Expect(200, "Set up your authenticator")
}

func TestAnUnknownRoleIsNotAnAbsentOne(t *testing.T) {
	for unknown, named := range map[string]string{"finance": "Finance", "*": "finance", financeGroup: financeRule, dn.AnyGroup: financeRule} {
		t.Run(unknown, func(t *testing.T) {
			r := everyWayRig(t)
			r.users.edit("1", func(u *fakeUser) { u.UnknownRoles = []string{unknown} })
			ways, rule := r.waysIn(), r.rules["/"]
			r.expectEach(ways, 200)
			rule.Deny = gate.NewPeople(nil, []string{named})
			r.expectEach(ways, 503)
			r.call(wiki, basic("alice", rightPassword)).Expect(503)
			r.loggedIn("bob")
			rule.Allow, rule.Deny = rule.Deny, gate.People{}
			r.expectEach(ways, 403)

			rule.Allow = gate.People{}
			r.reload(func(c *Config) { c.Policy.Roles = []string{named} })
			ways["a cookie"]().Expect(401)
			ways["a bearer token"]().Expect(503)
			r.passwordGrant("alice", rightPassword).Expect(503)
			r.enrolled("alice")
		})
	}
}

func TestAProvidersTokenWithoutGroupsPassesNoDenyRuleAndLeavesTheAccountAlone(t *testing.T) {
	r := newRig(t, withLoginSite)
	p := r.addPartner("partner")
	p.logIn(r.browser(), wiki, engineer("name", "Alice Partner")).Expect(200, "groups=editors;")
	r.config.Providers[0].Claims, r.config.Providers[0].Anyone = nil, true
	r.rules["/"] = &gate.Rule{Bearers: []gate.Bearer{{Provider: "partner"}}, Deny: gate.NewPeople(nil, []string{"editors"})}
	r.call(wiki, "Bearer "+p.Sign("at+jwt", providerClaims{"aud": wiki})).Expect(503)
	if user := r.profile("alice@partner").User; user.FullName != "Alice Partner" || user.Email == "" || len(user.Roles) != 1 {
		t.Errorf("the account became %+v", user)
	}
}

func TestTheHelpDeskChangesNobodyWhoMayBeAnAdministrator(t *testing.T) {
	r := newRig(t, withConsole)
	r.staff()
	r.loggedIn("alice")
	desk := r.operator("desk")
	for unknown, status := range map[string]int{"*": 403, adminsGroup: 403, financeGroup: 200} {
		r.users.edit("1", func(u *fakeUser) { u.UnknownRoles = []string{unknown} })
		desk.do(admin.UnlockUser, "alice").Expect(status)
	}
}

func TestAVetoOfTheLoginSiteClosesTheConsole(t *testing.T) {
	r := newRig(t, withConsole, withTOTP, vetoing(loginSite, "suspended"))
	r.staff()
	r.users.edit("boss", func(u *fakeUser) { u.Roles = []string{"suspended"} })
	_, b := r.enrolled("boss")
	r.expectAbsent(b.Open(ownPages).Expect(200), "Open the console")
	b.Open(consoleURL).Expect(403, "Not for you.")
}

func TestACheckIsRefusedOnlyByAVetoOfEveryApplication(t *testing.T) {
	for open, want := range map[string]string{wiki: "accepted", "none": "refused"} {
		r := buildRig(t, withHooks(delegate.Hooks{AfterIdentity: func(_ context.Context, attempt delegate.Attempt, _ delegate.Principal) error {
			if attempt.Application == open && attempt.DryRun {
				return nil
			}
			return &delegate.Refusal{Reason: delegate.AccessDenied}
		}}))
		if report := r.Admin.Check(t.Context(), "test", admin.CheckRequest{Username: "alice", Password: rightPassword}); report.Outcome != want {
			t.Errorf("with %s open, the report is %+v", open, report)
		}
	}
}

func TestSwitchingBrowsersOffHoldsForSessionsThatExist(t *testing.T) {
	r := everyWayRig(t)
	b := r.loggedIn("alice")
	r.reload(func(c *Config) { c.Policy.DisabledServices = []delegate.Service{delegate.Browser} })
	b.Fetch(wiki).Expect(401)
	b.Open(authorizeURL("trusted")).Expect(403)
	b.Send(http.MethodGet, wiki, nil, "Authorization", basic("alice", rightPassword)).Expect(200)
}
