package engine

import (
	"testing"

	"github.com/gatehouse-auth/gatehouse/delegate"
	"github.com/gatehouse-auth/gatehouse/internal/admin"
	"github.com/gatehouse-auth/gatehouse/internal/auth/enrolment"
	"github.com/gatehouse-auth/gatehouse/internal/core/onetime"
	"github.com/gatehouse-auth/gatehouse/internal/web/portal"
)

func (r *rig) enrolmentLink(user string) string {
	link, err := r.Admin.EnrolmentLink(r.t.Context(), "test", user)
	r.must(err)
	return link
}

// firstReleaseLink is stored as that release stored them.
func (r *rig) firstReleaseLink(user string) string {
	box := onetime.Box[enrolment.User]{Kind: onetime.EnrolmentLink, Life: enrolment.LinkLife, Store: r.state.store, Key: r.auth.Logins.Key, Now: r.now}
	token, err := box.Put(r.t.Context(), "", enrolment.User{Username: user})
	r.must(err)
	return portal.EnrolmentLink(loginSite, token, "")
}

func TestAnEnrolmentLinkCanBeTakenBack(t *testing.T) {
	do := func(actions ...admin.UserAction) func(*rig) {
		return func(r *rig) {
			for _, action := range actions {
				_, err := r.Admin.Do(r.t.Context(), "test", action, "alice")
				r.must(err)
			}
		}
	}
	for name, end := range map[string]func(*rig){
		"a newer one":            do(admin.IssueEnrolmentLink),
		"a newer one, withdrawn": do(admin.IssueEnrolmentLink, admin.WithdrawEnrolmentLink),
		"withdrawing":            do(admin.WithdrawEnrolmentLink),
		"a reset":                do(admin.ResetUserFactors),
		"disabling":              do(admin.DisableUser, admin.EnableUser),
		"deleting":               do(admin.DeleteUser),
		"the backend's word": func(r *rig) {
			r.users.edit("1", func(u *fakeUser) { u.refusal = delegate.AccountDisabled })
			r.tryAtLoginSite("alice", rightPassword)
			r.users.edit("1", func(u *fakeUser) { u.refusal = "" })
		},
	} {
		for age, issue := range map[string]func(*rig, string) string{"today's": (*rig).enrolmentLink, "the first release's": (*rig).firstReleaseLink} {
			t.Run(name+" ends "+age, func(t *testing.T) {
				r := newRig(t, withTOTP, withLoginSite, func(c *Config) { c.Policy.LinksOnly = true })
				link, bobs := issue(r, "alice"), issue(r, "bob")
				r.browser().Open(link).LogIn("alice", rightPassword).Expect(200, "Set up your authenticator")
				end(r)
				r.browser().Open(link).LogIn("alice", rightPassword).Expect(401, "need a link")
				r.enrol(r.browser().Open(bobs).LogIn("bob", rightPassword))
			})
		}
	}
}

func TestTheConsoleListsAndWithdrawsLinks(t *testing.T) {
	r := newRig(t, withConsole)
	r.staff()
	r.loggedIn("alice")
	r.enrolmentLink("alice")
	r.enrolmentLink("Newcomer")
	boss := r.operator("boss")
	page := boss.get("/users/invite").Expect(200, "<bdi>alice</bdi>", "<bdi>newcomer</bdi>")
	r.expectAbsent(page.Submit("withdraw", "newcomer").Expect(200, "no longer works", "<bdi>alice</bdi>"), "newcomer")
	r.operator("desk").get("/user?id=alice").Expect(200, "An enrolment link").Follow("Withdraw the enrolment link").Submit().Expect(200, "no longer works")
	boss.post("/users/invite", "withdraw", "newcommer").Expect(422, "Check the name")
	if links, err := r.Admin.Links(t.Context()); err != nil || len(links) != 0 {
		t.Errorf("the links are %v, %v", links, err)
	}
}

func TestTheHelpDeskIsNotToldHowManyFactorsAnOperatorHas(t *testing.T) {
	r := newRig(t, withConsole)
	r.staff()
	const oneFactor = `data-label="Factors">1<`
	r.operator("boss").get("/users?q=boss").Expect(200, oneFactor)
	r.expectAbsent(r.operator("desk").get("/users?q=boss").Expect(200, "Not shown"), oneFactor)
}
