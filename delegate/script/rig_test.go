package script_test

import (
	"context"
	"errors"
	"log/slog"
	"os"
	"path/filepath"
	"strings"
	"testing"

	"github.com/gatehouse-auth/gatehouse/delegate"
	"github.com/gatehouse-auth/gatehouse/delegate/script"
	"github.com/gatehouse-auth/gatehouse/internal/core/session"
	"github.com/gatehouse-auth/gatehouse/internal/store"
)

const password = "MARKED-password"

func must[T any](value T, err error) func(*testing.T) T {
	return func(t *testing.T) T {
		t.Helper()
		if err != nil {
			t.Fatal(err)
		}
		return value
	}
}

func save(t *testing.T, source string) string {
	t.Helper()
	path := filepath.Join(t.TempDir(), "test.star")
	if err := os.WriteFile(path, []byte(source), 0o600); err != nil {
		t.Fatal(err)
	}
	return path
}

// def returns a function whose body begins on line 2.
func def(signature, body string) string {
	return "def " + signature + ":\n    " + strings.ReplaceAll(body, "\n", "\n    ") + "\n"
}

func newStore(t *testing.T) script.Store {
	s := must(store.Open(t.Context(), filepath.Join(t.TempDir(), "store.db"), session.NewCache()))(t)
	t.Cleanup(func() { _ = s.Close() })
	return s.KV()
}

var quiet = script.Options{Logger: slog.New(slog.DiscardHandler)}

// table is a backend in which everyone has the same password.
type table struct{ role string }

func (b table) Authenticate(ctx context.Context, attempt delegate.Attempt) (delegate.Properties, error) {
	if attempt.Password != password {
		return delegate.Properties{}, delegate.Refuse(delegate.InvalidPassword, "wrong")
	}
	return b.LookUp(ctx, "id-"+delegate.NormalizeName(attempt.Username))
}

func (b table) LookUp(_ context.Context, id string) (delegate.Properties, error) {
	return delegate.Properties{ID: id, Username: strings.TrimPrefix(id, "id-"), Email: "a@example.com", Roles: []string{b.role}}, nil
}

func (b table) Roles(context.Context, delegate.Properties) ([]string, error) {
	return []string{b.role}, nil
}

type broken struct{}

func (broken) Authenticate(context.Context, delegate.Attempt) (delegate.Properties, error) {
	return delegate.Properties{}, errors.New("it is down")
}

func tables() []delegate.Source {
	return []delegate.Source{{Name: "ldap", Backend: table{"staff"}}, {Name: "local", Backend: table{"admins"}}, {Name: "broken", Backend: broken{}}}
}

func withBackend(t *testing.T, source string) *delegate.Pipeline {
	t.Helper()
	backend := must(script.LoadBackend(save(t, source), quiet))(t)
	return &delegate.Pipeline{Sources: append([]delegate.Source{{Name: "script", Backend: backend}}, tables()...)}
}

func withHooks(t *testing.T, path string, options script.Options) *delegate.Pipeline {
	t.Helper()
	hooks := must(script.LoadHooks(path, options))(t).Hooks()
	hooks.Name = "hooks"
	return &delegate.Pipeline{Sources: tables(), Hooks: []delegate.Hooks{hooks}}
}

func logIn(t *testing.T, p *delegate.Pipeline, name, password string) (delegate.Result, error) {
	return p.Authenticate(t.Context(), delegate.Attempt{Service: delegate.Browser, Username: name, Password: password}, nil)
}

// wantUnchecked wants an error that no caller could take for a verdict.
func wantUnchecked(t *testing.T, err error, text string) {
	t.Helper()
	if err == nil || delegate.ReasonOf(err) != "" || errors.Is(err, delegate.ErrPass) || errors.Is(err, delegate.ErrUnsupported) ||
		!strings.Contains(err.Error(), text) || !strings.Contains(err.Error(), "test.star:") || strings.Contains(err.Error(), "MARKED") {
		t.Errorf("got the error %v; want \"could not check\" with a line, %q and no secret", err, text)
	}
}
