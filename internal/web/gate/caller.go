package gate

import (
	"context"
	"errors"
	"net/http"
	"slices"
	"strings"
	"time"

	"github.com/maypok86/otter/v2"
	"golang.org/x/sync/singleflight"

	"github.com/gatehouse-auth/gatehouse/delegate"
	"github.com/gatehouse-auth/gatehouse/internal/auth/login"
	"github.com/gatehouse-auth/gatehouse/internal/auth/provider"
	"github.com/gatehouse-auth/gatehouse/internal/base/secret"
	"github.com/gatehouse-auth/gatehouse/internal/core/audit"
	"github.com/gatehouse-auth/gatehouse/internal/core/session"
	"github.com/gatehouse-auth/gatehouse/internal/core/site"
	"github.com/gatehouse-auth/gatehouse/oauth"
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

// Keeper finds out who is behind a request, and tells applications.
type Keeper struct {
	Sessions  *session.Manager
	Logins    *login.Service
	Issuer    *oauth.Issuer // may be nil
	Providers []*provider.Provider
	Key       secret.Key
	Now       func() time.Time

	// logins holds the session that a credential opened, so that a busy client
	// does not log in for each request.
	logins     *otter.Cache[claimant, *memory]
	assertions *otter.Cache[secret.Digest, assertion]
	working    singleflight.Group
}

// Ready makes the keeper's caches, and returns it.
func (k *Keeper) Ready() *Keeper {
	k.logins = otter.Must(&otter.Options[claimant, *memory]{MaximumSize: maxCached})
	k.assertions = otter.Must(&otter.Options[secret.Digest, assertion]{MaximumSize: maxCached})
	return k
}

// ByCookie returns the caller that a request's cookie names, or nil.
func (k *Keeper) ByCookie(ctx context.Context, visit *site.Visit, rule *Rule) (*Caller, error) {
	if rule.TakesCredentials() && (slices.Contains(rule.DisabledServices, delegate.Browser) || slices.Contains(k.Logins.Door.DisabledServices, delegate.Browser)) {
		return nil, nil
	}
	return browserCaller(k.Sessions.Find(ctx, visit.Cookie(site.SessionCookie), visit.Origin))
}

func browserCaller(found *session.Session, err error) (*Caller, error) {
	if errors.Is(err, session.ErrNone) {
		return nil, nil
	} else if err != nil {
		return nil, err
	}
	return &Caller{Session: found, Proof: found.Proof, Service: delegate.Browser}, nil
}

// Again returns a caller as they are now, or nil if they are gone.
func (k *Keeper) Again(ctx context.Context, c *Caller) (*Caller, error) {
	if c.ByCookie() {
		// A step up replaces the cookie, and must not cut off what it had opened.
		now, err := browserCaller(k.Sessions.ByID(ctx, c.Session.ID))
		if now != nil {
			now.Proof = c.Proof
		}
		return now, err
	}
	return c.again(ctx)
}

// ByCredential returns the caller that a request's Authorization names, or nil if
// it has none that the rule takes. A [*delegate.Refusal] has been audited.
func (k *Keeper) ByCredential(r *http.Request, visit *site.Visit, rule *Rule) (*Caller, error) {
	scheme, value, _ := strings.Cut(visit.Authorization, " ")
	value = strings.TrimSpace(value)
	isBasic, isBearer := strings.EqualFold(scheme, "Basic"), strings.EqualFold(scheme, "Bearer")
	switch {
	case !rule.takes(visit.Authorization):
		return nil, nil
	case len(value) > maxCredentialBytes:
		return nil, k.refuse(r.Context(), visit, "the credential is longer than %d bytes", maxCredentialBytes)
	case isBasic:
		return k.byBasic(r, visit, rule, value)
	case isBearer && rule.Basic && login.IsAccessToken(value):
		return k.byAccessToken(r.Context(), visit, value)
	}
	return k.byBearer(r, visit, rule, value)
}

func (k *Keeper) refuse(ctx context.Context, visit *site.Visit, format string, args ...any) error {
	err := delegate.Refuse(delegate.InvalidCredentials, format, args...)
	k.Logins.Audit.Record(ctx, audit.Event{Kind: audit.LoginRefused, Address: visit.Address, Application: string(visit.Origin)}.Because(err))
	return err
}

// sessionCaller returns a caller who lasts as long as a session does.
func (k *Keeper) sessionCaller(found *session.Session, service delegate.Service) *Caller {
	c := &Caller{Session: found, Proof: found.Proof, Service: service}
	c.again = func(ctx context.Context) (*Caller, error) {
		now, err := k.Sessions.ByID(ctx, found.ID)
		if err != nil {
			return nil, err
		}
		return k.sessionCaller(now, service), nil
	}
	return c
}
