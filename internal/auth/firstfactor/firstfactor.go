// Package firstfactor checks the first factor of a login: a password, a name that a hook
// supplies, or another provider's answer. Each way ends in [Checker.accept], which saves
// the account and asks the door. Nothing here opens a session.
package firstfactor

import (
	"cmp"
	"context"
	"net/http"
	"net/netip"
	"time"

	"github.com/gatehouse-auth/gatehouse/delegate"
	"github.com/gatehouse-auth/gatehouse/internal/auth/admission"
	"github.com/gatehouse-auth/gatehouse/internal/auth/provider"
	"github.com/gatehouse-auth/gatehouse/internal/core/account"
	"github.com/gatehouse-auth/gatehouse/internal/core/audit"
	"github.com/gatehouse-auth/gatehouse/internal/core/revocation"
	"github.com/gatehouse-auth/gatehouse/internal/core/session"
	"github.com/gatehouse-auth/gatehouse/internal/core/throttle"
)

// Store is what the package needs of the store.
type Store interface {
	AccountByID(ctx context.Context, id string) (account.Account, error)
	AccountByKey(ctx context.Context, backend, id, username string) (account.Account, error)
	MarkFailure(ctx context.Context, accountID string, reason delegate.Reason, now time.Time) error
	Revoke(ctx context.Context, accountID string, event revocation.Event, spared string, now time.Time) error

	// PasswordChanged revokes, and notes the change so that a re-check does not do so again.
	PasswordChanged(ctx context.Context, accountID, spared string, changed, now time.Time) error
}

// Checker checks first factors. Its methods audit their failures, unless they say otherwise.
type Checker struct {
	Door      *admission.Door
	Pipeline  *delegate.Pipeline
	Providers *provider.Logins
	Accounts  account.Register
	Store     Store
	Throttle  *throttle.Throttle
	Browsers  *KnownBrowsers
	Audit     *Recorder

	Now   func() time.Time
	Sleep func(time.Duration)
}

// Request is where a login comes from, by any way in.
type Request struct {
	// HTTP is nil if the login came in no request of the user's own.
	HTTP *http.Request

	// Service is the way in. Default: a browser.
	Service delegate.Service

	// Application is where the user is going.
	Application string
	Address     netip.Addr

	// Page is the URL that the user asked for, if they asked for one.
	Page string

	// BrowserCookie is from [KnownBrowsers.Cookie].
	BrowserCookie string

	// Actor is the registry member that passed the login on, if any.
	Actor string

	// CheckDomain, if set, can refuse a domain before any password is tried in it.
	CheckDomain func(string) error

	// CheckUser, if set, can refuse a user whose first factor was right.
	CheckUser func(context.Context, admission.Applicant) error
}

// Attempt returns the request as hooks and backends see it.
func (r Request) Attempt() delegate.Attempt {
	return delegate.Attempt{Service: cmp.Or(r.Service, delegate.Browser), Application: r.Application, Address: r.Address}
}

// Event adds the request's details to an audit event.
func (r Request) Event(e audit.Event) audit.Event {
	e.Address, e.Application, e.Actor = r.Address, r.Application, r.Actor
	return e
}

// Applicant returns a user who comes with this request, for the door.
func (r Request) Applicant(user *session.Session, stage admission.Stage) admission.Applicant {
	return admission.Applicant{Session: user, Proof: user.Proof, Service: r.Attempt().Service, Address: r.Address, Stage: stage}
}

// Accepted is a user whose first factor was right. It is stored in half-finished logins.
type Accepted struct {
	AccountID string           `json:"account"`
	User      delegate.Result  `json:"user"`
	Attempt   delegate.Attempt `json:"attempt"`

	// Began is a time before the backend was asked. Whatever has been revoked since then
	// ends this login too.
	Began time.Time `json:"began"`

	// Proof has a time and second factors only if a provider reports them.
	Proof session.Proof `json:"proof"`

	// Vouch is set if the first factor was a provider's answer.
	Vouch session.Vouch `json:"vouch,omitzero"`

	// Expired is a password that must be changed. It is bytes, since JSON would
	// alter a string that is not UTF-8.
	Expired []byte `json:"expired,omitempty"`

	// ExpiredMessage is what the backend or hook had to tell the user about that password.
	ExpiredMessage string `json:"expired_message,omitempty"`

	// ByOutageHash is set if a stored hash accepted the password while its backend was down.
	ByOutageHash bool `json:"by_outage_hash,omitempty"`

	// BrowserGeneration is the account's, for [KnownBrowsers.Cookie].
	BrowserGeneration int `json:"browser_generation,omitempty"`
}

// Session returns the session that the login would open.
func (a *Accepted) Session() *session.Session {
	return &session.Session{Principal: delegate.Seal(a.AccountID, a.User), Attempt: a.Attempt, Proof: a.Proof, Checked: a.Began, Vouch: a.Vouch}
}

// Event starts an audit event about the user.
func (a *Accepted) Event(r Request, kind audit.Kind) audit.Event {
	return r.Event(audit.Event{Kind: kind, AccountID: a.AccountID, Username: a.User.Username, Backend: a.User.Source})
}

// LoginEvent returns the audit event of the finished login.
func (a *Accepted) LoginEvent(r Request) audit.Event {
	event := a.Event(r, audit.Login)
	event.Detail = a.Proof.String()
	if a.ByOutageHash {
		event.Detail += ", " + OutageMark
	}
	return event
}

// OutageMark ends the audit detail of a login that [Accepted.ByOutageHash] describes.
const OutageMark = "outage hash"

// accept saves the account of a user whose first factor was right, and asks the door. The
// account is written from stored, which is usually user.User. The result names the account
// even with an error, and the error is not audited.
func (c *Checker) accept(ctx context.Context, r Request, user Accepted, stored delegate.Result) (Accepted, error) {
	a, err := c.Accounts.Save(ctx, stored, user.Began)
	if err == nil {
		err = c.admit(ctx, r, a, user.User)
	}
	user.AccountID, user.BrowserGeneration, user.Attempt.Password = a.ID, a.BrowserGeneration, ""
	return user, err
}

// admit refuses a user for a reason that their backend cannot know, such as maintenance.
func (c *Checker) admit(ctx context.Context, r Request, a account.Account, result delegate.Result) error {
	user := r.Applicant(&session.Session{Principal: delegate.Seal(a.ID, result), Attempt: r.Attempt()}, admission.Starting)
	user.Disabled = a.Disabled
	if err := c.Door.Admit(ctx, user, admission.Application{}); err != nil || r.CheckUser == nil {
		return err
	}
	return r.CheckUser(ctx, user)
}
