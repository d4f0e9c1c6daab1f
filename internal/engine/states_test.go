package engine

import (
	"net/http"
	"net/url"
	"strings"
	"testing"

	"github.com/gatehouse-auth/gatehouse/internal/testenv/visitor"
)

// Every route, and every form but the one that is due, is tried in every state
// short of a finished login.
func TestHalfFinishedLoginOpensNothingButItsNextStep(t *testing.T) {
	mustChange := func(u *fakeUser) { u.mustChange = true }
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
	} {
		t.Run(name, func(t *testing.T) {
			r := newRig(t, withTOTP, withLoginSite, withClients)
			b := r.browser()
			phone := state.reach(r, b)
			r.hits.Store(0)
			sessions := r.count("sessions")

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
			forms := map[string]url.Values{
				"code":         visitor.Form("code", phone.code()),
				"new_password": visitor.Form("new_password", "a new password", "confirm_password", "a new password"),
				"decision":     visitor.Form("decision", "accept", "request", strings.SplitN(authorize, "?", 2)[1]),
			}
			delete(forms, state.takes)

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
