// Package account keeps one record for each person who can log in, and makes sure
// that a user name belongs to one of them at a time. Start at [Register].
package account

import (
	"errors"
	"time"

	"github.com/gatehouse-auth/gatehouse/delegate"
	"github.com/gatehouse-auth/gatehouse/internal/core/audit"
)

var (
	// ErrNotFound means that there is no such account.
	ErrNotFound = errors.New("no such account")

	// ErrNameTaken means that another account holds the user name.
	ErrNameTaken = errors.New("the user name belongs to another account")
)

// Account is a backend's user, as last seen. Factors, sessions and tokens belong to an
// account, never to a name.
type Account struct {
	// ID is random, and is the issuer's subject.
	ID string

	// User is what the pipeline last said. Its Source and ID say whose account
	// this is.
	User delegate.Result

	// Disabled is set by an operator, and holds whatever the backend says.
	Disabled bool

	LastLogin, LastFailure time.Time
	FailureReason          delegate.Reason

	// BrowserGeneration grows whenever the browsers that the account knows are forgotten.
	BrowserGeneration int

	// PasswordChanged is the latest change of password that is known, made here or in the backend.
	PasswordChanged time.Time

	// Rechecked is when the backend was last asked about the account with no login.
	Rechecked time.Time
}

// Summary is an account with what a list of accounts shows beside it.
type Summary struct {
	Account
	Administrator bool
	Factors       int
}

// Event starts an audit event about the account.
func (a Account) Event(kind audit.Kind) audit.Event {
	return audit.Event{Kind: kind, AccountID: a.ID, Username: a.User.Username, Backend: a.User.Source}
}
