package gate

import (
	"context"
	"errors"
	"net/http"
	"slices"
	"strings"

	"github.com/maypok86/otter/v2"
	"golang.org/x/sync/singleflight"

	"github.com/gatehouse-auth/gatehouse/delegate"
	"github.com/gatehouse-auth/gatehouse/internal/auth/accesstoken"
	"github.com/gatehouse-auth/gatehouse/internal/core/audit"
	"github.com/gatehouse-auth/gatehouse/internal/core/session"
	"github.com/gatehouse-auth/gatehouse/internal/core/site"
)

const (
	maxCredentialBytes = 16 << 10
	maxCached          = 50_000
)

// Caller is whoever is behind a request.
type Caller struct {
	// Session is nil for a client's own token, which is no user.
	Session *session.Session
	Proof   session.Proof

	// Service is empty for a bearer token, which may have a Client and Scopes.
	Service delegate.Service
	Client  string
	Scopes  []string

	// again finds the caller anew, without counting that as activity.
	again func(context.Context) (*Caller, error)
}

// ByCookie reports whether the caller is a browser.
func (c *Caller) ByCookie() bool { return c.Service == delegate.Browser }

// BrowserSession returns the session, or nil for no caller.
func (c *Caller) BrowserSession() *session.Session {
	if c == nil {
		return nil
	}
	return c.Session
}

// Subject returns what tells one caller from another.
func (c *Caller) Subject() string {
	if c.Session == nil {
		return audit.ClientPrefix + c.Client
	}
	return c.Session.Principal.Subject()
}

// Event starts an audit event about the caller.
func (c *Caller) Event(kind audit.Kind) audit.Event {
	if c.Session == nil {
		return audit.Event{Kind: kind, Actor: c.Subject()}
	}
	return c.Session.Event(kind)
}

// authenticator finds out who is behind a request.
type authenticator struct {
	*Config

	// logins holds the session that a credential opened, so that a busy client
	// does not log in for each request.
	logins  *otter.Cache[claimant, *memory]
	opening singleflight.Group
}

// byCookie returns the caller that a request's cookie names, or nil.
func (a *authenticator) byCookie(ctx context.Context, req *site.Request, rule *Rule) (*Caller, error) {
	if rule.TakesCredentials() && (slices.Contains(rule.DisabledServices, delegate.Browser) || slices.Contains(a.Door.DisabledServices, delegate.Browser)) {
		return nil, nil
	}
	return browserCaller(a.Sessions.Find(ctx, req.Cookie(site.SessionCookie), req.Origin))
}

func browserCaller(found *session.Session, err error) (*Caller, error) {
	if errors.Is(err, session.ErrNone) {
		return nil, nil
	} else if err != nil {
		return nil, err
	}
	return &Caller{Session: found, Proof: found.Proof, Service: delegate.Browser}, nil
}

// again returns a caller as they are now, or nil if they are gone.
func (a *authenticator) again(ctx context.Context, c *Caller) (*Caller, error) {
	if c.ByCookie() {
		// Look up by id, since a step-up replaces the cookie and must not end the requests
		// under way.
		now, err := browserCaller(a.Sessions.ByID(ctx, c.Session.ID))
		if now != nil {
			now.Proof = c.Proof
		}
		return now, err
	}
	return c.again(ctx)
}

// byCredential returns the caller that a request's Authorization or a hook names, or nil
// if it has no credential that the rule takes. A [*delegate.Refusal] has been audited.
func (a *authenticator) byCredential(r *http.Request, req *site.Request, rule *Rule) (*Caller, error) {
	scheme, value, _ := strings.Cut(req.Authorization, " ")
	value = strings.TrimSpace(value)
	isBasic, isBearer := strings.EqualFold(scheme, "Basic"), strings.EqualFold(scheme, "Bearer")
	switch {
	case !rule.takes(req.Authorization):
		return a.byHook(r, req, rule)
	case len(value) > maxCredentialBytes:
		return nil, a.refuse(r.Context(), req, "the credential is longer than %d bytes", maxCredentialBytes)
	case isBasic:
		return a.byBasic(r, req, rule, value)
	case isBearer && rule.Basic && accesstoken.Is(value):
		return a.byAccessToken(r.Context(), req, value)
	}
	return a.byBearer(r, req, rule, value)
}

func (a *authenticator) refuse(ctx context.Context, req *site.Request, format string, args ...any) error {
	err := delegate.Refuse(delegate.InvalidCredentials, format, args...)
	a.Audit.Record(ctx, audit.Event{Kind: audit.LoginRefused, Address: req.Address, Application: string(req.Origin)}.Because(err))
	return err
}

// sessionCaller returns a caller who lasts as long as a session does.
func (a *authenticator) sessionCaller(found *session.Session, service delegate.Service) *Caller {
	c := &Caller{Session: found, Proof: found.Proof, Service: service}
	c.again = func(ctx context.Context) (*Caller, error) {
		now, err := a.Sessions.ByID(ctx, found.ID)
		if err != nil {
			return nil, err
		}
		return a.sessionCaller(now, service), nil
	}
	return c
}
