// Package session knows who is logged in. Start at [Manager.Find], which runs for every
// protected request.
//
// A browser's session has a cookie of its own for each origin that the browser has opened,
// and ending the session ends them all. A detached session has no cookie: it belongs to a
// token, and is re-checked and ended like any other.
package session

import (
	"errors"
	"sync/atomic"
	"time"

	"github.com/gatehouse-auth/gatehouse/delegate"
	"github.com/gatehouse-auth/gatehouse/internal/base/secret"
	"github.com/gatehouse-auth/gatehouse/internal/core/audit"
	"github.com/gatehouse-auth/gatehouse/internal/core/site"
)

// ErrNone means that the visitor is not logged in. Any other error from this
// package means that we could not check.
var ErrNone = errors.New("no session")

// Session is a finished login. Many requests share one: do not change it.
type Session struct {
	ID string

	// Principal is this login's own, since hooks may give one user different
	// roles at different logins. Its subject is the account's id.
	Principal delegate.Principal

	// Attempt is the login's, for re-checks.
	Attempt delegate.Attempt

	// Proof is that of the cookie through which the session was found, or else
	// its latest.
	Proof Proof

	Started, LastSeen time.Time

	// Checked is when the backend last vouched for the principal.
	Checked time.Time

	// Expires is set for a detached session, which has no other limit.
	Expires time.Time

	UserAgent string

	// Vouch is the zero value unless the user is another provider's.
	Vouch Vouch

	memos *atomic.Pointer[memo] // nil unless the session is cached
}

// Detached reports whether the session belongs to no browser.
func (s *Session) Detached() bool { return !s.Expires.IsZero() }

// Event starts an audit event about the session's user.
func (s *Session) Event(kind audit.Kind) audit.Event {
	return audit.Event{Kind: kind, AccountID: s.Principal.Subject(), Username: s.Principal.Username(), Backend: s.Principal.Source()}
}

// memo is a list of what has been computed from a session.
type memo struct {
	whole any // the *keyed that this is a part of
	older *memo
}

type keyed[K, V any] struct {
	memo
	key   K
	value V
}

const maxMemos = 8

// Memo returns what compute makes of a session, and keeps it under a key for as
// long as the session is unchanged. Many requests share the result.
func Memo[K comparable, V any](s *Session, key K, compute func() V) *V {
	if s.memos == nil {
		return new(compute())
	}
	known, count := s.memos.Load(), 0
	for m := known; m != nil; m, count = m.older, count+1 {
		if kept, ok := m.whole.(*keyed[K, V]); ok && kept.key == key {
			return &kept.value
		}
	}
	if count == maxMemos {
		known = nil // most are for configurations that have been replaced
	}
	kept := &keyed[K, V]{key: key, value: compute()}
	kept.memo = memo{kept, known}
	s.memos.Store(&kept.memo)
	return &kept.value
}

// Cookie is one origin's key to a session, as it is stored.
type Cookie struct {
	Hash      secret.Digest
	SessionID string
	Origin    site.Origin
	Proof     Proof
	Issued    time.Time
}

// Search picks sessions, the latest first.
type Search struct {
	// These are optional.
	AccountID string
	Browsers  bool // only those that are not detached
	Detached  bool

	// Browsers' sessions must have started after this, and others end after Now.
	StartedAfter, Now time.Time

	// The last page ended with the session of this start and id.
	BeforeStart time.Time
	BeforeID    string
	Limit       int
}

// Listed is a session with the token, if any, that depends on it.
type Listed struct {
	Session

	// TokenName is that of a personal access token, and ClientID that of the client
	// whose tokens outlive a logout through this session.
	TokenName, ClientID string
	TokenUsed           time.Time
}
