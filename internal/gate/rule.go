// Package gate decides whether a request may pass, and hands the identity to
// the application. Start at [Rule.Decide].
package gate

import (
	"net/http"
	"slices"
	"time"

	"github.com/gatehouse-auth/gatehouse/delegate"
	"github.com/gatehouse-auth/gatehouse/internal/session"
)

// People is a set of users, given by name or by role.
type People struct{ users, roles []string }

// NewPeople returns the set in which letter case does not matter.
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

func (p People) empty() bool { return len(p.users) == 0 && len(p.roles) == 0 }

func (p People) include(user delegate.Principal) bool {
	return slices.Contains(p.users, user.Username()) || slices.ContainsFunc(p.roles, user.HasRole)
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

// Decide judges a session, which is nil for a visitor who is not logged in. The
// need is at least that of [Rule.Need].
func (r *Rule) Decide(s *session.Session, need session.Need) Verdict {
	switch {
	case r.Check(delegate.Browser, s.User()) != nil:
		return Forbid
	case s == nil:
		return Challenge
	case !s.Proof.Meets(need):
		return Challenge
	}
	return Admit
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
	for _, name := range []string{"Upgrade", "X-Http-Method-Override", "X-Http-Method", "X-Method-Override"} {
		if r.Header[name] != nil {
			return false
		}
	}
	return !r.URL.Query().Has("_method")
}
