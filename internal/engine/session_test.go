package engine

import (
	"context"
	"net/http"
	"net/url"
	"strings"
	"testing"
	"time"

	"github.com/gatehouse-auth/gatehouse/delegate"
	"github.com/gatehouse-auth/gatehouse/internal/web/gate"
)

func TestSessionEndsWhenIdle(t *testing.T) {
	r := newRig(t)
	b := r.loggedIn("alice")
	for range 3 {
		r.wait(time.Hour - time.Millisecond)
		b.Fetch(wiki).Expect(200)
		r.must(r.sweep(t.Context()))
		r.restart()
	}
	r.wait(time.Hour)
	b.Fetch(wiki).Expect(401)
}

func TestSessionEndsAfterItsLifetimeHoweverBusy(t *testing.T) {
	r := newRig(t)
	b := r.loggedIn("alice")
	for range 47 {
		r.wait(30 * time.Minute)
		b.Fetch(wiki).Expect(200)
	}
	r.wait(30*time.Minute - time.Millisecond)
	b.Fetch(wiki).Expect(200)
	r.wait(time.Millisecond)
	b.Fetch(wiki).Expect(401)
}

func TestWorkInOneApplicationKeepsTheOthersOpen(t *testing.T) {
	r := newRig(t, withLoginSite)
	b := r.loggedIn("alice")
	b.Open(crm).Expect(200, "user=alice;")
	for range 4 {
		r.wait(40 * time.Minute)
		b.Fetch(wiki).Expect(200)
	}
	b.Fetch(crm).Expect(200, "user=alice;")
}

func TestLogoutEndsEveryCookieOfTheSession(t *testing.T) {
	r := newRig(t, withLoginSite)
	b, other := r.loggedIn("alice"), r.loggedIn("alice")
	b.Open(crm).Expect(200)
	copied := b.Clone(wiki, crm, loginSite)

	page := b.Open(crm + "/.gatehouse/logout")
	b.Fetch(wiki).Expect(200)
	r.reload() // what one engine has cached, the next must be able to end
	page = page.Submit().Expect(200, "You are logged out")
	r.expectAudit("logout alice")
	for range 2 {
		copied.Fetch(wiki).Expect(401)
		copied.Fetch(crm).Expect(401)
		copied.Open(wiki).Expect(200, "Log in")
		other.Fetch(wiki).Expect(200, "user=alice;")
		r.restart()
	}
	if page = page.Follow("Log in again").LogIn("bob", rightPassword); page.URL.String() != crm+"/" {
		t.Errorf("logging in again led to %s", page.URL)
	}
}

func TestLogoutWinsARaceWithRequests(t *testing.T) {
	r := newRig(t)
	for range 20 {
		b := r.loggedIn("alice")
		copied := b.Clone(wiki)
		together(8, func(i int) bool {
			if i == 0 {
				b.Post(wiki + "/.gatehouse/logout")
			}
			r.state.cache.AccountChanged(r.accountID("alice")) // makes each request read the store
			return copied.Fetch(wiki) != nil
		})
		copied.Fetch(wiki).Expect(401)
	}
}

func (r *rig) accountID(username string) string {
	a, err := r.state.store.AccountByName(r.t.Context(), username)
	r.must(err)
	return a.ID
}

func TestBadCookiesOpenNothing(t *testing.T) {
	r := newRig(t, withLoginSite)
	b := r.loggedIn("alice")
	valueAt := func(origin string) string {
		for _, cookie := range b.Cookies(origin) {
			if cookie.Name == "__Host-gatehouse_session" {
				return cookie.Value
			}
		}
		t.Fatalf("no session cookie at %s", origin)
		return ""
	}
	good := valueAt(wiki)
	r.browser().Send(http.MethodGet, wiki, nil, "Cookie", "a=b; __Host-gatehouse_session="+good).Expect(200)
	for _, cookie := range []string{
		"__Host-gatehouse_session=", "__Host-gatehouse_session", "__Host-gatehouse_session=" + good[1:] + "A",
		"__Host-gatehouse_session=" + strings.Repeat("\xff", 43), "__Host-gatehouse_session=" + valueAt(loginSite),
		"gatehouse_session=" + good, // a sibling host could have set this one
	} {
		r.browser().Send(http.MethodGet, wiki, nil, "Cookie", cookie).Expect(401)
	}
	r.browser().Send(http.MethodGet, crm, nil, "Cookie", "__Host-gatehouse_session="+good).Expect(401)
}

func TestChangesInTheBackendTakeEffectWithinTheInterval(t *testing.T) {
	for name, background := range map[string]bool{"in the background": true, "on request": false} {
		t.Run(name, func(t *testing.T) {
			r := newRig(t)
			r.rules["/admin"] = &gate.Rule{Allow: gate.NewPeople(nil, []string{"admins"})}
			r.users.add("3", "carol")
			alice, bob, carol := r.loggedIn("alice"), r.loggedIn("bob"), r.loggedIn("carol")
			alice.Fetch(wiki + "/admin").Expect(200)

			r.users.edit("1", func(u *fakeUser) { u.Roles, u.Username = []string{"staff"}, "alicia" })
			r.users.edit("2", func(u *fakeUser) { u.refusal = delegate.AccountDisabled })
			r.users.do(func() { delete(r.users.users, "3") })
			r.wait(5*time.Minute - time.Second)
			if background {
				r.must(r.sessions.Checker.CheckDue(t.Context()))
			} else {
				r.wait(time.Second)
			}

			alice.Fetch(wiki + "/admin").Expect(403)
			alice.Fetch(wiki).Expect(200, "user=alicia; groups=staff;")
			bob.Fetch(wiki).Expect(401)
			carol.Fetch(wiki).Expect(401)
			if n := r.count(`audit WHERE kind = 'sessions_ended' AND reason IN ('account_disabled', 'unknown_user')`); n != 2 {
				t.Errorf("%d endings were audited, want 2", n)
			}
			r.users.edit("2", func(u *fakeUser) { u.refusal = "" })
			bob.Fetch(wiki).Expect(401)
		})
	}
}

func TestSessionsOutlastAnOutageForTheGracePeriodOnly(t *testing.T) {
	r := newRig(t)
	b, leaving := r.loggedIn("alice"), r.loggedIn("alice")
	r.users.setDown(true)
	r.wait(35*time.Minute - time.Millisecond)
	r.must(r.sessions.Checker.CheckDue(t.Context()))
	b.Fetch(wiki).Expect(200)
	r.wait(time.Millisecond)
	b.Fetch(wiki).Expect(503)
	r.restart()
	b.Open(wiki).Expect(503, "Unavailable")
	leaving.Open(wiki+"/.gatehouse/logout").Submit().Expect(200, "You are logged out")

	r.users.setDown(false)
	r.must(r.sessions.Checker.CheckDue(t.Context()))
	b.Fetch(wiki).Expect(200, "user=alice;")
}

type passwordsOnly struct{}

func (passwordsOnly) Authenticate(_ context.Context, attempt delegate.Attempt) (delegate.Properties, error) {
	if attempt.Password != rightPassword {
		return delegate.Properties{}, &delegate.Refusal{Reason: delegate.InvalidCredentials}
	}
	return delegate.Properties{}, nil
}

func TestSessionOfABackendThatCannotLookUpLastsUntilItIsRemoved(t *testing.T) {
	r := newRig(t, func(c *Config) { c.Sources = []delegate.Source{{Name: "plain", Backend: passwordsOnly{}}} })
	b := r.loggedIn("dave")
	r.wait(50 * time.Minute)
	b.Fetch(wiki).Expect(200, "user=dave;")
	r.reload(func(c *Config) { c.Sources[0].Name = "other" })
	r.wait(5 * time.Minute)
	b.Fetch(wiki).Expect(401)
}

func TestSweepLeavesNothingThatHasExpired(t *testing.T) {
	r := newRig(t, withTOTP, withLoginSite)
	r.enrolled("alice")
	r.browser().Open(wiki).LogIn("bob", "guess").LogIn("alice", rightPassword)
	tables := []string{"sessions", "session_cookies", "one_time", "failures", "audit"}
	for _, wantRows := range []bool{true, false} {
		r.must(r.sweep(t.Context()))
		for _, table := range tables {
			if n := r.count(table); (n > 0) != wantRows {
				t.Errorf("%s has %d rows at %s", table, n, r.now())
			}
		}
		r.wait(91 * 24 * time.Hour)
	}
}

func TestTicketIsWorthlessElsewhere(t *testing.T) {
	r := newRig(t, withLoginSite)
	b := r.browser()
	b.Open(loginSite+"/.gatehouse/login").LogIn("alice", rightPassword).Expect(200, "Your account")
	newTicket := func() string {
		b.StopAt = "/ticket"
		defer func() { b.StopAt = "" }()
		return b.Open(crm).Expect(302).Header.Get("Location")
	}
	fails := func(how string, browserAt []string, ticket string) {
		t.Helper()
		other := b.Clone(browserAt...)
		other.SetCookies(wiki, other.Cookies(crm)...)
		if page := other.Open(ticket); page.Title() != "Log in" {
			t.Errorf("a ticket %s led to %s", how, page.Body)
		}
	}

	ticket := newTicket()
	fails("in another browser", nil, ticket)
	fails("that another browser has tried", []string{crm}, ticket)
	fails("on another host", []string{crm}, strings.Replace(newTicket(), crm, wiki, 1))

	ticket = newTicket()
	r.wait(30 * time.Second)
	fails("after its life", []string{crm}, ticket)

	ticket = newTicket()
	u, err := url.Parse(ticket)
	r.must(err)
	other := r.browser()
	other.SetCookies(loginSite, &http.Cookie{Name: "__Host-gatehouse_login", Value: u.Query().Get("ticket")})
	other.Open(wiki).Expect(200, "Log in")
	r.wait(30*time.Second - time.Millisecond)
	opened := together(10, func(int) bool { return strings.Contains(b.Clone(crm).Open(ticket).Body, "user=alice;") })
	if opened != 1 {
		t.Errorf("one ticket opened %d browsers", opened)
	}
}

func TestBookmarkedLoginPageStillLeadsToItsApplication(t *testing.T) {
	r := newRig(t, withLoginSite)
	bookmark := r.browser().Open(wiki + "/report").URL.String()
	if page := r.browser().Open(bookmark).LogIn("alice", rightPassword).Expect(200, "user=alice;"); page.URL.String() != wiki+"/report" {
		t.Errorf("landed on %s", page.URL)
	}
	r.browser().Open(wiki+"/.gatehouse/login").LogIn("alice", rightPassword).Expect(200, "user=alice;")
}

func TestApplicationsOriginTakesNoPassword(t *testing.T) {
	r := newRig(t, withLoginSite)
	if page := r.try("alice", rightPassword); page.URL.Host != "login.example.com" || r.users.triedPasswords() != 0 {
		t.Errorf("the password was tried, at %s", page.URL)
	}
	r.browser().Fetch(wiki + "/oauth2/jwks").Expect(401)
}

func TestUnconfiguredHostIsGivenNoTicket(t *testing.T) {
	r := newRig(t, withLoginSite)
	b := r.loggedIn("alice")
	b.Open("https://evil.example/").Expect(500, "origins https://evil.example")
	page := b.Open(loginSite + "/.gatehouse/login?next=https://evil.example/&bind=" + strings.Repeat("A", 43))
	if page.URL.String() != loginSite+"/.gatehouse/account" || r.count("one_time") != 0 {
		t.Errorf("the login led to %s", page.URL)
	}
}
