package engine

import (
	"context"
	"errors"
	"sync"
	"time"

	"github.com/gatehouse-auth/gatehouse/delegate"
)

// fakeBackend stands in for a directory, so that a test can make it do anything
// at once. The real directories are tested in ldapbackend and internal/e2e.
type fakeBackend struct {
	mu    sync.Mutex
	users map[string]*fakeUser // by id
	tries int                  // passwords tried

	// slow makes tries overlap, as a directory across a network would.
	slow bool

	// fault, if set, runs in place of every call.
	fault func() error
}

type fakeUser struct {
	delegate.Properties
	password   string
	refusal    delegate.Reason
	mustChange bool
}

var errDown = errors.New("connection refused")

func newFakeBackend() *fakeBackend {
	f := &fakeBackend{users: map[string]*fakeUser{}}
	f.add("1", "alice", "staff", "Admins")
	f.add("2", "bob", "staff")
	return f
}

func (f *fakeBackend) add(id, name string, roles ...string) {
	f.do(func() {
		f.users[id] = &fakeUser{
			Properties: delegate.Properties{ID: id, Username: name, Email: name + "@example.test", Roles: roles},
			password:   rightPassword,
		}
	})
}

func (f *fakeBackend) do(change func()) {
	f.mu.Lock()
	defer f.mu.Unlock()
	change()
}

func (f *fakeBackend) edit(id string, change func(*fakeUser)) { f.do(func() { change(f.users[id]) }) }

func (f *fakeBackend) setDown(down bool) {
	f.do(func() {
		if f.fault = nil; down {
			f.fault = func() error { return errDown }
		}
	})
}

func (f *fakeBackend) triedPasswords() (n int) {
	f.do(func() { n = f.tries })
	return n
}

func (f *fakeBackend) Authenticate(context.Context, delegate.Attempt) (delegate.Properties, error) {
	panic("the pipeline prefers Find")
}

func (f *fakeBackend) Find(_ context.Context, attempt delegate.Attempt) (delegate.Candidate, error) {
	f.mu.Lock()
	defer f.mu.Unlock()
	if f.fault != nil {
		return delegate.Candidate{}, f.fault()
	}
	name := delegate.NormalizeName(attempt.Username)
	for id, user := range f.users {
		if user.Username == name || user.Email == name {
			return delegate.Candidate{Key: id, Verify: func(context.Context) (delegate.Properties, error) {
				return f.verify(user, attempt.Password)
			}}, nil
		}
	}
	return delegate.Candidate{}, &delegate.Refusal{Reason: delegate.UnknownUser}
}

func (f *fakeBackend) verify(user *fakeUser, password string) (delegate.Properties, error) {
	if f.slow {
		time.Sleep(20 * time.Millisecond)
	}
	f.mu.Lock()
	defer f.mu.Unlock()
	f.tries++
	switch {
	case password != user.password:
		return delegate.Properties{}, &delegate.Refusal{Reason: delegate.InvalidPassword}
	case user.refusal != "":
		return delegate.Properties{}, &delegate.Refusal{Reason: user.refusal}
	case user.mustChange:
		return user.Properties, &delegate.Refusal{Reason: delegate.PasswordChangeRequired}
	}
	return user.Properties, nil
}

func (f *fakeBackend) LookUp(_ context.Context, id string) (delegate.Properties, error) {
	f.mu.Lock()
	defer f.mu.Unlock()
	switch user := f.users[id]; {
	case f.fault != nil:
		return delegate.Properties{}, f.fault()
	case user == nil:
		return delegate.Properties{}, &delegate.Refusal{Reason: delegate.UnknownUser}
	case user.refusal != "":
		return delegate.Properties{}, &delegate.Refusal{Reason: user.refusal}
	default:
		return user.Properties, nil
	}
}

func (f *fakeBackend) ChangePassword(_ context.Context, id string, attempt delegate.Attempt, newPassword string) error {
	f.mu.Lock()
	defer f.mu.Unlock()
	switch user := f.users[id]; {
	case attempt.Password != user.password:
		return &delegate.Refusal{Reason: delegate.InvalidPassword}
	case len(newPassword) < 10:
		return &delegate.PolicyError{Message: "Ten characters, please."}
	default:
		user.password, user.mustChange = newPassword, false
		return nil
	}
}
