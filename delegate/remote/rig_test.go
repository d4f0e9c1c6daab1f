package remote

import (
	"context"
	"errors"
	"io"
	"net/http"
	"net/http/httptest"
	"strings"
	"sync"
	"testing"
	"time"

	"github.com/gatehouse-auth/gatehouse/delegate"
	"github.com/gatehouse-auth/gatehouse/delegate/delegatetest"
)

var (
	testKey  = Key{"main", "0123456789abcdef0123456789abcdef"}
	otherKey = Key{"main", "fedcba9876543210fedcba9876543210"}
	alice    = delegate.Attempt{Service: delegate.Browser, Username: "alice", Password: `marker-"pass"word`}
)

// table is a backend with every ability.
type table struct{ users sync.Map }

func newTable(users ...delegatetest.User) *table {
	t := new(table)
	for _, user := range users {
		t.users.Store(user.Username, user)
	}
	return t
}

func (t *table) get(name string) (delegatetest.User, error) {
	if user, ok := t.users.Load(name); ok {
		return user.(delegatetest.User), nil
	}
	return delegatetest.User{}, delegate.Refuse(delegate.UnknownUser, "not in the table")
}

func (t *table) Authenticate(ctx context.Context, a delegate.Attempt) (delegate.Properties, error) {
	if user, err := t.get(a.Username); err == nil && user.Password != a.Password {
		return delegate.Properties{}, &delegate.Refusal{Reason: delegate.InvalidPassword}
	}
	return t.LookUp(ctx, a.Username)
}

func (t *table) LookUp(_ context.Context, id string) (delegate.Properties, error) {
	user, err := t.get(id)
	return delegate.Properties{ID: user.Username, Username: user.Username, Roles: user.Roles}, err
}

func (t *table) Roles(_ context.Context, p delegate.Properties) ([]string, error) {
	user, err := t.get(p.Username)
	return user.Roles, err
}

func (t *table) ChangePassword(ctx context.Context, id string, a delegate.Attempt, password string) error {
	user, err := t.Authenticate(ctx, a)
	if err == nil {
		t.users.Store(id, delegatetest.User{Username: id, Password: password, Roles: user.Roles})
	}
	return err
}

type nonces struct {
	spent sync.Map
	err   error
}

func (n *nonces) Spend(_ context.Context, key, nonce string, _ time.Time) (bool, error) {
	_, seen := n.spent.LoadOrStore([2]string{key, nonce}, true)
	return !seen, n.err
}

func handlerFor(backend delegate.Backend) *Handler {
	return &Handler{Nonces: new(nonces), Caller: func(name string) (string, delegate.Backend, bool) {
		return testKey.Secret, backend, name == testKey.Name
	}}
}

func connect(t *testing.T, handler http.Handler, changes ...func(*Config)) *Backend {
	t.Helper()
	server := httptest.NewServer(handler)
	t.Cleanup(server.Close)
	config := Config{Key: testKey, Timeout: time.Minute}
	for _, change := range changes {
		change(&config)
	}
	b, err := NewHTTP(HTTP{URL: server.URL + "/?token=marker-query"}, config)
	if err != nil {
		t.Fatal(err)
	}
	return b
}

// replying answers each request with what its function makes of it.
func replying(status int, reply func(request signed) signed) http.HandlerFunc {
	return func(w http.ResponseWriter, r *http.Request) {
		body, _ := io.ReadAll(r.Body)
		sent := reply(signed{body, r.Header.Get(proofHeader)})
		w.Header().Set(proofHeader, sent.proof)
		w.WriteHeader(status)
		_, _ = w.Write(sent.body)
	}
}

func saying(body string) func(signed) signed {
	return func(request signed) signed { return testKey.signReply(request, []byte(body)) }
}

// wantError expects exactly one of the package's errors, and no verdict or secret.
func wantError(t *testing.T, err, want error, phrase string) {
	t.Helper()
	for _, kind := range []error{ErrNoKey, ErrBadProof, ErrFailed, delegate.ErrUnsupported} {
		if errors.Is(err, kind) != errors.Is(want, kind) {
			t.Fatalf("got %v, want %v", err, want)
		}
	}
	if _, deferred := errors.AsType[*delegate.Deferral](err); deferred || delegate.ReasonOf(err) != "" {
		t.Errorf("%v is a verdict", err)
	}
	if text := err.Error(); !strings.Contains(text, phrase) || strings.Contains(text, "marker") || strings.Contains(text, testKey.Secret) {
		t.Errorf("the error must say %q and hold no secret: %v", phrase, err)
	}
}
