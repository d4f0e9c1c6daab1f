package engine

import (
	"net/http"
	"net/http/httptest"
	"regexp"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/gatehouse-auth/gatehouse/delegate"
	"github.com/gatehouse-auth/gatehouse/internal/auth/firstfactor"
	"github.com/gatehouse-auth/gatehouse/internal/auth/login"
	"github.com/gatehouse-auth/gatehouse/internal/testenv/visitor"
	"github.com/gatehouse-auth/gatehouse/internal/web/gate"
)

const accountURL = wiki + "/.gatehouse/account"

func TestChangingFactorsTakesAFreshProofOfOne(t *testing.T) {
	r := newRig(t)
	b := r.loggedIn("alice")
	p, page := r.enrol(b.Open(accountURL).Follow("Add an authenticator app"))
	factorURL := page.Expect(200, "10 left").Follow("Edit").URL.String()

	attempts := func(b *visitor.Browser, want string) {
		t.Helper()
		for _, page := range []*visitor.Page{
			b.Open(wiki + "/.gatehouse/login?add=totp"), b.Post(factorURL, "remove", "1"), b.Post(factorURL, "name", "Mine"),
			b.Post(accountURL+"/recovery-codes", "replace", "1"), b.Post(accountURL, "end", "others"),
		} {
			if page.Title() != want {
				t.Errorf("%s led to %q, want %q", page.URL, page.Title(), want)
			}
		}
	}
	attempts(r.loggedIn("alice"), "Enter your code") // the password alone
	r.wait(10 * time.Minute)
	attempts(b, "Log in") // an old session
	r.loggedIn("bob").Post(factorURL, "remove", "1")
	if r.count(`factors WHERE name = 'Authenticator app'`) != 1 {
		t.Fatal("the factor was changed")
	}

	page = b.Open(factorURL).LogIn("alice", rightPassword).Submit("code", p.code()).Submit("name", " Old\n<phone> ").Expect(200, "Old <phone>")
	fresh := page.Follow("New codes").Submit("replace", "1").Texts("li")
	stepUp := func() *visitor.Page { return r.loggedIn("alice").Open(factorURL) }
	stepUp().Submit("code", p.recovery[0]).Expect(401).Submit("code", fresh[0]).Expect(200, "Old <phone>")
	b.Open(accountURL).Expect(200, "9 left")
	b.Open(factorURL).Submit("remove", "1").Expect(200, "has been removed")
	if r.count("factors")+r.count("recovery_codes") != 0 {
		t.Error("the factor or its recovery codes are left")
	}
}

func TestLastFactorStaysWhileItIsRequired(t *testing.T) {
	r := newRig(t, withTOTP)
	first, b := r.enrolled("alice")
	b.Open(accountURL).Follow("Edit").Submit("remove", "1").Expect(422, "Add another")

	page := b.Open(accountURL).Follow("Add an authenticator app")
	second := phone{rig: r, key: page.TOTPKey()}
	page.Submit("code", second.code()).Expect(200, "Your account").Follow("Edit").Submit("remove", "1")
	r.wait(time.Minute)
	r.try("alice", rightPassword).Submit("code", first.code()).Expect(401).Submit("code", second.code()).Expect(200, "user=alice;")
}

func TestUserChangesTheirPassword(t *testing.T) {
	r := newRig(t, withLocal)
	r.addLocalRoot()
	b, other := r.loggedIn("root"), r.loggedIn("root")
	r.wait(30 * time.Minute)
	change := func(old, password string) *visitor.Page {
		return b.Open(accountURL).Follow("Change password").Submit("password", old, "new_password", password, "confirm_password", password)
	}
	change("guess", "a new password").Expect(422, "current password was not accepted")
	change(rightPassword, "short").Expect(422, "at least 8")
	change(rightPassword, "a new password").Expect(200, "has been changed")
	b.Fetch(wiki).Expect(200)
	other.Open(wiki).LogIn("root", rightPassword).Expect(401).LogIn("root", "a new password").Expect(200, "user=root;")

	for range 4 {
		change("guess", "another password")
	}
	change("a new password", "another password").Expect(422)
	r.expectAudit("login_refused root account_locked")
}

func TestUserSeesAndEndsTheirSessions(t *testing.T) {
	r := newRig(t)
	tablet := r.browserAt("192.0.2.44")
	tablet.Header.Set("User-Agent", "Mozilla/5.0 (iPad; CPU OS 18_0 like Mac OS X) Version/18.0 Safari/604.1")
	tablet.Open(wiki).LogIn("alice", "typo").LogIn("alice", rightPassword)
	r.try("alice", "typo")
	b, bob := r.loggedIn("alice"), r.loggedIn("bob")

	page := b.Open(accountURL).Expect(200, "Safari on iPad", "192.0.2.44", "This one", "Refused", "wrong password", "Logged in", "wiki.example.org")
	id := regexp.MustCompile(`name="end" value="([A-Z0-9]+)"`).FindStringSubmatch(page.Body)[1]
	bob.Post(accountURL, "end", id)
	tablet.Fetch(wiki).Expect(200)
	page.Submit("end", id)
	tablet.Fetch(wiki).Expect(401)

	third := r.loggedIn("alice")
	page.Submit("end", "others").Expect(200, "Your account")
	third.Fetch(wiki).Expect(401)
	bob.Fetch(wiki).Expect(200)
}

func TestSecondFactorCanBeRequiredOfSomeRoles(t *testing.T) {
	r := newRig(t, func(c *Config) { c.Policy.Roles = []string{"ADMINS"} })
	r.try("alice", rightPassword).Expect(200, "Set up your authenticator")
	b := r.loggedIn("bob")
	r.users.edit("2", func(u *fakeUser) { u.Roles = []string{"admins"} })
	r.wait(5 * time.Minute)
	b.Fetch(wiki).Expect(401)
}

func TestTrustedBrowserIsSparedTheCodeUntilSomethingChanges(t *testing.T) {
	for name, ends := range map[string]func(*rig, *visitor.Browser){
		"its time is up": func(r *rig, _ *visitor.Browser) { r.wait(24 * time.Hour) },
		"switched off":   func(r *rig, _ *visitor.Browser) { r.reload(func(c *Config) { c.Policy.TrustLife = 0 }) },
		"factors reset":  func(r *rig, _ *visitor.Browser) { r.must(r.Admin.ResetFactors(r.t.Context(), "test", "alice")) },
		"password changed in the directory": func(r *rig, _ *visitor.Browser) {
			r.users.edit("1", func(u *fakeUser) { u.password = "changed" })
		},
		"forgotten": func(_ *rig, owner *visitor.Browser) {
			page := owner.Open(accountURL).Expect(200, "Trusted browsers")
			page.Submit("distrust", regexp.MustCompile(`name="distrust" value="(\w+)"`).FindStringSubmatch(page.Body)[1])
		},
	} {
		t.Run(name, func(t *testing.T) {
			r := newRig(t, withTOTP)
			r.rules["/admin"] = &gate.Rule{MaxAge: time.Hour}
			p, _ := r.enrolled("alice")
			if strings.Contains(r.try("alice", rightPassword).Body, "Trust") {
				t.Fatal("trust is offered unasked")
			}
			r.reload(func(c *Config) { c.Policy.TrustLife = 30 * 24 * time.Hour })
			b := r.browser()
			again := func() *visitor.Page {
				var password string
				r.users.edit("1", func(u *fakeUser) { password = u.password })
				b.Post(wiki + "/.gatehouse/logout")
				return b.Open(wiki).LogIn("alice", password)
			}
			again().Expect(200, "for 30 days").Submit("code", p.code(), "trust", "1").Expect(200, "user=alice;")
			r.wait(29 * 24 * time.Hour)
			again().Expect(200, "user=alice;")
			r.expectAudit("login alice password, trusted browser")
			b.Fetch(wiki + "/admin").Expect(401)
			b.Post(wiki+"/.gatehouse/login", "username", "bob", "password", rightPassword).Expect(200, "Set up")

			owner := r.browser()
			owner.Open(wiki).LogIn("alice", rightPassword).Submit("code", p.code())
			ends(r, owner)
			if page := again(); !strings.Contains(page.Body, `name="code"`) {
				t.Errorf("the browser is still trusted: %s", page.Body)
			}
		})
	}
}

func TestEnrolmentCanNeedALinkFromAnOperator(t *testing.T) {
	r := newRig(t, withTOTP, withLoginSite, func(c *Config) { c.Policy.LinksOnly = true })
	invite := func() string {
		link, err := r.Admin.EnrolmentLink(t.Context(), "test", "Alice")
		r.must(err)
		return link
	}
	expired := invite()
	r.wait(72 * time.Hour)
	link := invite()
	for _, attempt := range [][2]string{{wiki, "alice"}, {expired, "alice"}, {link, "bob"}} {
		r.browser().Open(attempt[0]).LogIn(attempt[1], rightPassword).Expect(401, "need a link")
	}

	r.users.edit("1", func(u *fakeUser) { u.mustChange = true })
	page := r.browser().Open(link).LogIn("alice", rightPassword).Submit("new_password", "a new password", "confirm_password", "a new password")
	_, page = r.enrol(page)
	page.Follow("Add an authenticator app").Expect(200, "Scan this")

	r.must(r.Admin.ResetFactors(t.Context(), "test", "alice"))
	r.browser().Open(link).LogIn("alice", "a new password").Expect(401, "need a link")
}

func TestDirectLoginObeysTheSecondFactor(t *testing.T) {
	r := newRig(t, withTOTP)
	p, _ := r.enrolled("alice")
	direct := func(username, otp string) error {
		opened, err := r.auth.Direct.ByPassword(t.Context(), login.DirectRequest{
			Request:  firstfactor.Request{HTTP: httptest.NewRequest(http.MethodPost, "/", nil), Service: delegate.PasswordGrant},
			Username: username, Password: rightPassword, OTP: otp, Expires: r.now().Add(time.Hour),
		})
		if err == nil && !slices.Equal(opened.Proof.AMR(), []string{"pwd", "otp", "mfa"}) {
			t.Errorf("the methods are %q", opened.Proof.AMR())
		}
		return err
	}
	r.must(direct("alice", p.code()))
	for _, attempt := range [][2]string{{"alice", ""}, {"alice", p.code()}, {"alice", p.recovery[0]}, {"bob", ""}, {"bob", "123456"}} {
		if err := direct(attempt[0], attempt[1]); delegate.ReasonOf(err) == "" {
			t.Errorf("%q: %v", attempt, err)
		}
	}
}

func TestAccountPageSaysWhichNumberIsTexted(t *testing.T) {
	r, n := textRig(t)
	b := r.browser()
	b.Open(wiki).LogIn("alice", rightPassword).Submit("code", n.code())
	b.Open(accountURL).Follow("Edit").Submit("name", "Work").Expect(200, "Work", "+1 •••• 43")
	r.reload(func(c *Config) { c.Texts.Countries = []string{"GB"} })
	b.Open(accountURL).Expect(200, "Work", "not in use")
}
