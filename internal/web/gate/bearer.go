package gate

import (
	"cmp"
	"context"
	"errors"
	"net/http"
	"slices"
	"strings"
	"time"

	"github.com/gatehouse-auth/gatehouse/delegate"
	"github.com/gatehouse-auth/gatehouse/internal/auth/firstfactor"
	"github.com/gatehouse-auth/gatehouse/internal/auth/login"
	"github.com/gatehouse-auth/gatehouse/internal/auth/provider"
	"github.com/gatehouse-auth/gatehouse/internal/core/session"
	"github.com/gatehouse-auth/gatehouse/internal/core/site"
	"github.com/gatehouse-auth/gatehouse/oauth"
)

// Bearer says which tokens of one issuer a rule takes.
type Bearer struct {
	// Provider names another issuer, and is empty for our own.
	Provider string

	// Audience defaults to the request's origin. A token needs all the Scopes.
	Audience string
	Scopes   []string
}

// ScopeError refuses a good token that lacks some of these scopes.
type ScopeError struct{ Scopes []string }

func (e *ScopeError) Error() string {
	return "the token needs the scopes " + strings.Join(e.Scopes, " ")
}

func (b Bearer) checkScopes(granted []string) error {
	if slices.ContainsFunc(b.Scopes, func(scope string) bool { return !slices.Contains(granted, scope) }) {
		return &ScopeError{b.Scopes}
	}
	return nil
}

func (a *authenticator) byBearer(r *http.Request, req *site.Request, rule *Rule, token string) (*Caller, error) {
	for _, bearer := range rule.Bearers {
		// What the token claims only picks the keys that it is checked against.
		i := slices.IndexFunc(a.Providers, func(p *provider.Provider) bool { return p.Name == bearer.Provider })
		if i >= 0 && a.Providers[i].Issuer == provider.ClaimedIssuer(token) {
			return a.byForeignToken(r, req, bearer, a.Providers[i], token)
		}
	}
	for _, bearer := range rule.Bearers {
		if bearer.Provider == "" && a.Issuer != nil {
			c, err := a.byOwnToken(r.Context(), req, bearer, token)
			if errors.Is(err, oauth.ErrInvalidToken) || errors.Is(err, session.ErrNone) {
				err = a.refuse(r.Context(), req, "the access token is unknown, expired, revoked or meant for another application")
			}
			return c, err
		}
	}
	return nil, a.refuse(r.Context(), req, "the token is from no issuer that the application accepts; it names %.200q", provider.ClaimedIssuer(token))
}

func (a *authenticator) byOwnToken(ctx context.Context, req *site.Request, bearer Bearer, value string) (*Caller, error) {
	token, err := a.Issuer.Verify(ctx, value)
	if err != nil {
		return nil, err
	}
	audience := cmp.Or(bearer.Audience, string(req.Origin))
	if !slices.Contains(token.Audience, audience) && (bearer.Audience != "" || !slices.Contains(token.Audience, audience+"/")) {
		return nil, oauth.ErrInvalidToken
	}
	c := &Caller{Client: token.ClientID, Scopes: token.Scopes, Proof: session.Proof{At: token.Proof.Time}}
	c.again = func(ctx context.Context) (*Caller, error) { return a.byOwnToken(ctx, req, bearer, value) }
	if token.User != nil {
		c.Session, err = a.Sessions.ByID(ctx, token.SessionID)
		if err != nil {
			return nil, err
		}
		c.Proof = c.Session.ProofOf(token.Proof.Detail, token.Proof.Time, token.Proof.Methods)
	}
	return c, bearer.checkScopes(token.Scopes)
}

func (a *authenticator) byForeignToken(r *http.Request, req *site.Request, bearer Bearer, from *provider.Provider, token string) (*Caller, error) {
	request := r.Clone(context.WithoutCancel(r.Context()))
	var find func(ctx context.Context) (*Caller, error)
	find = func(ctx context.Context) (*Caller, error) {
		verified, err := from.VerifyToken(ctx, token, cmp.Or(bearer.Audience, string(req.Origin)))
		if delegate.ReasonOf(err) != "" {
			return nil, a.refuse(ctx, req, "the token of provider %s: %v", from.Name, err)
		} else if err != nil {
			return nil, err
		}
		c := &Caller{Client: verified.Client, Scopes: verified.Scopes, again: find}
		if verified.Vouched != nil {
			c.Proof = verified.Vouched.Proof
			c.Session, err = a.remembered(ctx, claimantAt(req, "token "+token), token, time.Time{}, func() (*session.Session, error) {
				return a.Logins.ByProvider(ctx, login.DirectRequest{
					Request: firstfactor.Request{HTTP: request, Service: delegate.Bearer, Application: string(req.Origin), Address: req.Address},
					Expires: a.Now().Add(rememberLife),
				}, *verified.Vouched)
			})
		}
		if err != nil {
			return nil, err
		}
		return c, bearer.checkScopes(verified.Scopes)
	}
	return find(r.Context())
}
