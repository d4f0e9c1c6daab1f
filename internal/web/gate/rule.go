package gate

import (
	"fmt"
	"net/http"
	"slices"
	"strings"
	"time"

	"github.com/gatehouse-auth/gatehouse/delegate"
	"github.com/gatehouse-auth/gatehouse/internal/auth/accesstoken"
	"github.com/gatehouse-auth/gatehouse/internal/auth/admission"
	"github.com/gatehouse-auth/gatehouse/internal/core/mfa"
	"github.com/gatehouse-auth/gatehouse/internal/core/session"
)

// People is a set of callers.
type People struct {
	users []string
	roles admission.Roles

	// Clients and Scopes name the tokens that clients hold for themselves.
	Clients, Scopes []string
}

// NewPeople returns a set of users in which letter case does not matter.
func NewPeople(users, roles []string) People {
	var p People
	for _, user := range users {
		p.users = append(p.users, delegate.NormalizeName(user))
	}
	p.roles = admission.NewRoles(roles)
	return p
}

// AlsoAs adds to each user the name that a login under theirs would lead to, such as
// alice for CORP\alice.
func (p *People) AlsoAs(accountName func(typed string) string) {
	for _, user := range p.users {
		p.users = append(p.users, accountName(user))
	}
}

func (p People) empty() bool {
	return len(p.users)+len(p.Clients)+len(p.Scopes) == 0 && p.roles.Empty()
}

func (p People) names(user *session.Session) bool {
	return len(p.users) > 0 && slices.Contains(p.users, user.Principal.Username())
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
	Methods      mfa.Methods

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

// TakesCredentials reports whether there is a way in other than the cookie.
func (r *Rule) TakesCredentials() bool { return r.Basic || len(r.Bearers) > 0 }

// takes reports whether an Authorization header is of a kind that the rule reads.
func (r *Rule) takes(authorization string) bool {
	scheme, value, _ := strings.Cut(authorization, " ")
	if strings.EqualFold(scheme, "Bearer") {
		return len(r.Bearers) > 0 || r.Basic && accesstoken.Is(value)
	}
	return r.Basic && strings.EqualFold(scheme, "Basic")
}

// Consumes reports whether an Authorization header must be removed before the application
// sees it. A header that the gate did not read may be the application's own, and stays.
// But with Basic on, a password is always removed; and so is any header if we send the
// identity in it.
func (r *Rule) Consumes(authorization string, wasRead bool) bool {
	if r.Presentation.SetsAuthorization() {
		return true
	}
	return !r.PassCredentials && (wasRead && r.takes(authorization) || (&Rule{Basic: r.Basic}).takes(authorization))
}

// Check implements [admission.Rule]. With no user it judges the way in alone.
func (r *Rule) Check(service delegate.Service, user *session.Session) error {
	switch {
	case slices.Contains(r.DisabledServices, service):
		return delegate.Refuse(delegate.ServiceNotAuthorized, "the service %s is switched off for this application", service)
	case user == nil:
		return nil
	case len(r.Backends) > 0 && !slices.Contains(r.Backends, user.Principal.Source()):
		return delegate.Refuse(delegate.NotAuthorized, "the application does not accept users of backend %s", user.Principal.Source())
	case len(r.Domains) > 0 && !slices.Contains(r.Domains, user.Principal.Domain()):
		return delegate.Refuse(delegate.NotAuthorized, "the application does not accept users of the domain %q", user.Principal.Domain())
	}
	denied, doubt := r.Deny.roles.Restrict(user)
	switch {
	case denied || r.Deny.names(user):
		return delegate.Refuse(delegate.NotAuthorized, "a deny rule names the user or one of their roles")
	case !r.Allow.empty() && !r.Allow.names(user) && !r.Allow.roles.Grant(user):
		return delegate.Refuse(delegate.NotAuthorized, "no allow rule names the user or one of their roles")
	case doubt != nil:
		return fmt.Errorf("a deny rule cannot be checked: %w", doubt)
	}
	return nil
}

// Need implements [admission.Rule].
func (r *Rule) Need(now func() time.Time) session.Need {
	need := session.Need{SecondFactor: r.SecondFactor, Methods: r.Methods}
	if r.MaxAge > 0 {
		need.Since = now().Add(-r.MaxAge)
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
