// Package gate decides whether a request may pass, and hands the identity to
// the application. A [Keeper] finds the [Caller], [Rule.Decide] judges them, and
// [Keeper.Present] says what the application is told.
package gate

import (
	"cmp"
	"net/http"
	"slices"
	"strings"
	"time"

	"github.com/gatehouse-auth/gatehouse/delegate"
	"github.com/gatehouse-auth/gatehouse/internal/login"
	"github.com/gatehouse-auth/gatehouse/internal/session"
)

// People is a set of callers.
type People struct {
	users, roles []string

	// Clients and Scopes name the tokens that clients hold for themselves.
	Clients, Scopes []string
}

// NewPeople returns a set of users in which letter case does not matter.
func NewPeople(users, roles []string) People {
	var p People
	for _, user := range users {
		p.users = append(p.users, delegate.NormalizeName(user))
	}
	for _, role := range roles {
		p.roles = append(p.roles, delegate.NormalizeName(role))
	}
	return p
}

func (p People) empty() bool { return len(p.users)+len(p.roles)+len(p.Clients)+len(p.Scopes) == 0 }

func (p People) include(user delegate.Principal) bool {
	return slices.Contains(p.users, user.Username()) || slices.ContainsFunc(p.roles, user.HasRole)
}

func (p People) includeToken(c *Caller) bool {
	return c.Client != "" && slices.Contains(p.Clients, c.Client) ||
		slices.ContainsFunc(c.Scopes, func(scope string) bool { return slices.Contains(p.Scopes, scope) })
}

// Rule is one protect block.
type Rule struct {
	// Deny wins over Allow, and an empty Allow admits everyone who is logged in.
	Allow, Deny People

	// Backends and Domains, if set, are the only ones whose users may enter.
	Backends, Domains []string

	DisabledServices []delegate.Service

	// SecondFactor asks for one, and Methods, if set, are those that will do.
	SecondFactor bool
	Methods      session.Methods

	// Basic takes passwords and personal access tokens. PassCredentials sends on
	// what was read.
	Basic           bool
	Bearers         []Bearer
	PassCredentials bool

	// Presentation is nil for the default one.
	Presentation *Presentation

	MaxAge     time.Duration
	Public     []Pattern
	Preflights bool
}

// Verdict is what becomes of a request. The zero value lets nobody in.
type Verdict int

// The verdicts.
const (
	Forbid    Verdict = iota // logged in, and not allowed
	Challenge                // must log in, or prove more
	Admit
)

// Decide judges a caller, who is nil if nobody is logged in. The need is at least
// that of [Rule.Need].
func (r *Rule) Decide(c *Caller, need session.Need) Verdict {
	switch {
	case c == nil && r.TakesCredentials():
		return Challenge
	case r.refusal(c) != nil:
		return Forbid
	case c == nil || !c.Proof.Meets(need):
		return Challenge
	}
	return Admit
}

// Refusal returns the reason for a verdict of [Forbid].
func (r *Rule) Refusal(c *Caller) error {
	return cmp.Or(r.refusal(c), delegate.Refuse(delegate.NotAuthorized, "the request's cookie and credentials are of two users"))
}

func (r *Rule) refusal(c *Caller) error {
	switch {
	case c == nil:
		return r.Check(delegate.Browser, nil)
	case r.Deny.includeToken(c):
		return delegate.Refuse(delegate.NotAuthorized, "a deny rule names the token's client or one of its scopes")
	case c.Session != nil:
		// An allow for a client or scope admits no user: any user can consent to those.
		return r.Check(c.Service, &c.Session.Principal)
	case !r.Allow.includeToken(c):
		return delegate.Refuse(delegate.NotAuthorized, "a client's own token is no user, and no allow rule names the client or one of its scopes")
	}
	return nil
}

// TakesCredentials reports whether there is a way in other than the cookie.
func (r *Rule) TakesCredentials() bool { return r.Basic || len(r.Bearers) > 0 }

// takes reports whether an Authorization header is of a kind that the rule reads.
func (r *Rule) takes(authorization string) bool {
	scheme, value, _ := strings.Cut(authorization, " ")
	if strings.EqualFold(scheme, "Bearer") {
		return len(r.Bearers) > 0 || r.Basic && login.IsAccessToken(value)
	}
	return r.Basic && strings.EqualFold(scheme, "Basic")
}

// Consumes reports whether an Authorization header must be kept from the
// application. One that was not read may be the application's own token, but where
// Basic is on, a password is ours even then. Where we put an identity into the
// header, no visitor may.
func (r *Rule) Consumes(authorization string, wasRead bool) bool {
	if r.Presentation.SetsAuthorization() {
		return true
	}
	return !r.PassCredentials && (wasRead && r.takes(authorization) || (&Rule{Basic: r.Basic}).takes(authorization))
}

// Check returns why the rule keeps a user out however much they prove, or nil.
// With no user it judges the way in alone.
func (r *Rule) Check(service delegate.Service, user *delegate.Principal) error {
	switch {
	case slices.Contains(r.DisabledServices, service):
		return delegate.Refuse(delegate.ServiceNotAuthorized, "the service %s is switched off for this application", service)
	case user == nil:
		return nil
	case len(r.Backends) > 0 && !slices.Contains(r.Backends, user.Source()):
		return delegate.Refuse(delegate.NotAuthorized, "the application does not accept users of backend %s", user.Source())
	case len(r.Domains) > 0 && !slices.Contains(r.Domains, user.Domain()):
		return delegate.Refuse(delegate.NotAuthorized, "the application does not accept users of the domain %q", user.Domain())
	case r.Deny.include(*user):
		return delegate.Refuse(delegate.NotAuthorized, "a deny rule names the user or one of their roles")
	case !r.Allow.empty() && !r.Allow.include(*user):
		return delegate.Refuse(delegate.NotAuthorized, "no allow rule names the user or one of their roles")
	}
	return nil
}

// Need returns what a visitor must have proved.
func (r *Rule) Need(now time.Time) session.Need {
	need := session.Need{SecondFactor: r.SecondFactor, Methods: r.Methods}
	if r.MaxAge > 0 {
		need.Since = now.Add(-r.MaxAge)
	}
	return need
}

// IsPublic reports whether every one of a request's paths is public, however
// the application may read it.
func (r *Rule) IsPublic(paths ...string) bool {
	if len(r.Public) == 0 {
		return false
	}
	for _, path := range paths {
		readings, ok := Readings(path)
		if !ok {
			return false
		}
		for _, reading := range readings {
			if !slices.ContainsFunc(r.Public, func(p Pattern) bool { return p.matches(reading) }) {
				return false
			}
		}
	}
	return len(paths) > 0
}

// IsPreflight reports whether a request has the exact shape of a browser's CORS
// preflight, and nothing that could make an application take it for more.
func IsPreflight(r *http.Request) bool {
	if r.Method != http.MethodOptions || r.ContentLength != 0 ||
		r.Header.Get("Origin") == "" || r.Header.Get("Access-Control-Request-Method") == "" {
		return false
	}
	for _, name := range []string{authorization, "Upgrade", "X-Http-Method-Override", "X-Http-Method", "X-Method-Override"} {
		if r.Header[name] != nil {
			return false
		}
	}
	return !r.URL.Query().Has("_method")
}
