package gate

import (
	"context"
	"encoding/base64"
	"errors"
	"net/http"
	"net/netip"
	"strings"
	"sync/atomic"
	"time"
	"unicode/utf8"

	"golang.org/x/text/encoding/charmap"

	"github.com/gatehouse-auth/gatehouse/delegate"
	"github.com/gatehouse-auth/gatehouse/internal/auth/accesstoken"
	"github.com/gatehouse-auth/gatehouse/internal/auth/firstfactor"
	"github.com/gatehouse-auth/gatehouse/internal/auth/login"
	"github.com/gatehouse-auth/gatehouse/internal/base/secret"
	"github.com/gatehouse-auth/gatehouse/internal/core/session"
	"github.com/gatehouse-auth/gatehouse/internal/core/site"
)

func (a *authenticator) byBasic(r *http.Request, req *site.Request, rule *Rule, encoded string) (*Caller, error) {
	decoded, err := base64.StdEncoding.DecodeString(encoded)
	if err == nil && !utf8.Valid(decoded) {
		decoded, err = charmap.ISO8859_1.NewDecoder().Bytes(decoded) // as older clients send it
	}
	username, password, ok := strings.Cut(string(decoded), ":")
	switch {
	case err != nil || !ok:
		return nil, a.refuse(r.Context(), req, "the Basic credentials are malformed")
	case accesstoken.Is(password):
		return a.byAccessToken(r.Context(), req, password)
	case accesstoken.Is(username):
		// Tools put a token there too, and as a name it would be logged.
		return a.byAccessToken(r.Context(), req, username)
	}

	// A long request may outlast the remembered login. It then logs in again with this copy.
	request := r.Clone(context.WithoutCancel(r.Context()))
	var find func(ctx context.Context) (*Caller, error)
	find = func(ctx context.Context) (*Caller, error) {
		var since time.Time
		if rule.MaxAge > 0 {
			since = a.Now().Add(-rule.MaxAge / 2) // log in again early, which costs a program nothing
		}
		found, err := a.remembered(ctx, claimantAt(req, "user "+username), encoded, since, func() (*session.Session, error) {
			direct := a.basicLogin(request, req, rule)
			direct.Username, direct.Password = username, password
			return a.Logins.ByPassword(ctx, direct)
		})
		if err != nil {
			return nil, err
		}
		return &Caller{Session: found, Proof: found.Proof, Service: delegate.Basic, again: find}, nil
	}
	return find(r.Context())
}

// byHook returns the caller whose credentials a get_credentials hook finds in a request that
// would otherwise be asked for a Basic password, or nil. A page load meets the hook at the
// login page.
func (a *authenticator) byHook(r *http.Request, req *site.Request, rule *Rule) (*Caller, error) {
	if !rule.Basic || !a.Logins.FirstFactor.HasCredentialsHook() || site.WantsPage(r) && rule.Check(delegate.Browser, nil) == nil {
		return nil, nil
	}
	// A hook may go by a certificate or a cookie, which a browser adds to another site's requests too.
	if r.Header.Get("Sec-Fetch-Site") == "cross-site" {
		return nil, nil
	}
	// A long request may outlast its session. It then logs in again with this copy.
	request := r.Clone(context.WithoutCancel(r.Context()))
	var logIn func(ctx context.Context) (*Caller, error)
	logIn = func(ctx context.Context) (*Caller, error) {
		opened, err := a.Logins.ByHook(ctx, a.basicLogin(request, req, rule))
		if errors.Is(err, session.ErrNone) {
			return nil, nil
		} else if err != nil {
			return nil, err
		}
		caller := a.sessionCaller(opened, delegate.Basic)
		bySession := caller.again
		caller.again = func(ctx context.Context) (*Caller, error) {
			if now, err := bySession(ctx); !errors.Is(err, session.ErrNone) {
				return now, err
			}
			return logIn(ctx)
		}
		return caller, nil
	}
	return logIn(r.Context())
}

func (a *authenticator) basicLogin(r *http.Request, req *site.Request, rule *Rule) login.DirectRequest {
	return login.DirectRequest{
		Request: firstfactor.Request{HTTP: r, Service: delegate.Basic, Application: string(req.Origin), Page: string(req.Origin) + req.URI, Address: req.Address},
		Expires: a.Now().Add(min(rememberLife, a.Sessions.Checker.Interval)), Need: session.Need{SecondFactor: rule.SecondFactor},
	}
}

func (a *authenticator) byAccessToken(ctx context.Context, req *site.Request, token string) (*Caller, error) {
	found, err := a.Tokens.Use(ctx, token, req.Origin, req.Address)
	if errors.Is(err, session.ErrNone) {
		return nil, a.refuse(ctx, req, "the personal access token is unknown, expired or revoked")
	} else if err != nil {
		return nil, err
	}
	return a.sessionCaller(found, delegate.Basic), nil
}

// rememberLife is how long a password or a provider's token is accepted without a new
// login.
const rememberLife = 2 * time.Minute

// claimant is the user whom a credential names, with its origin and address. Hooks may
// decide by those, so a remembered login holds only for the same ones.
type claimant struct {
	origin  site.Origin
	address netip.Addr
	name    secret.Digest
}

func claimantAt(req *site.Request, name string) claimant {
	return claimant{req.Origin, req.Address, secret.Hash(name)}
}

// memory is a login that need not be repeated.
type memory struct {
	tag       string
	sessionID string

	// misses counts the other credentials that have been tried under this name.
	misses atomic.Int64
}

// recall returns the live session that a credential has opened, or [session.ErrNone].
func (a *authenticator) recall(ctx context.Context, who claimant, tag string) (*session.Session, error) {
	known, ok := a.logins.GetIfPresent(who)
	switch {
	case !ok:
	case !secret.Equal(known.tag, tag):
		known.misses.Add(1)
	case known.misses.Load() < int64(a.AccountFailures):
		// After that many misses the throttle must decide, or someone at the same address
		// could guess here without limit.
		return a.Sessions.ByID(ctx, known.sessionID)
	}
	return nil, session.ErrNone
}

// remembered returns the session that a credential has opened since a time, or else
// has one request open it while the others wait.
func (a *authenticator) remembered(ctx context.Context, who claimant, credential string, since time.Time, open func() (*session.Session, error)) (*session.Session, error) {
	tag := a.Key.For("credential", string(who.origin), who.address.String(), credential).Tag()
	if found, err := a.recall(ctx, who, tag); err == nil && !found.Started.Before(since) || err != nil && !errors.Is(err, session.ErrNone) {
		return found, err
	}
	leader := false
	opened, err, _ := a.opening.Do(tag, func() (any, error) {
		leader = true
		opened, err := open()
		if err == nil && !opened.Attempt.Supplied {
			a.logins.Set(who, &memory{tag: tag, sessionID: opened.ID})
		}
		return opened, err
	})
	if err != nil && !leader && a.Logins.FirstFactor.HasCredentialsHook() {
		return open() // a hook may have refused the other request for something else than this credential
	} else if err != nil {
		return nil, err
	}
	if found := opened.(*session.Session); leader || !found.Attempt.Supplied {
		return found, nil
	}
	return open() // a hook identified the other request by something else than this credential
}
