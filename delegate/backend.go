// Package delegate checks a name and password against the systems that own
// them: a directory, a table, or code of your own.
//
// Start with [Backend], the one interface that such a system implements, then
// [Pipeline], which asks backends in order and distrusts what they return.
//
// Every check has one of three outcomes. A nil error accepts. A [*Refusal]
// refuses, with a reason. Any other error means "could not check": nobody gets
// in, and the attempt counts against nobody.
package delegate

import (
	"context"
	"errors"
	"net/netip"
)

// Attempt is one try at logging in.
type Attempt struct {
	// Username and Password are exactly as typed. A [Pipeline] never passes
	// on an empty one.
	Username string
	Password string

	// Application is the origin that the visitor wants to open, if known.
	Application string

	// Address is the visitor's address. It is invalid on a Unix socket.
	Address netip.Addr
}

// Properties is what a backend knows about a user.
type Properties struct {
	// ID identifies the user for good: it survives a rename and is never
	// given to anyone else. Default: the normalised Username.
	ID string `json:"id,omitempty"`

	// Username is the name that applications receive, in lower case. Two
	// users of one backend must not share it. Default: the name as typed.
	Username string `json:"username,omitempty"`

	FullName string   `json:"full_name,omitempty"`
	Email    string   `json:"email,omitempty"`
	Roles    []string `json:"roles,omitempty"`
}

// Backend checks passwords. It must be safe for concurrent use.
type Backend interface {
	// Authenticate returns the user's properties if the password is right.
	//
	// Refusing with [UnknownUser] hands the name to the next backend.
	// Refusing with [PasswordChangeRequired] says that the password was right,
	// and is the one case in which the properties accompany an error.
	Authenticate(ctx context.Context, attempt Attempt) (Properties, error)
}

// Finder is a [Backend] that knows whose name was typed before it tries the
// password. That lets all the names of one user share one limit on guesses.
type Finder interface {
	// Find does everything that Authenticate does short of trying the
	// password. It refuses only with [UnknownUser] or [InvalidUsername].
	Find(ctx context.Context, attempt Attempt) (Candidate, error)
}

// Candidate is a user whose password is yet to be tried.
type Candidate struct {
	// Key is the same for every name of the user: the ID where that is known
	// beforehand, and otherwise the normalised Username.
	Key string

	// Verify tries the password, with the results of [Backend.Authenticate].
	// It may never be called, so a Candidate must hold no resource.
	Verify func(ctx context.Context) (Properties, error)
}

// Looker is a [Backend] that can look a user up without a password, which is
// how live sessions learn of a disabled account or a lost role.
type Looker interface {
	// LookUp returns the current properties of the user with that ID. It
	// refuses if the user is gone, disabled or expired. It does not refuse
	// for an expired password, nor for a lock that wrong guesses caused:
	// a stranger must not be able to end someone's session.
	LookUp(ctx context.Context, id string) (Properties, error)
}

// PasswordChanger is a [Backend] whose users can change their password.
type PasswordChanger interface {
	// ChangePassword replaces attempt.Password, which it must check, for the
	// user with that ID. A new password that the backend's policy does not
	// allow yields a [*PolicyError].
	ChangePassword(ctx context.Context, id string, attempt Attempt, newPassword string) error
}

// ErrUnsupported is returned by a [Looker] or [PasswordChanger] that lacks the
// ability as it is configured.
var ErrUnsupported = errors.New("the backend cannot do this")
