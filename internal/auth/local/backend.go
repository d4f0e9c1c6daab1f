// Package local is the backend whose users live in Gatehouse's own store. Start at
// [Backend].
package local

import (
	"context"
	"errors"

	"github.com/gatehouse-auth/gatehouse/delegate"
	"github.com/gatehouse-auth/gatehouse/internal/base/messages"
	"github.com/gatehouse-auth/gatehouse/internal/base/password"
)

// Name is the backend's name. There is one table, so it cannot be changed.
const Name = "local"

// Administrators is the group of the users who are administrators.
const Administrators = "administrators"

var (
	// ErrNotFound means that the table has no such user.
	ErrNotFound = errors.New("no such local user")

	// ErrSetUp means that the first administrator has been created already.
	ErrSetUp = errors.New("the first administrator exists already")
)

// Store holds the table of local users.
type Store interface {
	LocalUserByName(ctx context.Context, username string) (User, error)
	LocalUserByID(ctx context.Context, id string) (User, error)

	// ChangeLocalPassword returns [ErrNotFound] unless the old hash is still the user's.
	ChangeLocalPassword(ctx context.Context, id, oldHash, newHash string) error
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
		if err := user.verify(ctx, attempt.Password); err != nil {
			return delegate.Properties{}, err
		}
		return user.properties(), nil
	}}, nil
}

// LookUp implements [delegate.Looker].
func (b Backend) LookUp(ctx context.Context, id string) (delegate.Properties, error) {
	user, err := b.Store.LocalUserByID(ctx, id)
	return user.properties(), refuseIfMissing(err)
}

// Roles implements [delegate.RoleSource].
func (b Backend) Roles(ctx context.Context, of delegate.Properties) ([]string, error) {
	user, err := b.Store.LocalUserByName(ctx, delegate.NormalizeName(of.Username))
	return user.Roles, refuseIfMissing(err)
}

// ChangePassword implements [delegate.PasswordChanger].
func (b Backend) ChangePassword(ctx context.Context, id string, attempt delegate.Attempt, newPassword string) error {
	user, err := b.Store.LocalUserByID(ctx, id)
	if err != nil {
		return refuseIfMissing(err)
	}
	if err := user.verify(ctx, attempt.Password); err != nil {
		return err
	}
	hash, err := HashPassword(ctx, user.Username, newPassword)
	if invalid, ok := errors.AsType[messages.InputError](err); ok {
		return &delegate.PolicyError{Message: invalid.Message.String()}
	} else if err != nil {
		return err
	}
	return refuseIfMissing(b.Store.ChangeLocalPassword(ctx, id, user.PasswordHash, hash))
}

func (u User) verify(ctx context.Context, typed string) error {
	right, err := password.Verify(ctx, u.PasswordHash, typed)
	if err == nil && !right {
		err = &delegate.Refusal{Reason: delegate.InvalidPassword}
	}
	return err
}

func (u User) properties() delegate.Properties {
	if u.Administrator {
		u.Groups = []string{Administrators}
	}
	return u.Properties
}

func refuseIfMissing(err error) error {
	if errors.Is(err, ErrNotFound) {
		return delegate.Refuse(delegate.UnknownUser, "%v", err)
	}
	return err
}
