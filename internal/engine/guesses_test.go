package engine

import (
	"context"
	"fmt"
	"net/http"
	"sync/atomic"
	"testing"
	"time"

	"github.com/gatehouse-auth/gatehouse/delegate"
	"github.com/gatehouse-auth/gatehouse/internal/testenv/visitor"
)

// answering is a backend that is only a function.
type answering func(context.Context, delegate.Attempt) (delegate.Properties, error)

func (a answering) Authenticate(ctx context.Context, attempt delegate.Attempt) (delegate.Properties, error) {
	return a(ctx, attempt)
}

// oddAnswers are the ways to meet a wrong password with something other than "wrong".
// Each knows carol, and counts the passwords that it sees.
func oddAnswers(seen *atomic.Int32) map[string]func(*Config) {
	check := func(wrong error) answering {
		return func(_ context.Context, attempt delegate.Attempt) (delegate.Properties, error) {
			if seen.Add(1); attempt.Password != rightPassword {
				return delegate.Properties{}, wrong
			}
			return delegate.Properties{}, nil
		}
	}
	return map[string]func(*Config){
		"a hook passes":          withHooks(delegate.Hooks{Authenticate: check(delegate.ErrPass)}),
		"a hook hands over":      withHooks(delegate.Hooks{Authenticate: check(delegate.Use("corp"))}),
		"a backend knows nobody": func(c *Config) { c.Sources[0].Backend = check(&delegate.Refusal{Reason: delegate.UnknownUser}) },
		"a hook before the backend refuses": withHooks(delegate.Hooks{BeforeBackend: func(ctx context.Context, attempt delegate.Attempt) (string, string, error) {
			_, err := check(&delegate.Refusal{Reason: delegate.AccessDenied})(ctx, attempt)
			return "bob", "", err
		}}),
		"a backend fails": func(c *Config) { c.Sources[0].Backend = check(errDown) },
	}
}

func TestGuessesAreLimitedWhateverAHookOrBackendAnswers(t *testing.T) {
	ways := map[string]func(r *rig, name, password string) *visitor.Page{
		"the form": (*rig).tryAtLoginSite, "the password grant": func(r *rig, name, password string) *visitor.Page { return r.passwordGrant(name, password) },
		"Basic": func(r *rig, name, password string) *visitor.Page { return r.call(wiki, basic(name, password)) },
	}
	for answer := range oddAnswers(nil) {
		for way, try := range ways {
			t.Run(answer+", at "+way, func(t *testing.T) {
				var seen atomic.Int32
				r := everyWayRig(t, oddAnswers(&seen)[answer])
				for i := range 12 {
					try(r, []string{"carol", " CAROL"}[i%2], fmt.Sprint("guess", i))
				}
				limit := int32(4)
				if answer == "a backend fails" {
					limit = 10
				}
				if got := try(r, "carol", rightPassword).Status; got == 200 || seen.Load() != limit {
					t.Errorf("got status %d, and %d passwords were seen, want %d", got, seen.Load(), limit)
				}
				r.wait(15 * time.Minute)
				try(r, "carol", rightPassword).Expect(200)
			})
		}
	}
}

func TestAnAddressIsLimitedWhateverAHookOrBackendAnswers(t *testing.T) {
	for answer := range oddAnswers(nil) {
		t.Run(answer, func(t *testing.T) {
			var seen atomic.Int32
			r := newRig(t, oddAnswers(&seen)[answer], func(c *Config) { c.AddressFailures = 6 })
			for i := range 8 {
				r.try(fmt.Sprint("user", i), "guess")
			}
			if got := r.try("carol", rightPassword).Status; got == 200 || seen.Load() != 6 {
				t.Errorf("got status %d, and %d passwords were seen, want 6", got, seen.Load())
			}
		})
	}
}

func TestAHooksUserCanBeUnlockedAndKeepsTheirKnownBrowser(t *testing.T) {
	r := newRig(t, oddAnswers(new(atomic.Int32))["a hook passes"])
	owner := r.loggedIn("carol")
	for range 4 {
		r.try("carol", "guess")
	}
	if locks := r.profile("carol").Locks; len(locks) != 1 {
		t.Errorf("the locks are %+v", locks)
	}
	r.must(r.Admin.Unlock(t.Context(), "test", "carol"))
	r.loggedIn("carol")
	for range 4 {
		r.try("carol", "guess")
	}
	owner.Post(wiki + "/.gatehouse/logout")
	owner.Open(wiki).LogIn("carol", rightPassword).Expect(200, "user=carol;")
}

func TestAFormerHoldersKnownBrowserCannotLockTheOwnerOut(t *testing.T) {
	for name, firstRelease := range map[string]bool{"today's cookie": false, "the first release's": true} {
		t.Run(name, func(t *testing.T) {
			r := newRig(t)
			logIn := func(b *visitor.Browser, password string) *visitor.Page {
				return b.Post(wiki+"/.gatehouse/login", "username", "alice", "password", password)
			}
			guess := func(b *visitor.Browser) {
				for range 5 {
					logIn(b, "guess").Expect(401)
				}
			}
			former := r.loggedIn("alice")
			if firstRelease {
				r.execute(`UPDATE accounts SET browser_generation = 0`)
				former = r.browser()
				former.SetCookies(wiki, &http.Cookie{Name: "__Host-gatehouse_browser", Value: r.auth.Logins.Key.For("known browser", "corp", "1").Tag(), Path: "/", Secure: true})
			}
			guess(r.browser())
			logIn(former.Clone(wiki), rightPassword).Expect(200, "user=alice;")

			r.users.edit("1", func(u *fakeUser) { u.password, u.PasswordChanged = "reset by the help desk", r.now() })
			// No login or background check has brought the news yet.
			r.wait(5 * time.Minute)
			guess(r.browser())
			logIn(former.Clone(wiki), "reset by the help desk").Expect(401)
			r.wait(15 * time.Minute)

			owner := r.browser()
			logIn(owner, "reset by the help desk").Expect(200, "user=alice;")
			guess(former)
			logIn(former, "reset by the help desk").Expect(401)
			logIn(owner, "reset by the help desk").Expect(200, "user=alice;")
		})
	}
}

func TestNamingAColleaguesNumberDoesNotSpendTheirTexts(t *testing.T) {
	r, n := textRig(t)
	r.reload(func(c *Config) { c.Texts.SelfRegister, c.Texts.PerNumber = true, 2 })
	r.users.add("3", "carol")
	for _, number := range []string{aliceNumber, otherNumber} {
		page := r.try("bob", rightPassword).Submit("phone", number)
		for range 3 {
			r.wait(time.Minute)
			page = page.Submit("resend", "1")
		}
		page.Expect(200, "Too many codes")
	}
	for range 2 { // before the number is pinned, and after
		r.try("alice", rightPassword).Expect(200, "We texted").Submit("code", n.code()).Expect(200, "user=alice;")
	}
	r.try("carol", rightPassword).Submit("phone", otherNumber).Expect(200, "We texted").Submit("code", n.code()).Expect(200, "recovery codes")
}
