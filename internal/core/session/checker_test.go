package session_test

import (
	"errors"
	"testing"
	"time"

	"github.com/gatehouse-auth/gatehouse/delegate"
	"github.com/gatehouse-auth/gatehouse/internal/testenv/authtest"
)

func TestARecheckBringsNewRoles(t *testing.T) {
	l := logIn(t)
	l.Backend.Roles = []string{"finance"}
	l.Wait(authtest.Interval)
	if user := l.expect(l.cookie, authtest.Origin, open).Principal; user.HasRole("staff") || !user.HasRole("finance") {
		t.Errorf("the roles are %v", user.Properties().Roles)
	}
}

func TestARefusalEndsTheSessionForGood(t *testing.T) {
	l := logIn(t)
	l.Backend.Err = &delegate.Refusal{Reason: delegate.AccountDisabled}
	l.Wait(authtest.Interval)
	l.must(l.Sessions.Checker.CheckDue(t.Context())) // with no request

	l.Backend.Err = nil
	l.expect(l.cookie, authtest.Origin, none)
}

func TestAnOutageIsNoRefusal(t *testing.T) {
	l := logIn(t)
	l.Backend.Err = errors.New("connection refused")
	l.Wait(authtest.Interval + authtest.Grace - time.Second)
	l.expect(l.cookie, authtest.Origin, open)
	l.Wait(time.Second)
	l.expect(l.cookie, authtest.Origin, unchecked)
	if n := l.Backend.LookUps.Load(); n != 1 {
		t.Errorf("a backend that had just failed was asked %d times", n)
	}

	l.Backend.Err = nil
	l.Wait(time.Minute)
	l.expect(l.cookie, authtest.Origin, open)
}

func TestOneLookUpServesAllSessionsOfAnAccount(t *testing.T) {
	l := logIn(t)
	detached, err := l.Sessions.Fork(t.Context(), l.session, l.Now().Add(time.Hour))
	l.must(err)
	l.Wait(authtest.Interval)
	l.must(l.Sessions.Checker.CheckDue(t.Context()))

	l.expect(l.cookie, authtest.Origin, open)
	_, err = l.Sessions.ByID(t.Context(), detached.ID)
	l.must(err)
	if n := l.Backend.LookUps.Load(); n != 1 {
		t.Errorf("the backend was asked %d times", n)
	}
}
