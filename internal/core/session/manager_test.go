package session_test

import (
	"context"
	"errors"
	"testing"
	"time"

	"github.com/gatehouse-auth/gatehouse/delegate"
	"github.com/gatehouse-auth/gatehouse/internal/auth"
	"github.com/gatehouse-auth/gatehouse/internal/base/secret"
	"github.com/gatehouse-auth/gatehouse/internal/core/mfa"
	"github.com/gatehouse-auth/gatehouse/internal/core/revocation"
	"github.com/gatehouse-auth/gatehouse/internal/core/session"
	"github.com/gatehouse-auth/gatehouse/internal/core/site"
	"github.com/gatehouse-auth/gatehouse/internal/testenv/authtest"
)

const elsewhere site.Origin = "https://crm.example.net"

// loggedIn is a world in which the user has one session.
type loggedIn struct {
	*authtest.World
	t       *testing.T
	session *session.Session
	cookie  string
}

func logIn(t *testing.T) loggedIn {
	t.Parallel()
	w := authtest.New(t, auth.Policy{})
	status, err := w.Logins.SubmitPassword(t.Context(), authtest.Request(), delegate.Credentials{Username: authtest.Username, Password: authtest.Password})
	if err != nil || status.Session == nil {
		t.Fatalf("got %+v, %v", status, err)
	}
	return loggedIn{w, t, status.Session, status.Set.Session}
}

func (l loggedIn) must(err error) {
	l.t.Helper()
	if err != nil {
		l.t.Fatal(err)
	}
}

// The three answers for a cookie.
const (
	open      = "open"
	none      = "no session"
	unchecked = "could not check"
)

func (l loggedIn) expect(cookie string, origin site.Origin, want string) *session.Session {
	l.t.Helper()
	found, err := l.Sessions.Find(l.t.Context(), cookie, origin)
	got := unchecked
	if err == nil {
		got = open
	} else if errors.Is(err, session.ErrNone) {
		got = none
	}
	if got != want {
		l.t.Fatalf("got %s (%v), want %s", got, err, want)
	}
	return found
}

func TestACookieOpensOnlyItsOwnOrigin(t *testing.T) {
	l := logIn(t)
	l.expect(l.cookie, authtest.Origin, open)
	l.expect(l.cookie, elsewhere, none)
	l.expect(l.cookie, "", none)
	l.expect(secret.NewToken(), authtest.Origin, none)

	_, err := l.Sessions.ByID(t.Context(), l.session.ID)
	l.must(err)
	l.expect(l.session.ID, authtest.Origin, none)
}

func TestALogoutEndsTheCachedCookiesOfEveryOrigin(t *testing.T) {
	l := logIn(t)
	other, err := l.Sessions.AddCookie(t.Context(), l.session.ID, elsewhere, l.session.Proof, "")
	l.must(err)
	l.expect(other, elsewhere, open)

	if _, err := l.Sessions.End(t.Context(), l.cookie, elsewhere); !errors.Is(err, session.ErrNone) {
		t.Fatalf("a cookie of another origin logged out: %v", err)
	}
	_, err = l.Sessions.End(t.Context(), l.cookie, authtest.Origin)
	l.must(err)
	l.expect(l.cookie, authtest.Origin, none)
	l.expect(other, elsewhere, none)
}

func TestACookieGainsNothingFromALaterProof(t *testing.T) {
	l := logIn(t)
	stronger, err := l.Sessions.AddCookie(t.Context(), l.session.ID, authtest.Origin, l.session.Proof.With(mfa.TOTP, l.Now()), "")
	l.must(err)
	need := session.Need{SecondFactor: true}
	if !l.expect(stronger, authtest.Origin, open).Proof.Meets(need) || l.expect(l.cookie, authtest.Origin, open).Proof.Meets(need) {
		t.Error("each cookie should have the proof that it was issued with")
	}
}

func TestASessionEndsWhenIdle(t *testing.T) {
	l := logIn(t)
	l.Wait(authtest.Idle - time.Second)
	l.expect(l.cookie, authtest.Origin, open)
	l.Wait(authtest.Idle - time.Second)
	_, err := l.Sessions.ByID(t.Context(), l.session.ID) // as a token does, which is no activity
	l.must(err)
	l.Wait(time.Second)
	l.expect(l.cookie, authtest.Origin, none)
}

func TestASessionInUseEndsWithItsLifetime(t *testing.T) {
	l := logIn(t)
	const pause = authtest.Idle / 2
	for range authtest.Lifetime / pause {
		l.expect(l.cookie, authtest.Origin, open)
		l.Wait(pause)
	}
	l.expect(l.cookie, authtest.Origin, none)
}

func TestADetachedSessionOutlivesALogoutAndNoRevocation(t *testing.T) {
	l := logIn(t)
	detached, err := l.Sessions.Fork(t.Context(), l.session, l.Now().Add(48*time.Hour))
	l.must(err)
	l.must(l.Sessions.EndByID(t.Context(), l.session.ID))
	if _, err := l.Sessions.Fork(t.Context(), l.session, l.Now().Add(time.Hour)); !errors.Is(err, session.ErrNone) {
		t.Errorf("a session that has ended was forked: %v", err)
	}

	l.Wait(authtest.Lifetime + time.Hour)
	_, err = l.Sessions.ByID(t.Context(), detached.ID)
	l.must(err)
	l.must(l.Store.Revoke(t.Context(), detached.Principal.Subject(), revocation.EndSessions, "", l.Now()))
	if _, err := l.Sessions.ByID(t.Context(), detached.ID); !errors.Is(err, session.ErrNone) {
		t.Errorf("after a revocation: %v", err)
	}
}

type brokenStore struct{ session.Store }

func (brokenStore) SessionByCookie(context.Context, secret.Digest) (session.Session, site.Origin, error) {
	return session.Session{}, "", errors.New("the disk has gone")
}

func TestACachedSessionNeedsNeitherStoreNorBackend(t *testing.T) {
	l := logIn(t)
	l.expect(l.cookie, authtest.Origin, open)
	l.Sessions.Store = brokenStore{}
	l.Wait(authtest.Interval - time.Second)
	l.expect(l.cookie, authtest.Origin, open)
	l.expect(secret.NewToken(), authtest.Origin, unchecked)
	if n := l.Backend.LookUps.Load(); n != 0 {
		t.Errorf("the backend was asked %d times", n)
	}
}
