// Package enrolment keeps the links with which an operator lets a user enrol a second
// factor that their own proof would not allow.
package enrolment

import (
	"context"
	"errors"
	"time"

	"github.com/gatehouse-auth/gatehouse/internal/base/secret"
	"github.com/gatehouse-auth/gatehouse/internal/core/onetime"
)

// LinkLife is how long a link works: over a weekend.
const LinkLife = 72 * time.Hour

// User is whom a link is for. They may have no account yet.
type User struct {
	Username  string `json:"username"`
	AccountID string `json:"account,omitempty"`
}

// Link allows one enrolment. The user must still log in with their first factor.
type Link struct {
	User
	Actor   string
	Expires time.Time
}

// Store keeps each user's latest link.
type Store interface {
	onetime.Store

	// PutLink ends the user's earlier ones.
	PutLink(ctx context.Context, link Link, hash secret.Digest) error

	// Links returns those that work: one user's, or all if the name is empty.
	Links(ctx context.Context, of User, now time.Time) ([]Link, error)

	// CheckLink also reports whether the user's links of the first release have been ended.
	CheckLink(ctx context.Context, of User, hash secret.Digest, now time.Time) (works, supersedes bool, _ error)
	SpendLink(ctx context.Context, hash secret.Digest, now time.Time) (bool, error)
	WithdrawLinks(ctx context.Context, of User, now time.Time) error
}

// Links issues and checks enrolment links.
type Links struct {
	Store Store
	Key   secret.Key
	Now   func() time.Time
}

// firstRelease holds the links that were issued before an upgrade.
func (l *Links) firstRelease() onetime.Box[User] {
	return onetime.Box[User]{Kind: onetime.EnrolmentLink, Store: l.Store, Key: l.Key, Now: l.Now}
}

// hash is keyed, so that whoever can write to the store still cannot make a link.
func (l *Links) hash(token string) secret.Digest {
	return secret.Hash(l.Key.For("enrolment link", token).Tag())
}

// Issue returns the token of a new link, and ends the user's earlier ones.
func (l *Links) Issue(ctx context.Context, user User, actor string) (string, error) {
	token := secret.NewToken()
	return token, l.Store.PutLink(ctx, Link{user, actor, l.Now().Add(LinkLife)}, l.hash(token))
}

// List returns the links that work: one user's, or all if the name is empty.
func (l *Links) List(ctx context.Context, of User) ([]Link, error) {
	return l.Store.Links(ctx, of, l.Now())
}

// Withdraw ends a user's links.
func (l *Links) Withdraw(ctx context.Context, user User) error {
	return l.Store.WithdrawLinks(ctx, user, l.Now())
}

// Valid reports whether a token is that of a link for the user.
func (l *Links) Valid(ctx context.Context, user User, token string) (bool, error) {
	if !secret.IsToken(token) {
		return false, nil
	}
	works, superseded, err := l.Store.CheckLink(ctx, user, l.hash(token), l.Now())
	if works || superseded || err != nil {
		return works && err == nil, err
	}
	found, err := l.firstRelease().Peek(ctx, token)
	if errors.Is(err, onetime.ErrGone) {
		return false, nil
	}
	return err == nil && (found.AccountID == user.AccountID || found.AccountID == "" && found.Username == user.Username), err
}

// Spend uses up a link that was valid. It returns [onetime.ErrGone] if another request has.
func (l *Links) Spend(ctx context.Context, user User, token string) error {
	if spent, err := l.Store.SpendLink(ctx, l.hash(token), l.Now()); spent || err != nil {
		return err
	}
	if _, err := l.firstRelease().Take(ctx, token); err != nil {
		return err
	}
	return l.Withdraw(ctx, user)
}
