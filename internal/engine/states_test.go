package engine

import (
	"net/http"
	"net/url"
	"strings"
	"testing"

	"github.com/gatehouse-auth/gatehouse/internal/base/secret"
	"github.com/gatehouse-auth/gatehouse/internal/core/mfa"
	"github.com/gatehouse-auth/gatehouse/internal/testenv/visitor"
)

// anyKey makes codes of the right shape for a user who has no app.
const anyKey = "JBSWY3DPEHPK3PXPJBSWY3DPEHPK3PXP"

// invite makes enrolment need a link, and returns one.
func (r *rig) invite(username string) string {
	r.reload(func(c *Config) { c.Policy.LinksOnly = true })
	link, err := r.Admin.EnrolmentLink(r.t.Context(), "test", username)
	r.must(err)
	return link
}

// Every route, and every form but the one that is due, is tried in every state
// short of a finished login.
func TestHalfFinishedLoginOpensNothingButItsNextStep(t *testing.T) {
	mustChange := func(u *fakeUser) { u.mustChange = true }
	logIn := func(r *rig, b *visitor.Browser) phone {
		b.Open(wiki).LogIn("alice", rightPassword)
		return phone{rig: r, key: anyKey}
	}
	texting := func(r *rig, change func(*Config)) *network {
		n := new(network)
		r.reload(func(c *Config) { c.Policy.Methods, c.Texts.Sender = mfa.MethodsOf(mfa.SMS), n }, change)
		return n
	}
	for name, state := range map[string]struct {
		reach func(*rig, *visitor.Browser) phone
		title string
		takes string // the field of the next step
	}{
		"anonymous": {func(r *rig, _ *visitor.Browser) phone {
			p, _ := r.enrolled("alice")
			return p
		}, "Log in", ""},
		"code": {func(r *rig, b *visitor.Browser) phone {
			p, _ := r.enrolled("alice")
			b.Open(wiki).LogIn("alice", rightPassword)
			return p
		}, "Enter your code", "code"},
		"code before a forced change": {func(r *rig, b *visitor.Browser) phone {
			p, _ := r.enrolled("alice")
			r.users.edit("1", mustChange)
			b.Open(wiki).LogIn("alice", rightPassword)
			return p
		}, "Enter your code", "code"},
		"forced change": {func(r *rig, b *visitor.Browser) phone {
			p, _ := r.enrolled("alice")
			r.users.edit("1", mustChange)
			b.Open(wiki).LogIn("alice", rightPassword).Submit("code", p.code())
			return p
		}, "Change your password", "new_password"},
		"enrolment": {func(r *rig, b *visitor.Browser) phone {
			return phone{rig: r, key: b.Open(wiki).LogIn("alice", rightPassword).TOTPKey()}
		}, "Set up your authenticator", "code"},
		"session from before a factor was required": {func(r *rig, b *visitor.Browser) phone {
			p, _ := r.enrolled("alice")
			r.reload(func(c *Config) { c.Policy.Everyone = false })
			b.Open(wiki).LogIn("alice", rightPassword).Expect(200, "user=alice;")
			r.reload(withTOTP)
			return p
		}, "Enter your code", "code"},
		"texted code": {func(r *rig, b *visitor.Browser) phone {
			texting(r, func(c *Config) { c.Policy.Methods |= mfa.MethodsOf(mfa.TOTP); c.Texts.SelfRegister = true })
			r.setNumber(aliceNumber)
			return logIn(r, b)
		}, "Enter your code", ""},
		"text that failed": {func(r *rig, b *visitor.Browser) phone {
			texting(r, func(*Config) {}).failure = errDown
			r.setNumber(aliceNumber)
			return logIn(r, b)
		}, "Enter your code", ""},
		"number that has changed": {func(r *rig, b *visitor.Browser) phone {
			n := texting(r, func(c *Config) { c.Texts.SelfRegister = true })
			r.setNumber(aliceNumber)
			r.browser().Open(wiki).LogIn("alice", rightPassword).Submit("code", n.code()).Expect(200, "user=alice;")
			r.setNumber(otherNumber)
			return logIn(r, b)
		}, "Log in", ""},
		"number to register": {func(r *rig, b *visitor.Browser) phone {
			texting(r, func(c *Config) { c.Texts.SelfRegister = true })
			return logIn(r, b)
		}, "Add your phone", ""},
		"passkey": {func(r *rig, b *visitor.Browser) phone {
			page := r.browser().Open(wiki).LogIn("alice", rightPassword).Submit("method", "passkey")
			newPasskey().Answer(page).Expect(200, "recovery codes")
			return logIn(r, b)
		}, "Use your passkey", ""},
		"passkey to enrol": {func(r *rig, b *visitor.Browser) phone {
			r.reload(func(c *Config) { c.Policy.Methods = mfa.MethodsOf(mfa.Passkey) })
			return logIn(r, b)
		}, "Add a passkey", ""},
		"no link": {func(r *rig, b *visitor.Browser) phone {
			r.reload(func(c *Config) { c.Policy.LinksOnly = true })
			return logIn(r, b)
		}, "Log in", ""},
		"link, and no password": {func(r *rig, b *visitor.Browser) phone {
			b.Open(r.invite("alice"))
			return phone{rig: r, key: anyKey}
		}, "Log in", ""},
		"link and password": {func(r *rig, b *visitor.Browser) phone {
			return phone{rig: r, key: b.Open(r.invite("alice")).LogIn("alice", rightPassword).TOTPKey()}
		}, "Set up your authenticator", "code"},
	} {
		t.Run(name, func(t *testing.T) {
			r := newRig(t, withTOTP, withLoginSite, withClients)
			b := r.browser()
			phone := state.reach(r, b)
			r.hits.Store(0)
			const guards = `(SELECT name FROM factors WHERE name <> 'renamed' UNION ALL SELECT id FROM trusted_browsers UNION ALL SELECT '' FROM recovery_codes) AS guards`
			sessions, factors := r.count("sessions"), r.count(guards)

			// The login's own cookie is offered as a session's too.
			for _, cookie := range b.Cookies(loginSite) {
				if strings.HasSuffix(cookie.Name, "_login") {
					for _, origin := range []string{wiki, loginSite} {
						b.SetCookies(origin, &http.Cookie{Name: "__Host-gatehouse_session", Value: cookie.Value})
					}
				}
			}
			authorize := authorizeURL("trusted", "scope", "openid")
			addresses := []string{wiki + "/", authorize, authorize + "&prompt=none", loginSite + "/oauth2/consent", loginSite + "/oauth2/userinfo"}
			for _, path := range r.portal.Paths() {
				addresses = append(addresses, loginSite+path, wiki+path)
			}
			for _, query := range []string{"add=totp", "add=sms", "add=passkey", "factor=recovery_code", "factor=sms", "invitation=" + secret.NewToken()} {
				addresses = append(addresses, loginSite+"/.gatehouse/login?"+query)
			}
			forms := map[string]url.Values{
				"code":         visitor.Form("code", phone.code(), "trust", "1", "name", "new"),
				"empty code":   visitor.Form("code", "", "credential", ""),
				"credential":   visitor.Form("credential", "{}", "trust", "1"),
				"new_password": visitor.Form("password", rightPassword, "new_password", "a new password", "confirm_password", "a new password"),
				"username":     visitor.Form("username", "alice", "domain", "corp"),
				"phone":        visitor.Form("phone", otherNumber),
				"resend":       visitor.Form("resend", "1"),
				"name":         visitor.Form("name", "renamed"),
				"remove":       visitor.Form("remove", "1"),
				"replace":      visitor.Form("replace", "1"),
				"end":          visitor.Form("end", "others", "distrust", "1"),
				"decision":     visitor.Form("decision", "accept", "request", strings.SplitN(authorize, "?", 2)[1]),
			}
			delete(forms, state.takes)
			if state.title != "Set up your authenticator" { // where another method is a fair choice
				for _, method := range []string{"totp", "sms", "passkey", "none"} {
					forms["method "+method] = visitor.Form("method", method)
				}
			}

			b.StopAt = callback
			check := func(page *visitor.Page) {
				t.Helper()
				if strings.Contains(page.Header.Get("Location"), "code=") || page.Title() == "Your account" || strings.Contains(page.Body, `"sub"`) {
					t.Errorf("%s opened", page.URL)
				}
			}
			for _, address := range addresses {
				check(b.Open(address))
				for _, form := range forms {
					if !strings.HasSuffix(address, "/logout") {
						check(b.Send(http.MethodPost, address, form, "Sec-Fetch-Mode", "navigate"))
					}
				}
			}

			if hits, now := r.hits.Load(), r.count("sessions"); hits != 0 || now != sessions || r.count("grants") != 0 {
				t.Errorf("%d requests passed, and sessions went from %d to %d", hits, sessions, now)
			}
			if r.count(guards) != factors {
				t.Error("the account's factors were changed")
			}
			r.users.edit("1", func(u *fakeUser) {
				if u.password != rightPassword {
					t.Error("the password was changed")
				}
			})
			if title := b.Open(wiki).Title(); title != state.title {
				t.Errorf("the login is now at %q, want %q", title, state.title)
			}
		})
	}
}

func TestEachStepReplacesTheLoginsCookie(t *testing.T) {
	r := newRig(t, withTOTP)
	phone, _ := r.enrolled("alice")
	r.users.edit("1", func(u *fakeUser) { u.mustChange = true })
	b := r.browser()
	page := b.Open(wiki).LogIn("alice", rightPassword)
	thief := b.Clone(wiki)

	page = page.Submit("code", phone.code()).Expect(200, "Change your password")
	if title := thief.Open(page.URL.String()).Title(); title != "Log in" {
		t.Errorf("the cookie from before the code leads to %q", title)
	}
	thief = b.Clone(wiki)
	page.Submit("new_password", "a new password", "confirm_password", "a new password").Expect(200, "user=alice;")
	if title := thief.Open(wiki).Title(); title != "Log in" {
		t.Errorf("the cookie from before the change leads to %q", title)
	}
}

func TestPlantedCookieDoesNotBecomeASession(t *testing.T) {
	r := newRig(t)
	planted := &http.Cookie{Name: "__Host-gatehouse_session", Value: strings.Repeat("A", 43)}
	victim, planter := r.browser(), r.browser()
	victim.SetCookies(wiki, planted)
	planter.SetCookies(wiki, planted)
	victim.Open(wiki).LogIn("alice", rightPassword).Expect(200, "user=alice;")
	planter.Fetch(wiki).Expect(401)
}

func TestHalfFinishedLoginStaysOnItsOrigin(t *testing.T) {
	r := newRig(t, withTOTP)
	phone, _ := r.enrolled("alice")
	b := r.browser()
	b.Open(wiki).LogIn("alice", rightPassword)
	b.SetCookies(crm, b.Cookies(wiki)...)
	b.Post(crm+"/.gatehouse/login", "code", phone.code()).Expect(401, "had expired")
}

func TestStartAgainDropsTheLogin(t *testing.T) {
	r := newRig(t, withTOTP)
	b := r.browser()
	page := b.Open(wiki+"/report").LogIn("alice", rightPassword)
	copied := b.Clone(wiki)
	page = page.Submit("cancel", "1")
	r.expectAudit("login_refused alice login_aborted")
	if page.Title() != "Log in" || page.URL.Query().Get("next") != "/report" || copied.Open(wiki).Title() != "Log in" {
		t.Errorf("starting again led to %q at %s", page.Title(), page.URL)
	}
}
