package oauth

import (
	"context"
	"errors"
	"net/http"
	"net/netip"
	"time"
)

// ErrNoLogin is a [Host]'s answer for someone who is not, or is no longer, logged
// in as required. Any other error means that it could not check.
var ErrNoLogin = errors.New("oauth: not logged in")

// Host is the source of sessions: the program around the issuer, which logs
// people in. It may also be a [Gatekeeper], an [Admitter], a [BrowserTagger], a
// [SessionKeeper], a [SessionEnder] and a [PasswordChecker].
type Host interface {
	// CurrentLogin returns the user's login if it is complete and meets the demand.
	CurrentLogin(r *http.Request, demand Demand) (Login, error)

	// AskToLogIn answers the request by having the user make such a login and
	// then open returnTo, a path and query on the issuer's origin. See
	// [Issuer.LoginPrompt] for what the login page can show.
	AskToLogIn(w http.ResponseWriter, r *http.Request, demand Demand, returnTo string)

	// User returns the present state of the user of a session. Codes and tokens
	// work only while it does.
	User(ctx context.Context, sessionID string) (User, error)

	// LogOut ends the user's session, if any. It writes headers but no response.
	LogOut(w http.ResponseWriter, r *http.Request) error
}

// Demand is what a request asks of a login.
type Demand struct {
	// Since is the earliest time at which the login may have been made.
	Since time.Time

	// Recent is set if the client itself asked for that time. Nothing remembered, such as a
	// trusted browser, should then replace a factor. Otherwise the time only comes from
	// [Lifetimes.Session].
	Recent bool

	SecondFactor bool
}

// User is a person, as the issuer knows them.
type User struct {
	// Subject never changes and is never given to anyone else.
	Subject  string
	Username string
	FullName string
	Email    string
	Phone    string
	Groups   []string

	// Attributes are for [ClaimMapping] and hooks. No client sees them otherwise.
	Attributes map[string][]string
}

// Login is a user's session, and the proof behind it.
type Login struct {
	User      User
	SessionID string
	Proof
}

// Proof is how and when a user logged in.
type Proof struct {
	Time         time.Time `json:"time"`
	SecondFactor bool      `json:"second_factor,omitempty"`

	// Methods are values of RFC 8176, such as "pwd" and "otp".
	Methods []string `json:"amr,omitempty"`

	// ACR names the login's strength. See [Config.Levels].
	ACR string `json:"acr,omitempty"`

	// Detail is the host's own record of the proof, in UTF-8 and of at most a few
	// hundred bytes. The issuer keeps it sealed with each code and token, and gives it
	// back in [Access] and [AccessToken]. No client or hook sees it. It is empty for a
	// grant that was made before the host set it.
	Detail string `json:"detail,omitempty"`
}

func (p Proof) meets(demand Demand) bool {
	return !p.Time.Before(demand.Since) && (p.SecondFactor || !demand.SecondFactor)
}

// Gatekeeper is a [Host] that decides who may use a client, where the issuer would
// otherwise apply the client's rule itself.
type Gatekeeper interface {
	// Decide is asked at each authorization, consent, grant and refresh, and whenever
	// a user's token is checked, so it must be quick.
	//
	// It returns nil to admit, [ErrNoLogin] if the session is gone or the proof is no
	// longer enough, and an error of [Deny] to refuse. Any other error means that it
	// could not check: the client is told to try again, and keeps its code or token.
	//
	// ErrNoLogin at a refresh permanently ends a grant that has a detached session.
	Decide(ctx context.Context, access Access) error
}

// Access is one use of a user's session for a client. Its slices are shared, and
// only for reading.
type Access struct {
	SessionID, ClientID string

	// Roles and SecondFactor are those of the [Client], as they were written.
	Roles        []string
	SecondFactor bool

	// CommonRoles are the Roles of the [Registration], for a client that registered
	// itself. The user needs one role from each of the two lists that is not empty.
	CommonRoles []string

	// Proof is that of the login behind the grant. The session may have gained more since.
	Proof Proof

	// Address is the browser's while the user authorizes a client or approves a
	// device. It is zero when only the client is present.
	Address netip.Addr
}

// Admitter is a [Host] that is told when a browser's session is about to be used
// for a client. An error stops that, and [Deny] makes one for a refusal.
type Admitter interface {
	Admit(r *http.Request, sessionID, clientID string) error
}

// BrowserTagger is a [Host] that can tell browsers apart before anyone logs in.
// [Issuer.WithLoginFields] has no effect without one, because a link could then
// carry one person's fields into another's login.
type BrowserTagger interface {
	// BrowserTag returns a secret that only this browser has, such as the value of
	// a cookie that it sets if need be.
	BrowserTag(w http.ResponseWriter, r *http.Request) string
}

// SessionKeeper is a [Host] that can keep detached sessions, which belong to a grant and
// not to a browser. Without one, every token ends with the browser's session, even with
// offline_access.
type SessionKeeper interface {
	// Detach returns a copy of a session that lasts until the given time. It
	// outlives a logout, and ends with the account.
	Detach(ctx context.Context, sessionID string, until time.Time) (string, error)

	// Renew is [Host.User] with no cached answer. Unless until is zero, the
	// session is a detached one and is to last until then.
	Renew(ctx context.Context, sessionID string, until time.Time) (User, error)

	// Release ends a detached session, if it still exists.
	Release(ctx context.Context, sessionID string) error
}

// SessionEnder is a [Host] that can end a session without its cookie. Without one,
// a logout that a server or another site's frame sends is answered with an error.
type SessionEnder interface {
	// EndSession ends the session that a logout's ID token names, as [Host.LogOut]
	// would. For one that has ended already it returns nil or [ErrNoLogin].
	EndSession(ctx context.Context, sessionID string) error
}

// PasswordChecker is a [Host] that can serve the password grant.
type PasswordChecker interface {
	// CheckPassword returns a detached session or [ErrNoLogin]. It must limit
	// guesses, and demand what a login in a browser would.
	CheckPassword(r *http.Request, attempt PasswordAttempt) (Login, error)
}

// PasswordAttempt is one use of the password grant.
type PasswordAttempt struct {
	Username, Password string

	// Code is the parameter otp, which may be empty.
	Code string

	ClientID     string
	SecondFactor bool

	// Until is how long the session is to last.
	Until time.Time
}

// Event is something for an audit trail.
type Event struct {
	// Kind is one of client_authorized, client_refused, token_reused,
	// client_registered, client_updated and client_deleted.
	Kind     string
	ClientID string

	// Subject and Username are empty where they are not known.
	Subject, Username string

	Address netip.Addr
	Detail  string
}
