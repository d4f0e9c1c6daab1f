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

func (k *Keeper) byBearer(r *http.Request, visit *site.Visit, rule *Rule, token string) (*Caller, error) {
	for _, bearer := range rule.Bearers {
		// What the token claims only picks the keys that it is checked against.
		i := slices.IndexFunc(k.Providers, func(p *provider.Provider) bool { return p.Name == bearer.Provider })
		if i >= 0 && k.Providers[i].Issuer == provider.ClaimedIssuer(token) {
			return k.byForeignToken(r, visit, bearer, k.Providers[i], token)
		}
	}
	for _, bearer := range rule.Bearers {
		if bearer.Provider == "" && k.Issuer != nil {
			c, err := k.byOwnToken(r.Context(), visit, bearer, token)
			if errors.Is(err, oauth.ErrInvalidToken) || errors.Is(err, session.ErrNone) {
				err = k.refuse(r.Context(), visit, "the access token is unknown, expired, revoked or meant for another application")
			}
			return c, err
		}
	}
	return nil, k.refuse(r.Context(), visit, "the token is from no issuer that the application accepts")
}

func (k *Keeper) byOwnToken(ctx context.Context, visit *site.Visit, bearer Bearer, value string) (*Caller, error) {
	token, err := k.Issuer.Verify(ctx, value)
	if err != nil {
		return nil, err
	}
	audience := cmp.Or(bearer.Audience, string(visit.Origin))
	if !slices.Contains(token.Audience, audience) && (bearer.Audience != "" || !slices.Contains(token.Audience, audience+"/")) {
		return nil, oauth.ErrInvalidToken
	}
	c := &Caller{Client: token.ClientID, Scopes: token.Scopes, Proof: session.Proof{At: token.Proof.Time}}
	c.again = func(ctx context.Context) (*Caller, error) { return k.byOwnToken(ctx, visit, bearer, value) }
	if token.User != nil {
		if c.Session, err = k.Sessions.ByID(ctx, token.SessionID); err != nil {
			return nil, err
		}
		c.Proof = c.Session.ProofOf(token.Proof.Detail, token.Proof.Time, token.Proof.Methods)
	}
	return c, bearer.checkScopes(token.Scopes)
}

func (k *Keeper) byForeignToken(r *http.Request, visit *site.Visit, bearer Bearer, from *provider.Provider, token string) (*Caller, error) {
	request := r.Clone(context.WithoutCancel(r.Context()))
	var find func(ctx context.Context) (*Caller, error)
	find = func(ctx context.Context) (*Caller, error) {
		verified, err := from.VerifyToken(ctx, token, cmp.Or(bearer.Audience, string(visit.Origin)))
		if delegate.ReasonOf(err) != "" {
			return nil, k.refuse(ctx, visit, "the token of provider %s: %v", from.Name, err)
		} else if err != nil {
			return nil, err
		}
		c := &Caller{Client: verified.Client, Scopes: verified.Scopes, again: find}
		if verified.Vouched != nil {
			c.Proof = verified.Vouched.Proof
			c.Session, err = k.remembered(ctx, claimantAt(visit, "token "+token), token, time.Time{}, func() (*session.Session, error) {
				return k.Logins.DirectVouched(ctx, login.DirectLogin{
					Request: request, Service: delegate.Bearer, Application: string(visit.Origin), Address: visit.Address,
					Expires: k.Now().Add(rememberLife),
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
