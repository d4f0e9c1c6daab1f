// Package onetime keeps short-lived values that are fetched with a random token and
// can be spent once: half-finished logins, tickets and links. Start at [Box].
package onetime

import (
	"context"
	"errors"
	"time"

	"github.com/gatehouse-auth/gatehouse/internal/base/secret"
)

// ErrGone means that a token is unknown, spent or expired.
var ErrGone = errors.New("unknown, spent or expired")

// Purpose says what a value is for.
type Purpose string

// The purposes. Each needs its place in the table of package revocation.
const (
	Login  Purpose = "login"
	Ticket Purpose = "ticket"
	Setup  Purpose = "setup"
	// EnrolmentLink is an enrolment link of the first release.
	EnrolmentLink Purpose = "invitation"
)

// Record is a value as it is stored.
type Record struct {
	Kind      Purpose
	Hash      secret.Digest
	AccountID string // may be empty
	Sealed    []byte
	Expires   time.Time
}

// Store holds records. PeekOneTime and TakeOneTime return [ErrGone] from the
// moment at which a record expires, and only one TakeOneTime gets a record.
type Store interface {
	PutOneTime(ctx context.Context, record Record) error
	PeekOneTime(ctx context.Context, kind Purpose, hash secret.Digest, now time.Time) ([]byte, error)
	TakeOneTime(ctx context.Context, kind Purpose, hash secret.Digest, now time.Time) ([]byte, error)
}

// Box holds the values of one kind. Each is encrypted under its own token, so
// even the store and the secret key together do not reveal it.
type Box[T any] struct {
	Kind  Purpose
	Life  time.Duration
	Store Store
	Key   secret.Key
	Now   func() time.Time
}

// Put stores a value and returns its token. The value goes when the account
// does, or when the account's sessions are ended.
func (b Box[T]) Put(ctx context.Context, accountID string, value T) (string, error) {
	token := secret.NewToken()
	sealed, err := secret.SealJSON(b.key(token), value)
	if err != nil {
		return "", err
	}
	return token, b.Store.PutOneTime(ctx, Record{
		Kind: b.Kind, Hash: secret.Hash(token), AccountID: accountID, Sealed: sealed, Expires: b.Now().Add(b.Life),
	})
}

// Peek returns a value and leaves it in place.
func (b Box[T]) Peek(ctx context.Context, token string) (T, error) {
	return b.fetch(ctx, token, b.Store.PeekOneTime)
}

// Take returns a value and spends its token.
func (b Box[T]) Take(ctx context.Context, token string) (T, error) {
	return b.fetch(ctx, token, b.Store.TakeOneTime)
}

func (b Box[T]) fetch(ctx context.Context, token string,
	read func(context.Context, Purpose, secret.Digest, time.Time) ([]byte, error),
) (none T, _ error) {
	if !secret.IsToken(token) {
		return none, ErrGone
	}
	sealed, err := read(ctx, b.Kind, secret.Hash(token), b.Now())
	if err != nil {
		return none, err
	}
	return secret.OpenJSON[T](b.key(token), sealed)
}

func (b Box[T]) key(token string) secret.Key { return b.Key.For("one-time", string(b.Kind), token) }
