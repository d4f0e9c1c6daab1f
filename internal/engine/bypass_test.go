package engine

import (
	"context"
	"encoding/json"
	"errors"
	"net/http"
	"strings"
	"testing"
	"time"

	"github.com/gatehouse-auth/gatehouse/delegate"
	"github.com/gatehouse-auth/gatehouse/internal/admin"
	"github.com/gatehouse-auth/gatehouse/internal/auth/registry"
	"github.com/gatehouse-auth/gatehouse/internal/core/mfa"
	"github.com/gatehouse-auth/gatehouse/internal/testenv/visitor"
)

// appAndPhone gives alice a pinned number and an app.
func (r *rig) appAndPhone(n *network) phone {
	b := r.browser()
	b.Open(wiki).LogIn("alice", rightPassword).Submit("code", n.code())
	p, _ := r.enrol(b.Open(accountURL).Follow("Add an authenticator app"))
	return p
}

func TestRightTextDoesNotBuyMoreGuessesAtTheApp(t *testing.T) {
	r, n := textRig(t, mfa.TOTP)
	p := r.appAndPhone(n)
	guess := func(times int) *visitor.Page {
		page := r.try("alice", rightPassword)
		for range times {
			page = page.Submit("code", p.wrongCode())
		}
		return page
	}
	guess(4).Submit("method", "sms").Submit("code", n.code()).Expect(200, "user=alice;")
	page := guess(1).Submit("code", p.code()).Expect(401)
	r.expectAudit("login_refused alice account_locked")

	r.must(r.Admin.Unlock(t.Context(), "test", "alice"))
	page.Submit("code", p.code()).Expect(200, "user=alice;")
}

func TestRepeatingAStepDoesNotKeepALoginAlive(t *testing.T) {
	r := newRig(t, withTOTP)
	p, _ := r.enrolled("alice")
	b := r.browser()
	address := b.Open(wiki).LogIn("alice", rightPassword).URL.String()
	for range 2 {
		r.wait(10 * time.Minute)
		b.Post(address, "method", "totp").Expect(200, "Enter your code")
	}
	r.wait(10 * time.Minute)
	b.Post(address, "code", p.code()).Expect(401, "had expired")
	r.expectAudit("login_refused alice login_timeout")
}

func TestLateAnswerIsAuditedAsATimeOut(t *testing.T) {
	r := newRig(t, withTOTP)
	p, _ := r.enrolled("alice")
	page := r.try("alice", rightPassword)
	r.wait(15 * time.Minute)
	page.Submit("code", p.code()).Expect(401, "had expired")
	r.expectAudit("login_refused alice login_timeout")
}

func TestPasswordsThatAHookTriesBeforeTheBackendCountForTheAddress(t *testing.T) {
	r := newRig(t, func(c *Config) { c.AddressFailures = 3 }, withHooks(delegate.Hooks{
		BeforeBackend: func(ctx context.Context, attempt delegate.Attempt) (string, string, error) {
			_, err := delegate.BackendsOf(ctx).Authenticate(ctx, "corp", attempt)
			return "", "", err
		},
	}))
	for _, name := range []string{"alice", "bob", "alice", "bob", "alice", "bob"} {
		r.try(name, "guess").Expect(401)
	}
	if tried := r.users.triedPasswords(); tried != 3 {
		t.Errorf("%d guesses reached the backend, want 3", tried)
	}
}

func TestDemandForANewPasswordStopsALoginThatHasNone(t *testing.T) {
	r := newRig(t, withTOTP)
	var verdict error
	r.reload(withHooks(delegate.Hooks{
		GetCredentials: func(context.Context, *http.Request, delegate.Attempt) (delegate.Credentials, error) {
			return delegate.Credentials{Username: "badge"}, nil
		},
		Authenticate: func(context.Context, delegate.Attempt) (delegate.Properties, error) {
			return delegate.Properties{}, verdict
		},
	}))
	p, _ := r.enrol(r.browser().Open(wiki))
	verdict = &delegate.Refusal{Reason: delegate.PasswordChangeRequired}
	b := r.browser()
	b.Open(wiki)
	b.Post(wiki+"/.gatehouse/login", "code", p.code()).Expect(401)
	b.Fetch(wiki).Expect(401)
}

func TestPickingAnotherDomainDoesNotShedASecondFactor(t *testing.T) {
	r := newRig(t, withTOTP, withHooks(delegate.Hooks{Authenticate: func(_ context.Context, attempt delegate.Attempt) (delegate.Properties, error) {
		if attempt.Username == "guest" {
			return delegate.Properties{Username: "guest@" + attempt.Domain}, nil
		}
		return delegate.Properties{Roles: []string{"admins"}}, nil
	}}))
	r.addPartners()
	r.enrolled("carol")
	r.try(`partners\carol`, rightPassword).Expect(401)
	r.expectAudit(`login_refused partners\carol not_authorized hook hooks must return the user name carol@partners`)

	_, page := r.enrol(r.try(`partners\guest`, rightPassword))
	page.Expect(200, "user=guest@partners;")
}

func TestHooksVetoDoesNotFreeANameForAnotherBackend(t *testing.T) {
	r := newRig(t, withLocal, withHooks(delegate.Hooks{
		AfterBackend: func(_ context.Context, attempt delegate.Attempt, user delegate.Properties) (delegate.Properties, error) {
			if attempt.Application != wiki {
				return user, &delegate.Refusal{Reason: delegate.UnknownUser}
			}
			return user, nil
		},
	}))
	r.addLocalRoot()
	owner := r.loggedIn("root")
	r.users.add("9", "root")
	r.try("root@example.test", rightPassword).Expect(401)
	owner.Fetch(wiki).Expect(200, "user=root;")
}

func TestNumberThatAUserCanEditIsNoWayAroundTheEnrolmentLink(t *testing.T) {
	r, n := textRig(t)
	r.reload(withLoginSite, func(c *Config) { c.Policy.LinksOnly = true })
	if r.browser().Open(wiki).LogIn("alice", rightPassword).Expect(401, "need a link"); len(n.sent) != 0 {
		t.Fatal("the number was texted on the strength of the password")
	}
	link, err := r.Admin.EnrolmentLink(t.Context(), "test", "alice")
	r.must(err)
	r.browser().Open(link).LogIn("alice", rightPassword).Submit("code", n.code()).Expect(200, "recovery codes")
	r.wait(time.Minute)
	r.browser().Open(wiki).LogIn("alice", rightPassword).Submit("code", n.code()).Expect(200, "user=alice;")
}

func TestRegisteredNumberObeysALaterListOfCountries(t *testing.T) {
	r, n := textRig(t, mfa.TOTP)
	r.reload(func(c *Config) { c.Texts.SelfRegister = true })
	r.try("bob", rightPassword).Submit("method", "sms").Submit("phone", otherNumber).Submit("code", n.code()).Expect(200, "recovery codes")
	r.reload(func(c *Config) { c.Texts.Countries = []string{"GB"} })
	r.wait(time.Minute)
	if r.try("bob", rightPassword).Expect(200, "Enter a recovery code"); len(n.sent) != 1 {
		t.Error("the number was texted again")
	}
}

func TestCheckReportsNoAttributesValue(t *testing.T) {
	r := newRig(t)
	r.users.edit("1", func(u *fakeUser) { u.Attributes = map[string][]string{"api_key": {"marker"}} })
	report, err := json.Marshal(r.Admin.Check(t.Context(), "test", admin.CheckRequest{Username: "alice", Password: rightPassword}))
	if r.must(err); !strings.Contains(string(report), "api_key") || strings.Contains(string(report), "marker") {
		t.Errorf("the report is %s", report)
	}
}

func TestRegistryThatCannotLookUpLendsNoLoginAnothersRoles(t *testing.T) {
	r := newRig(t, withHooks(delegate.Hooks{Authenticate: func(_ context.Context, attempt delegate.Attempt) (delegate.Properties, error) {
		return delegate.Properties{ID: attempt.Password, Roles: []string{attempt.Application}}, nil
	}}))
	member := r.backendFor("branch")
	logIn := func(id, application string) string {
		user, err := member.Authenticate(t.Context(), delegate.Attempt{Username: "carol", Password: id, Application: application})
		r.must(err)
		return user.ID
	}
	id := logIn("first", wiki)
	logIn("first", crm)
	if user, err := member.LookUp(t.Context(), id); !errors.Is(err, delegate.ErrUnsupported) {
		t.Errorf("the look-up gave %q, %v", user.Roles, err)
	}
	logIn("second", wiki)
	if _, err := member.LookUp(t.Context(), id); delegate.ReasonOf(err) != delegate.UnknownUser {
		t.Errorf("once the name has passed on, the look-up gives %v", err)
	}
}

func TestMemberLearnsNothingOfABackendThatHasLeftItsDomain(t *testing.T) {
	r := newRig(t)
	r.addPartners()
	member := func() registry.Backend { return r.backendFor("branch", "corp") }
	user, err := member().Authenticate(t.Context(), delegate.Attempt{Username: "alice", Password: rightPassword})
	r.must(err)
	r.reload(func(c *Config) {
		c.Domains = []delegate.Domain{{Name: "corp", Sources: []string{"extranet"}}, {Name: "partners", Sources: []string{"corp"}}}
	})
	if _, err := member().LookUp(t.Context(), user.ID); delegate.ReasonOf(err) != delegate.NotAuthorized {
		t.Errorf("the look-up gives %v", err)
	}
}

func TestMemberLearnsNothingOfAPasswordWhileGuessesCannotBeCounted(t *testing.T) {
	r := newRig(t)
	if r.state.store.Shared() {
		t.Skip("breaks the store with triggers of SQLite")
	}
	r.loggedIn("alice")
	for _, change := range []string{"UPDATE ON accounts", "INSERT ON failures"} {
		r.execute(`CREATE TRIGGER "` + change + `" BEFORE ` + change + ` BEGIN SELECT RAISE(ABORT, 'disk full'); END`)
	}
	for _, password := range []string{"guess", rightPassword} {
		_, err := r.backendFor("branch").Authenticate(t.Context(), delegate.Attempt{Username: "alice", Password: password})
		if err == nil || delegate.ReasonOf(err) != "" {
			t.Errorf("the password %s got the verdict %v", password, err)
		}
	}
}
