package engine

import (
	"fmt"
	"net/http"
	"net/url"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/gatehouse-auth/gatehouse/delegate"
	"github.com/gatehouse-auth/gatehouse/internal/testenv/visitor"
)

func TestLoginLandsOnTheURLThatWasAskedFor(t *testing.T) {
	for name, option := range map[string]func(*Config){"own pages": func(*Config) {}, "login site": withLoginSite} {
		t.Run(name, func(t *testing.T) {
			r := newRig(t, option)
			for _, uri := range []string{
				"/", "/a/b?x=1&y=%2F%26+z&x=2", "/a//b/%2e%2Fc;v=1?", `/search?user=CORP\alice`, "/caf%C3%A9?next=https://other.example/",
				"/long?" + strings.Repeat("%41", 2000),
			} {
				page := r.browser().Open(wiki+uri).LogIn("alice", rightPassword).Expect(200, "user=alice;")
				if page.URL.String() != wiki+uri {
					t.Errorf("landed on %s, want %s", page.URL, wiki+uri)
				}
			}
		})
	}
}

func TestLoginAndLogoutLeadOnlyToConfiguredHosts(t *testing.T) {
	r := newRig(t)
	b := r.loggedIn("alice")
	for _, next := range []string{
		"//evil.example", `/\evil.example`, "https://evil.example/", "https://wiki.example.org.evil.example/", "/\t/evil.example",
		"https://wiki.example.org@evil.example/", "https://wiki.example.org:444/", "http://wiki.example.org/", "javascript:alert(1)",
		"/.gatehouse/logout",
	} {
		query := "?next=" + url.QueryEscape(next)
		if page := b.Open(wiki + "/.gatehouse/login" + query); page.URL.String() != wiki+"/" {
			t.Errorf("a login with next=%q led to %s", next, page.URL)
		}
		page := r.browser().Open(wiki+"/.gatehouse/logout"+query).Follow("Log in again").LogIn("bob", rightPassword)
		if page.URL.String() != wiki+"/" {
			t.Errorf("a logout with next=%q led to %s", next, page.URL)
		}
	}
}

func TestRefusalsLookAlikeAndAreAuditedApart(t *testing.T) {
	r := newRig(t)
	const name = "carol"
	var first *visitor.Page
	refused := func(password, audited string) {
		t.Helper()
		page := r.try(name, password).Expect(401, `value="carol"`)
		if first == nil {
			first = page
		}
		if page.Body != first.Body || fmt.Sprint(page.Header) != fmt.Sprint(first.Header) {
			t.Errorf("the refusal for %q differs from that for an unknown user", audited)
		}
		recorded := "carol"
		if !slices.Contains([]string{"invalid_password", "account_disabled", "account_expired"}, audited) {
			recorded = r.auth.FirstFactor.Audit.NameTag(recorded) // she has no account, and nothing shows that she exists
		}
		r.expectAudit("login_refused " + recorded + " " + audited)
	}
	refused("guess", "unknown_user")
	refused("", "invalid_credentials the password is empty")
	r.users.add("3", name)
	refused("guess", "invalid_password")
	for _, reason := range []delegate.Reason{delegate.AccountDisabled, delegate.AccountExpired, delegate.AccountLocked} {
		r.users.edit("3", func(u *fakeUser) { u.refusal = reason })
		refused(rightPassword, string(reason))
	}
	refused(rightPassword, "account_locked throttled by Gatehouse")

	if want := slices.Repeat([]time.Duration{500 * time.Millisecond}, 7); !slices.Equal(r.slept, want) {
		t.Errorf("refusals were held back by %v, want %v", r.slept, want)
	}
}

func TestBackendFaultsLetNobodyInAndCountAgainstNobody(t *testing.T) {
	r := newRig(t)
	for name, fault := range map[string]func() error{
		"connection refused": func() error { return errDown },
		"panic: index":       func() error { panic("index") },
	} {
		r.users.do(func() { r.users.fault = fault })
		for range 5 {
			r.try("alice", rightPassword).Expect(503, "unavailable", `value="alice"`)
		}
		r.expectAudit("login_unavailable " + r.auth.FirstFactor.Audit.NameTag("alice") + " backend corp: " + name)
	}
	if r.hits.Load() != 0 {
		t.Error("a request reached the application")
	}
	r.users.setDown(false)
	r.loggedIn("alice")
}

func TestFailingStoreLetsNobodyIn(t *testing.T) {
	r := newRig(t)
	b := r.loggedIn("alice")
	r.restart()
	r.hits.Store(0)
	_, err := r.sql().ExecContext(t.Context(), "DROP TABLE session_cookies")
	r.must(err)

	b.Open(wiki).Expect(503, "Unavailable")
	b.Fetch(wiki).Expect(503)
	r.try("bob", rightPassword).Expect(503)
	if r.hits.Load() != 0 {
		t.Error("a request reached the application")
	}
}

func TestParallelLoginsKeepTheirIdentities(t *testing.T) {
	r := newRig(t)
	const n = 40
	for i := range n {
		r.users.add(fmt.Sprint("id", i), fmt.Sprint("user", i), fmt.Sprint("role", i))
	}
	right := together(n, func(i int) bool {
		return strings.Contains(r.try(fmt.Sprint("user", i), rightPassword).Body, fmt.Sprintf("user=user%d; groups=role%[1]d;", i))
	})
	if right != n {
		t.Errorf("%d of %d logins got their own identity", right, n)
	}
}

func TestSeveralTabsEachReachTheirOwnPage(t *testing.T) {
	r := newRig(t, withTOTP, withLoginSite)
	phone, _ := r.enrolled("alice")
	b := r.browser()
	one, two, three, four := b.Open(wiki+"/one"), b.Open(crm+"/two"), b.Open(wiki+"/three"), b.Open(wiki+"/four")
	r.wait(3 * time.Hour) // the pages were left open

	one, two = one.LogIn("alice", rightPassword), two.LogIn("alice", rightPassword)
	for want, page := range map[string]*visitor.Page{
		wiki + "/one":   one.Submit("code", phone.code()),
		crm + "/two":    two.Submit("code", phone.code()),
		wiki + "/three": three.LogIn("alice", rightPassword),
		wiki + "/four":  b.Open(four.URL.String()),
	} {
		if page.Expect(200, "user=alice;").URL.String() != want {
			t.Errorf("a tab landed on %s, want %s", page.URL, want)
		}
	}
}

func TestExpiredCodePageStartsAgainAndKeepsItsDestination(t *testing.T) {
	r := newRig(t, withTOTP)
	phone, _ := r.enrolled("alice")
	page := r.browser().Open(wiki+"/report").LogIn("alice", rightPassword)
	r.wait(15 * time.Minute)
	page = page.Submit("code", phone.code()).Expect(401, "had expired").LogIn("alice", rightPassword)
	r.wait(15*time.Minute - time.Millisecond)
	if page = page.Submit("code", phone.code()).Expect(200, "user=alice;"); page.URL.Path != "/report" {
		t.Errorf("landed on %s", page.URL)
	}
}

func TestLoginAsAnotherUserInheritsNothing(t *testing.T) {
	r := newRig(t, withTOTP, withLoginSite)
	stale := r.browser()
	form := stale.Open(wiki)
	_, page := r.enrol(stale.Open(crm).LogIn("alice", rightPassword))
	page.Expect(200, "user=alice;")
	copied := stale.Clone(crm)

	_, page = r.enrol(form.LogIn("bob", rightPassword))
	page.Expect(200, "user=bob; groups=staff;")
	copied.Fetch(crm).Expect(401)
	stale.Open(crm).Expect(200, "user=bob;")
}

func TestForcedPasswordChange(t *testing.T) {
	r := newRig(t, withTOTP)
	phone, earlier := r.enrolled("alice")
	r.users.edit("1", func(u *fakeUser) { u.mustChange = true })

	b := r.browser()
	page := b.Open(wiki).LogIn("alice", rightPassword).Expect(200, "Enter your code")
	r.expectAudit("login_refused alice password_change_required")
	page = page.Submit("code", phone.code()).Expect(200, "Change your password")
	b.Fetch(wiki).Expect(401)

	page = page.Submit("new_password", "a new password", "confirm_password", "another").Expect(422, "differ")
	page = page.Submit("new_password", "short", "confirm_password", "short").Expect(422, "Ten characters, please.")
	page = page.Submit("new_password", rightPassword, "confirm_password", rightPassword).Expect(422, "must differ")
	tried := r.users.triedPasswords()
	page.Submit("new_password", " a new password ", "confirm_password", " a new password ").Expect(200, "user=alice;")

	if r.users.triedPasswords() != tried+1 {
		t.Error("the new password was not tried afresh")
	}
	earlier.Fetch(wiki).Expect(401)
	r.try("alice", " a new password ").Expect(200, "Enter your code")
}

func TestForcedChangeAsksForAnExistingFactorEvenWhereNoneIsNeeded(t *testing.T) {
	r := newRig(t, withTOTP)
	r.enrolled("alice")
	r.reload(func(c *Config) { c.Policy.Everyone = false })
	r.users.edit("1", func(u *fakeUser) { u.mustChange = true })
	r.try("alice", rightPassword).Expect(200, "Enter your code")
}

func TestFirstEnrolmentComesAfterAForcedChange(t *testing.T) {
	r := newRig(t, withTOTP)
	r.users.edit("2", func(u *fakeUser) { u.mustChange = true })
	_, page := r.enrol(r.try("bob", rightPassword).Submit("new_password", "a new password", "confirm_password", "a new password"))
	page.Expect(200, "user=bob;")
}

func TestChangedPasswordOpensNothingIfTheBackendThenRefuses(t *testing.T) {
	r := newRig(t)
	r.users.edit("2", func(u *fakeUser) { u.mustChange = true })
	page := r.try("bob", rightPassword)
	r.users.edit("2", func(u *fakeUser) { u.refusal = delegate.AccountDisabled })
	page.Submit("new_password", "a new password", "confirm_password", "a new password").Expect(200, "Log in with the new one")
	r.expectAudit("login_refused bob account_disabled")
	if r.count("sessions") != 0 {
		t.Error("a session was opened")
	}
}

func TestMarkupStaysText(t *testing.T) {
	r := newRig(t, withLoginSite)
	const markup = `"><script>alert(1)</script>{env.HOME}`
	r.users.edit("1", func(u *fakeUser) { u.FullName, u.Roles = markup, []string{markup} })
	b := r.browser()
	for _, page := range []*visitor.Page{
		b.Open(loginSite+"/.gatehouse/login?next="+url.QueryEscape("/"+markup)).LogIn(markup, "guess").Expect(401, markup),
		b.Open(loginSite+"/.gatehouse/account").LogIn("alice", rightPassword).Expect(200, markup),
		b.Open(loginSite + "/oauth2/authorize?client_id=" + url.QueryEscape(markup)).Expect(400),
	} {
		policy := page.Header.Get("Content-Security-Policy")
		if strings.Contains(page.Body, "<script>") || strings.Contains(policy, "unsafe") ||
			!strings.Contains(policy, "default-src 'none'") || !strings.Contains(policy, "frame-ancestors 'none'") {
			t.Errorf("%s is open to injection or framing:\n%s\n%s", page.URL, policy, page.Body)
		}
	}
}

func TestFormsFromOtherOriginsAreRefused(t *testing.T) {
	r := newRig(t)
	b := r.loggedIn("alice")
	form := visitor.Form("username", "bob", "password", rightPassword)
	for _, path := range r.portal.Paths() {
		for _, headers := range [][]string{
			{"Sec-Fetch-Site", "cross-site"}, {"Sec-Fetch-Site", "same-site"}, {"Origin", crm}, {"Origin", "null"},
		} {
			if status := b.Send(http.MethodPost, wiki+path, form, headers...).Status; status != 403 && status != 405 {
				t.Errorf("POST %s with %q: status %d", path, headers, status)
			}
		}
		b.Open(wiki + path + "?cancel=1&" + form.Encode())
	}
	b.Fetch(wiki).Expect(200, "user=alice;")
}

func TestOversizedInputIsRefused(t *testing.T) {
	r := newRig(t)
	r.try("alice", strings.Repeat("x", 40_000)).Expect(413, "at most")
	r.try("alice", strings.Repeat("x", 1025)).Expect(401)
	r.try(strings.Repeat("x", 513), "guess").Expect(401)
	r.try("alice\n", "\x00").Expect(401)
	if tried := r.users.triedPasswords(); tried != 0 {
		t.Errorf("%d passwords reached the backend", tried)
	}
}

func TestSecretsReachNeitherLogNorStore(t *testing.T) {
	r := newRig(t, withTOTP, withLoginSite)
	r.users.edit("1", func(u *fakeUser) { u.mustChange = true })
	b := r.browser()
	page := b.Open(wiki).LogIn("alice", "wrong-marker").LogIn("alice", rightPassword)
	cookies := b.Cookies(loginSite)
	phone, _ := r.enrol(page.Submit("new_password", "new-password-marker", "confirm_password", "new-password-marker"))

	secrets := append([]string{"wrong-marker", rightPassword, "new-password-marker", phone.key, r.config.SecretKey}, phone.recovery...)
	for _, cookie := range slices.Concat(cookies, b.Cookies(loginSite), b.Cookies(wiki)) {
		secrets = append(secrets, cookie.Value)
	}
	written := r.logged() + r.storedBytes()
	if !strings.Contains(written, "factor_enrolled") {
		t.Fatal("nothing was written")
	}
	for _, secret := range secrets {
		if strings.Contains(written, secret) {
			t.Errorf("%q was written in clear", secret)
		}
	}
}
