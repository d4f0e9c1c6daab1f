package oauth

import (
	"context"
	"errors"
	"net/http"
	"time"
)

// ErrNoLogin is a [Host]'s answer for a visitor who is not, or is no longer,
// logged in as required.
var ErrNoLogin = errors.New("oauth: not logged in")

// Host is the program around the issuer: it knows who is logged in, and draws
// the pages.
type Host interface {
	// CurrentLogin returns the visitor's login if it is complete, second factor
	// included, and was made no earlier than since.
	CurrentLogin(r *http.Request, since time.Time) (Login, error)

	// AskToLogIn answers the request by having the visitor make such a login
	// and then open returnTo, a path and query on the issuer's origin.
	AskToLogIn(w http.ResponseWriter, r *http.Request, since time.Time, returnTo string)

	// User returns the present state of the user of a session. Codes and tokens
	// work only while it does.
	User(ctx context.Context, sessionID string) (User, error)

	ShowConsent(w http.ResponseWriter, r *http.Request, page ConsentPage)
	ShowError(w http.ResponseWriter, r *http.Request, err *Error)
}

// User is a person, as clients are told of them.
type User struct {
	// Subject never changes and is never given to anyone else.
	Subject  string
	Username string
	FullName string
	Email    string
	Groups   []string
}

// Login is a user's session in one browser.
type Login struct {
	User      User
	SessionID string
	Time      time.Time

	// Methods are values of RFC 8176, such as "pwd" and "otp".
	Methods []string
}

// ConsentPage asks whether a client may have what it asked for. Its form posts
// Fields to Action, with a field "decision" that is "accept" to agree.
type ConsentPage struct {
	ClientName string
	User       User
	Scopes     []Scope
	Action     string
	Fields     map[string]string
}
