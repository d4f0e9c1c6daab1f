package oauth

import (
	"context"
	"errors"
	"time"
)

// ErrNotFound is a [Store]'s answer for what is unknown, expired or revoked.
var ErrNotFound = errors.New("oauth: not found")

// Store keeps what the issuer has granted. It sees only hashes of codes and tokens.
type Store interface {
	// AddGrant stores a grant under the hash of its authorization code.
	AddGrant(ctx context.Context, codeHash []byte, grant Grant) error

	// SpendCode marks a code as used, atomically, and says whether this was its
	// first use. A used code is remembered until its grant expires.
	SpendCode(ctx context.Context, codeHash []byte, now time.Time) (grant Grant, first bool, err error)

	// RevokeGrant ends a grant with its tokens, even those added later.
	RevokeGrant(ctx context.Context, grantID string) error

	AddToken(ctx context.Context, tokenHash []byte, grantID string, expires time.Time) error
	GrantByToken(ctx context.Context, tokenHash []byte, now time.Time) (Grant, error)

	// Consent returns the scopes that a user has agreed to give a client.
	Consent(ctx context.Context, subject, clientID string) ([]string, error)
	AddConsent(ctx context.Context, subject, clientID string, scopes []string) error

	// SigningKeys returns the sealed keys, oldest first.
	SigningKeys(ctx context.Context) ([][]byte, error)

	// AddFirstSigningKey does nothing if there is a key already.
	AddFirstSigningKey(ctx context.Context, sealed []byte, now time.Time) error
}

// Grant is what one authorization allowed one client. A store may keep it as JSON.
type Grant struct {
	ID        string    `json:"id"`
	ClientID  string    `json:"client_id"`
	Subject   string    `json:"subject"`
	SessionID string    `json:"session_id"`
	Scopes    []string  `json:"scopes"`
	AuthTime  time.Time `json:"auth_time"`
	Methods   []string  `json:"methods,omitempty"`
	Expires   time.Time `json:"expires"`

	RedirectURI   string    `json:"redirect_uri"`
	Nonce         string    `json:"nonce,omitempty"`
	CodeChallenge string    `json:"code_challenge,omitempty"`
	CodeExpires   time.Time `json:"code_expires"`
}

// Sealer encrypts and authenticates values.
type Sealer interface {
	Seal(plaintext []byte) []byte
	Open(sealed []byte) ([]byte, error)
}
