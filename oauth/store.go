package oauth

import (
	"context"
	"errors"
	"time"
)

// The errors of a [Store] on which the issuer acts.
var (
	// ErrNotFound is the answer for what is unknown, expired or revoked.
	ErrNotFound = errors.New("oauth: not found")

	// ErrUsed is the answer for what works once and has done so.
	ErrUsed = errors.New("oauth: already used")

	// ErrFull is the answer when a limit on stored records has been reached.
	ErrFull = errors.New("oauth: too many records")
)

// Store keeps the issuer's state. It sees only hashes of codes and tokens, and
// every field named Sealed is encrypted. Each method is atomic and, when it
// returns, durable. It may also be a [TokenWatcher]. Package memstore has one that
// lives in memory.
type Store interface {
	TokenStore
	ConsentStore
	ValueStore
	ClientStore
	LogoutStore
	KeyStore

	// DeleteExpired deletes the grants, tokens and values whose time has come.
	DeleteExpired(ctx context.Context, now time.Time) error
}

// TokenStore keeps grants with their codes and tokens.
type TokenStore interface {
	// SaveTokens does all that an [Issuance] says, or nothing.
	SaveTokens(ctx context.Context, issuance Issuance) error

	// Token returns a record that has not expired, whether spent or not.
	Token(ctx context.Context, hash []byte, now time.Time) (TokenRecord, error)
	DeleteToken(ctx context.Context, hash []byte) error

	// DeleteGrant deletes a grant, if there is one, with its codes and tokens. It
	// returns the grant's HeldSession.
	DeleteGrant(ctx context.Context, id string) (heldSession string, err error)
}

// Issuance is one atomic change to a [TokenStore]: tokens to add, and perhaps one to
// spend.
type Issuance struct {
	// Grant is what the tokens belong to. It is zero for a client's own token.
	// It is added if Spends is nil; otherwise it exists, its HeldSession is
	// replaced, and its Expires can only move forward.
	Grant GrantRecord

	// Spends is the hash of the code or refresh token that is given in exchange.
	// Its first use is recorded as Now, and it is then kept until Grant.Expires.
	// If it is gone, or was first used no later than RetryAfter, the result is
	// [ErrUsed]. A zero RetryAfter allows no second use.
	Spends     []byte
	Now        time.Time
	RetryAfter time.Time

	// Access is an access token, which must be new. Next is a code or a refresh
	// token, which is left as it is if it exists. Either may be nil.
	Access, Next *TokenRecord
}

// GrantRecord is one authorization of one client by one user.
type GrantRecord struct {
	ID       string
	Subject  string
	ClientID string
	Expires  time.Time

	// HeldSession is the session, if any, that exists only for this grant.
	HeldSession string
}

// TokenRecord is a code or a token.
type TokenRecord struct {
	Hash    []byte
	Sealed  []byte
	Expires time.Time

	// Spent is the time of the first exchange, or zero.
	Spent time.Time
}

// ConsentStore keeps what users have allowed.
type ConsentStore interface {
	// Consents returns a user's consents, ordered by client.
	Consents(ctx context.Context, subject string) ([]ConsentRecord, error)

	// ConsentedClients returns the ids of the clients that any user has allowed.
	ConsentedClients(ctx context.Context) ([]string, error)

	// AddConsent adds items to those that the client has.
	AddConsent(ctx context.Context, subject string, consent ConsentRecord) error

	// DeleteConsent also deletes the user's grants to the client, and returns
	// their held sessions.
	DeleteConsent(ctx context.Context, subject, clientID string) (heldSessions []string, err error)
}

// ConsentRecord is what one user has allowed one client.
type ConsentRecord struct {
	ClientID string
	Items    []string

	// Since is when the first item was allowed.
	Since time.Time
}

// ValueStore keeps short-lived values, such as pushed requests.
type ValueStore interface {
	// PutValue returns [ErrUsed] if there is a live value with that hash, and
	// [ErrFull] if limit is above zero and the bucket has that many.
	PutValue(ctx context.Context, value ValueRecord, limit int, now time.Time) error
	Value(ctx context.Context, hash []byte, now time.Time) (sealed []byte, err error)

	// TakeValue reads and deletes.
	TakeValue(ctx context.Context, hash []byte, now time.Time) (sealed []byte, err error)
}

// ValueRecord is one value.
type ValueRecord struct {
	Hash    []byte
	Bucket  string
	Sealed  []byte
	Expires time.Time
}

// ClientStore keeps the clients that are not in the configuration.
type ClientStore interface {
	// AddClient returns [ErrFull] if limit is above zero and that many clients
	// have registered themselves.
	AddClient(ctx context.Context, client ClientRecord, limit int) error
	Client(ctx context.Context, id string) (ClientRecord, error)
	Clients(ctx context.Context) ([]ClientRecord, error)

	// ReplaceClient stores Sealed and counts Version up. It returns [ErrNotFound]
	// unless the stored client still has the given Version.
	ReplaceClient(ctx context.Context, client ClientRecord) error

	// DeleteClient also deletes the client's consents and grants, and returns the
	// held sessions of those.
	DeleteClient(ctx context.Context, id string) (heldSessions []string, err error)
}

// ClientRecord is one client.
type ClientRecord struct {
	ID             string
	Version        int64
	SelfRegistered bool
	Sealed         []byte
}

// LogoutStore keeps which clients are to be told when a session ends.
type LogoutStore interface {
	// AddLogout does nothing if the session has a record for the client.
	AddLogout(ctx context.Context, logout LogoutRecord) error

	// ScheduleLogouts makes a session's records due, unless they have a time.
	ScheduleLogouts(ctx context.Context, sessionID string, due time.Time) error

	// ClaimLogouts returns up to limit records that are due, of one session or,
	// for "", of any. It counts an attempt for each, and postpones it to until.
	ClaimLogouts(ctx context.Context, sessionID string, now, until time.Time, limit int) ([]LogoutRecord, error)
	PostponeLogout(ctx context.Context, logout LogoutRecord, until time.Time) error
	DeleteLogout(ctx context.Context, logout LogoutRecord) error
}

// LogoutRecord says that one client is to be told when one session ends.
type LogoutRecord struct {
	SessionID string
	ClientID  string

	// Subject is the one that the client was told.
	Subject  string
	Attempts int
}

// KeyStore keeps the issuer's keys, as one document.
type KeyStore interface {
	// Keys returns version 0 if there is no document yet.
	Keys(ctx context.Context) (sealed []byte, version int64, err error)

	// ReplaceKeys stores the next version, if the given one is still the latest.
	ReplaceKeys(ctx context.Context, sealed []byte, version int64) (replaced bool, err error)
}
