package remote

import (
	"bytes"
	"context"
	"errors"
	"net/http"
	"net/http/httptest"
	"net/netip"
	"reflect"
	"strings"
	"testing"
	"time"

	"github.com/gatehouse-auth/gatehouse/delegate"
)

// fixed gives one answer to everything, and records what it was asked.
type fixed struct {
	user delegate.Properties
	err  error

	attempts []delegate.Attempt
	domain   string
}

func (f *fixed) Authenticate(_ context.Context, a delegate.Attempt) (delegate.Properties, error) {
	f.attempts = append(f.attempts, a)
	return f.user, f.err
}

func (f *fixed) ChangePassword(_ context.Context, _ string, a delegate.Attempt, _ string) error {
	f.domain = a.Domain
	return f.err
}

func TestTheAttemptAndThePropertiesTravelWhole(t *testing.T) {
	want := delegate.Properties{
		ID: "7", Username: "alice", FullName: "Zoë <&>", Email: "a@example.test", Comment: "c", Roles: []string{"r"}, Groups: []string{"cn=g"},
		Phone: "1", PhoneProvider: "p", OtherPhones: []string{"2"}, PhoneRegion: "GB", StartApp: "wiki", StartPath: "/p", Attributes: map[string][]string{"k": {"v"}},
		UnknownRoles: []string{"*"}, PasswordChanged: time.Date(2026, 3, 1, 9, 30, 0, 0, time.UTC),
	}
	for _, verdict := range []error{nil, &delegate.Refusal{Reason: delegate.PasswordChangeRequired, Detail: "old", Message: "Change it."}} {
		backend := &fixed{user: want, err: verdict}
		backend.user.Password = "stays here"
		attempt := alice
		attempt.DryRun = true
		attempt.Application, attempt.Domain, attempt.Address = "https://wiki.example.com", "corp", netip.MustParseAddr("2001:db8::1")
		got, err := connect(t, handlerFor(backend)).Authenticate(t.Context(), attempt)
		if !reflect.DeepEqual(got, want) || !reflect.DeepEqual(err, verdict) || backend.attempts[0] != attempt {
			t.Errorf("got %+v, %v for %+v", got, err, backend.attempts)
		}
	}
}

func TestEachOutcomeOfTheServedBackendKeepsItsKind(t *testing.T) {
	for _, want := range []error{nil, &delegate.PolicyError{Message: "Longer."}, delegate.ErrUnsupported, &delegate.Refusal{Reason: delegate.AccountLocked}} {
		backend := &fixed{err: want}
		b := connect(t, handlerFor(backend), func(c *Config) { c.Domain = "emea" })
		if err := b.ChangePassword(t.Context(), "7", alice, "new"); !reflect.DeepEqual(err, want) || backend.domain != "emea" {
			t.Errorf("got %v in the domain %q, want %v", err, backend.domain, want)
		}
	}
	var heard error
	cause := errors.New("marker of an inner cause")
	handler := handlerFor(&fixed{err: cause})
	handler.Failed = func(_ *http.Request, _ string, err error) { heard = err }
	b := connect(t, handler)
	_, err := b.Authenticate(t.Context(), alice)
	if wantError(t, err, ErrFailed, "could not check"); !errors.Is(heard, cause) {
		t.Errorf("the server's operator heard %v", heard)
	}
	if _, err := b.LookUp(t.Context(), "7"); !errors.Is(err, delegate.ErrUnsupported) {
		t.Errorf("LookUp: %v", err)
	}
}

func TestOnlyAFreshProvenRequestReachesTheBackend(t *testing.T) {
	now := time.Unix(1_800_000_000, 0)
	build := func(key Key, change func(*request)) signed {
		r := requestFor(authenticate, alice)
		r.Key, r.Nonce, r.Time = key.Name, strings.Repeat("n", 16), now.Unix()
		change(&r)
		return key.signRequest(encode(r))
	}
	good := build(testKey, func(*request) {})
	for name, c := range map[string]struct {
		requests []signed
		storeErr error
		status   int
		reached  int
	}{
		"good":           {[]signed{good}, nil, 200, 1},
		"replayed":       {[]signed{good, good}, nil, 200, 1},
		"store down":     {[]signed{good}, errors.New("down"), 200, 0},
		"unsigned":       {[]signed{{body: good.body}}, nil, 401, 0},
		"altered":        {[]signed{{bytes.Replace(good.body, []byte("alice"), []byte("bob"), 1), good.proof}}, nil, 401, 0},
		"another secret": {[]signed{build(otherKey, func(*request) {})}, nil, 401, 0},
		"withdrawn key":  {[]signed{build(Key{"gone", testKey.Secret}, func(*request) {})}, nil, 401, 0},
		"stale":          {[]signed{build(testKey, func(r *request) { r.Time -= 301 })}, nil, 200, 0},
		"early":          {[]signed{build(testKey, func(r *request) { r.Time += 301 })}, nil, 200, 0},
		"end of time":    {[]signed{build(testKey, func(r *request) { r.Time = 1<<63 - 1 })}, nil, 200, 0},
		"no nonce":       {[]signed{build(testKey, func(r *request) { r.Nonce = "" })}, nil, 200, 0},
		"no password":    {[]signed{build(testKey, func(r *request) { r.Password = "" })}, nil, 200, 0},
		"unknown action": {[]signed{build(testKey, func(r *request) { r.Action = "other" })}, nil, 200, 0},
		"two lines":      {[]signed{testKey.signRequest([]byte(string(good.body) + "\n"))}, nil, 400, 0},
		"huge":           {[]signed{build(testKey, func(r *request) { r.ID = strings.Repeat("x", maxMessageBytes) })}, nil, 400, 0},
	} {
		backend := new(fixed)
		handler := handlerFor(backend)
		handler.Now, handler.Nonces = func() time.Time { return now }, &nonces{err: c.storeErr}
		var last *httptest.ResponseRecorder
		for _, sent := range c.requests {
			r := httptest.NewRequest(http.MethodPost, "/", bytes.NewReader(sent.body))
			r.Header.Set(proofHeader, sent.proof)
			last = httptest.NewRecorder()
			handler.ServeHTTP(last, r)
		}
		isSigned := testKey.verifyReply(c.requests[0], signed{last.Body.Bytes(), last.Header().Get(proofHeader)}) == nil
		if last.Code != c.status || len(backend.attempts) != c.reached || isSigned != (c.status == 200) ||
			strings.Contains(last.Body.String(), `"accept"`) != (name == "good") {
			t.Errorf("%s: status %d, signed %t, %d attempts, %s", name, last.Code, isSigned, len(backend.attempts), last.Body)
		}
	}
}

func TestAKeyWithNoSecretOpensNothing(t *testing.T) {
	backend := new(fixed)
	handler := &Handler{Nonces: new(nonces), Caller: func(string) (string, delegate.Backend, bool) { return "", backend, true }}
	b := connect(t, handler)
	b.config.Key.Secret = ""
	_, err := b.Authenticate(t.Context(), alice)
	if wantError(t, err, ErrBadProof, "401"); len(backend.attempts) > 0 {
		t.Error("the backend was asked")
	}
}
