// Package session knows who is logged in. Start at [Manager.Find], which runs
// for every protected request.
//
// A session belongs to one browser, and has a cookie of its own for each origin
// that the browser has opened. Ending the session ends them all.
package session

import (
	"errors"
	"net/netip"
	"time"

	"github.com/gatehouse-auth/gatehouse/internal/account"
	"github.com/gatehouse-auth/gatehouse/internal/secret"
	"github.com/gatehouse-auth/gatehouse/internal/site"
)

// ErrNone means that the visitor is not logged in. Any other error from this
// package means that we could not check.
var ErrNone = errors.New("no session")

// Session is a finished login. Many requests share one: do not change it.
type Session struct {
	ID       string
	Account  account.Account
	Started  time.Time
	LastSeen time.Time

	// Proof is that of the cookie through which the session was found.
	Proof Proof
}

// Method is a kind of second factor.
type Method string

// The methods.
const (
	TOTP         Method = "totp"
	RecoveryCode Method = "recovery_code"
)

// Proof says how and when a visitor proved who they are. It is fixed when a
// cookie is issued, so a stolen cookie gains nothing from a later, stronger login.
type Proof struct {
	// At is when a login that included the password was finished.
	At time.Time `json:"at"`

	// Factor is the second factor that was proved at FactorAt, if any.
	Factor   Method    `json:"factor,omitempty"`
	FactorAt time.Time `json:"factor_at,omitzero"`
}

// String lists what was proved.
func (p Proof) String() string {
	if p.Factor == "" {
		return "password"
	}
	return "password, " + string(p.Factor)
}

// Equal reports whether two proofs are the same.
func (p Proof) Equal(other Proof) bool {
	return p.At.Equal(other.At) && p.Factor == other.Factor && p.FactorAt.Equal(other.FactorAt)
}

// Need is what a place asks of a [Proof].
type Need struct {
	SecondFactor bool

	// Since is the earliest time at which a proof may have been given.
	Since time.Time
}

// PasswordMeets reports whether the password is recent enough.
func (p Proof) PasswordMeets(need Need) bool { return !p.At.Before(need.Since) }

// Meets reports whether nothing more needs to be proved.
func (p Proof) Meets(need Need) bool {
	return p.PasswordMeets(need) && (!need.SecondFactor || p.Factor != "" && !p.FactorAt.Before(need.Since))
}

// Cookie is one origin's key to a session, as it is stored.
type Cookie struct {
	Hash      secret.Digest
	SessionID string
	Origin    site.Origin
	Proof     Proof
	Issued    time.Time
}

// Opening is what a new session is made from.
type Opening struct {
	AccountID string

	// Began is when the login started. A session is refused to a login that
	// started before the account's sessions were last ended.
	Began time.Time

	Address   netip.Addr
	UserAgent string
}
