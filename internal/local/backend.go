// Package local is the backend whose users live in Gatehouse's own store.
package local

import (
	"context"
	"errors"

	"github.com/gatehouse-auth/gatehouse/delegate"
	"github.com/gatehouse-auth/gatehouse/internal/password"
)

// Name is the backend's name. There is one table, so it cannot be changed.
const Name = "local"

var (
	// ErrNotFound means that the table has no such user.
	ErrNotFound = errors.New("no such local user")

	// ErrSetUp means that the first administrator has been created already.
	ErrSetUp = errors.New("the first administrator exists already")
)

// Store reads the table of local users.
type Store interface {
	LocalUserByName(ctx context.Context, username string) (User, error)
	LocalUserByID(ctx context.Context, id string) (User, error)
}

// Backend checks passwords against the table.
type Backend struct{ Store Store }

// Authenticate implements [delegate.Backend].
func (b Backend) Authenticate(ctx context.Context, attempt delegate.Attempt) (delegate.Properties, error) {
	candidate, err := b.Find(ctx, attempt)
	if err != nil {
		return delegate.Properties{}, err
	}
	return candidate.Verify(ctx)
}

// Find implements [delegate.Finder].
func (b Backend) Find(ctx context.Context, attempt delegate.Attempt) (delegate.Candidate, error) {
	user, err := b.Store.LocalUserByName(ctx, delegate.NormalizeName(attempt.Username))
	if err != nil {
		return delegate.Candidate{}, refuseIfMissing(err)
	}
	return delegate.Candidate{Key: user.ID, Verify: func(ctx context.Context) (delegate.Properties, error) {
		right, err := password.Verify(ctx, user.PasswordHash, attempt.Password)
		switch {
		case err != nil:
			return delegate.Properties{}, err
		case !right:
			return delegate.Properties{}, &delegate.Refusal{Reason: delegate.InvalidPassword}
		}
		return user.Properties, nil
	}}, nil
}

// LookUp implements [delegate.Looker].
func (b Backend) LookUp(ctx context.Context, id string) (delegate.Properties, error) {
	user, err := b.Store.LocalUserByID(ctx, id)
	return user.Properties, refuseIfMissing(err)
}

func refuseIfMissing(err error) error {
	if errors.Is(err, ErrNotFound) {
		return delegate.Refuse(delegate.UnknownUser, "%v", err)
	}
	return err
}
