// Package authtest wires sessions and logins to a real store, a backend in memory and a
// clock that the test moves. It is for tests that need no pages.
package authtest

import (
	"cmp"
	"context"
	"log/slog"
	"net/http"
	"net/http/httptest"
	"net/netip"
	"strings"
	"sync/atomic"
	"testing"
	"time"

	"github.com/gatehouse-auth/gatehouse/delegate"
	"github.com/gatehouse-auth/gatehouse/internal/auth"
	"github.com/gatehouse-auth/gatehouse/internal/auth/firstfactor"
	"github.com/gatehouse-auth/gatehouse/internal/auth/login"
	"github.com/gatehouse-auth/gatehouse/internal/base/secret"
	"github.com/gatehouse-auth/gatehouse/internal/core/account"
	"github.com/gatehouse-auth/gatehouse/internal/core/audit"
	"github.com/gatehouse-auth/gatehouse/internal/core/mfa"
	"github.com/gatehouse-auth/gatehouse/internal/core/session"
	"github.com/gatehouse-auth/gatehouse/internal/core/site"
	"github.com/gatehouse-auth/gatehouse/internal/core/throttle"
	"github.com/gatehouse-auth/gatehouse/internal/store"
	"github.com/gatehouse-auth/gatehouse/internal/testenv"
)

// The one user, and the limits that the tests can count on.
const (
	Username = "alice"
	Password = "correct horse"

	Origin site.Origin = "https://wiki.example.org"

	Idle           = time.Hour
	Lifetime       = 24 * time.Hour
	Interval       = 5 * time.Minute
	Grace          = 30 * time.Minute
	WrongPasswords = 4
)

// World is one configuration. It is not for concurrent changes.
type World struct {
	auth.Services
	Sessions *session.Manager
	Store    *store.Store
	Backend  *Backend

	now time.Time
}

// New returns a world with a policy, which offers TOTP unless it names its methods.
func New(t *testing.T, policy auth.Policy) *World {
	t.Helper()
	w := &World{now: time.Date(2027, 3, 1, 9, 0, 0, 0, time.UTC), Backend: &Backend{password: Password, Roles: []string{"staff"}}}
	cache := session.NewCache()
	var err error
	w.Store, err = store.Open(t.Context(), testenv.NewStore(t), cache)
	if err != nil {
		t.Fatal(err)
	}
	t.Cleanup(func() {
		if err := w.Store.Close(); err != nil {
			t.Error(err)
		}
	})
	key, err := w.Store.DataKey(t.Context(), secret.OperatorKeys{Current: strings.Repeat("k", 32)})
	if err != nil {
		t.Fatal(err)
	}

	logger := slog.New(slog.DiscardHandler)
	log := &audit.Log{Store: w.Store, Logger: logger, Now: w.Now}
	pipeline := &delegate.Pipeline{Sources: []delegate.Source{{Name: "corp", Backend: w.Backend}}}
	accounts := account.Register{Store: w.Store, Directory: pipeline, Audit: log}
	w.Sessions = &session.Manager{
		Store: w.Store, Cache: cache, Now: w.Now, Limits: session.Limits{Idle: Idle, Lifetime: Lifetime},
		Checker: &session.Checker{
			Store: w.Store, Accounts: accounts, Audit: log, Logger: logger, Now: w.Now, Interval: Interval, Grace: Grace, Lifetime: Lifetime,
		},
	}
	policy.Methods = cmp.Or(policy.Methods, mfa.MethodsOf(mfa.TOTP))
	w.Services = auth.New(auth.Config{
		Policy: policy, Name: "Test", Pipeline: pipeline, Accounts: accounts, Sessions: w.Sessions,
		IsAdministrator: func(delegate.Principal) bool { return false }, Demanded: func() []mfa.Methods { return nil },
		Throttle: &throttle.Throttle{
			Store: w.Store, InFlight: new(throttle.InFlight), Key: key, Now: w.Now, AccountLimit: WrongPasswords, Wait: 15 * time.Minute, AddressLimit: 100,
		},
		Store: w.Store, Audit: log, Key: key, Now: w.Now, Sleep: func(time.Duration) {},
	})
	return w
}

// Now returns the world's time.
func (w *World) Now() time.Time { return w.now }

// Wait moves the clock.
func (w *World) Wait(d time.Duration) { w.now = w.now.Add(d) }

// Request returns the first request of a new browser.
func Request() login.Request {
	return login.Request{Origin: Origin, Request: firstfactor.Request{
		HTTP: httptest.NewRequestWithContext(context.Background(), http.MethodPost, string(Origin), nil), Application: string(Origin),
		Address: netip.MustParseAddr("192.0.2.1"),
	}}
}

// Backend has one user.
type Backend struct {
	Roles []string

	// Err, if set, is the answer about the user. Expired asks for a new password.
	Err     error
	Expired bool

	// LookUps counts the re-checks.
	LookUps atomic.Int32

	password string
}

func (b *Backend) user() delegate.Properties {
	return delegate.Properties{ID: "1", Username: Username, Roles: b.Roles}
}

// Authenticate implements [delegate.Backend].
func (b *Backend) Authenticate(_ context.Context, attempt delegate.Attempt) (delegate.Properties, error) {
	switch {
	case b.Err != nil:
		return delegate.Properties{}, b.Err
	case attempt.Username != Username:
		return delegate.Properties{}, &delegate.Refusal{Reason: delegate.UnknownUser}
	case attempt.Password != b.password:
		return delegate.Properties{}, &delegate.Refusal{Reason: delegate.InvalidPassword}
	case b.Expired:
		return b.user(), &delegate.Refusal{Reason: delegate.PasswordChangeRequired}
	}
	return b.user(), nil
}

// LookUp implements [delegate.Looker].
func (b *Backend) LookUp(context.Context, string) (delegate.Properties, error) {
	b.LookUps.Add(1)
	return b.user(), b.Err
}

// ChangePassword implements [delegate.PasswordChanger].
func (b *Backend) ChangePassword(_ context.Context, _ string, attempt delegate.Attempt, newPassword string) error {
	if attempt.Password != b.password {
		return &delegate.Refusal{Reason: delegate.InvalidPassword}
	}
	b.password, b.Expired = newPassword, false
	return nil
}
