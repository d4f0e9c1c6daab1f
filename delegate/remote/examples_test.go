package remote

import (
	"errors"
	"os"
	"testing"
	"time"

	"github.com/gatehouse-auth/gatehouse/delegate"
	"github.com/gatehouse-auth/gatehouse/delegate/delegatetest"
	"github.com/gatehouse-auth/gatehouse/internal/testenv"
)

const repository = "../.."

func checked(t *testing.T) func(*Backend, error) *Backend {
	return func(b *Backend, err error) *Backend {
		t.Helper()
		if err != nil {
			t.Fatal(err)
		}
		return b
	}
}

func removing(path string) func(*testing.T) {
	return func(t *testing.T) {
		if err := os.Remove(path); err != nil {
			t.Fatal(err)
		}
	}
}

func TestThePythonExampleKeepsTheContract(t *testing.T) {
	t.Parallel()
	example := testenv.StartPythonBackend(t, repository, testKey.Secret)
	open := func(config Config) *Backend { return checked(t)(NewHTTP(HTTP{URL: example.URL}, config)) }

	_, err := open(Config{Key: otherKey}).Authenticate(t.Context(), alice)
	wantError(t, err, ErrBadProof, "401")
	_, err = open(Config{Key: testKey, Now: func() time.Time { return time.Now().Add(-time.Hour) }}).Authenticate(t.Context(), alice)
	wantError(t, err, ErrFailed, "stale")

	b := open(Config{Key: testKey, Timeout: time.Minute})
	example.AddUser(t, alice.Username, alice.Password)
	user, _ := b.Authenticate(t.Context(), alice)
	if _, ok := errors.AsType[*delegate.PolicyError](b.ChangePassword(t.Context(), user.ID, alice, "short")); !ok {
		t.Error("a short password got no policy error")
	}
	delegatetest.Run(t, func(t *testing.T, users []delegatetest.User) delegatetest.Fixture {
		for _, user := range users {
			example.AddUser(t, user.Username, user.Password, user.Roles...)
		}
		return delegatetest.Fixture{Backend: b, LooksUp: true, ChangesPasswords: true, SuppliesRoles: true, Break: removing(example.UsersFile)}
	})
}

func TestTheShellExampleKeepsTheContract(t *testing.T) {
	t.Parallel()
	example := testenv.NewShellBackend(t, repository, testKey.Secret)
	open := func(key Key) *Backend {
		command := Command{Path: example.Program, Args: []string{example.KeyFile, example.UsersFile}}
		return checked(t)(NewCommand(command, Config{Key: key, Timeout: time.Minute}))
	}
	_, err := open(otherKey).Authenticate(t.Context(), alice)
	wantError(t, err, ErrFailed, "the request's proof is bad")

	delegatetest.Run(t, func(t *testing.T, users []delegatetest.User) delegatetest.Fixture {
		for _, user := range users {
			example.AddUser(t, user.Username, user.Password, user.Roles...)
		}
		return delegatetest.Fixture{Backend: open(testKey), LooksUp: true, Break: removing(example.UsersFile)}
	})
}
