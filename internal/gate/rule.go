// Package gate decides whether a request may pass, and hands the identity to
// the application. Start at [Rule.Decide].
package gate

import (
	"net/http"
	"slices"
	"time"

	"github.com/gatehouse-auth/gatehouse/delegate"
	"github.com/gatehouse-auth/gatehouse/internal/account"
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

func (p People) include(a *account.Account) bool {
	return slices.Contains(p.users, a.Properties.Username) || a.HasAnyRole(p.roles)
}

// Rule is one protect block.
type Rule struct {
	// Deny wins over Allow, and an empty Allow admits everyone who is logged in.
	Allow, Deny People

	Public       []Pattern
	SecondFactor bool
	MaxAge       time.Duration
	Preflights   bool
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
	case s == nil:
		return Challenge
	case r.Deny.include(&s.Account), !r.Allow.empty() && !r.Allow.include(&s.Account):
		return Forbid
	case !s.Proof.Meets(need):
		return Challenge
	}
	return Admit
}

// Need returns what a visitor must have proved.
func (r *Rule) Need(now time.Time) session.Need {
	need := session.Need{SecondFactor: r.SecondFactor}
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
