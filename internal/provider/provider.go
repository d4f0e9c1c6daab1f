// Package provider lets another OpenID provider vouch for users: at the login
// page through [Provider.LoginURL] and [Provider.Redeem], and for APIs through
// [Provider.VerifyToken].
//
// Its methods return a [*delegate.Refusal] for what does not hold, and any other
// error if the provider could not be asked.
package provider

import (
	"context"
	"errors"
	"fmt"
	"net/http"
	"net/url"
	"strings"
	"sync"
	"time"

	"github.com/coreos/go-oidc/v3/oidc"
	"github.com/go-jose/go-jose/v4"
	"github.com/go-jose/go-jose/v4/jwt"
	"golang.org/x/oauth2"

	"github.com/gatehouse-auth/gatehouse/delegate"
	"github.com/gatehouse-auth/gatehouse/internal/secret"
)

const (
	// retryWait spares a provider that is down a request for each of ours.
	retryWait = 5 * time.Second

	clockSkew = time.Minute
)

// Provider is one issuer. It is first contacted when it is needed, so one that is
// down holds up nothing else.
type Provider struct {
	// Name qualifies its users' names, and Label is shown on its button.
	Name, Label string
	Issuer      string

	// Without a ClientID it has no button, and serves only for bearer tokens.
	ClientID, ClientSecret string
	Scopes                 []string

	Mapping
	Client *http.Client
	Now    func() time.Time

	mu       sync.Mutex
	found    *oidc.Provider
	failure  error
	failedAt time.Time
}

// Authenticate lets a provider stand among the backends. It knows no passwords.
func (*Provider) Authenticate(context.Context, delegate.Attempt) (delegate.Properties, error) {
	return delegate.Properties{}, &delegate.Refusal{Reason: delegate.UnknownUser}
}

func (p *Provider) discover(ctx context.Context) (*oidc.Provider, error) {
	p.mu.Lock()
	defer p.mu.Unlock()
	if p.found == nil && (p.failure == nil || p.Now().Sub(p.failedAt) >= retryWait) {
		p.found, p.failure = oidc.NewProvider(oidc.ClientContext(context.WithoutCancel(ctx), p.Client), p.Issuer)
		p.failedAt = p.Now()
	}
	if p.failure != nil {
		return nil, fmt.Errorf("provider %s: %w", p.Name, p.failure)
	}
	return p.found, nil
}

// Trip is one visit to the provider. The browser keeps it, sealed.
type Trip struct {
	Provider    string    `json:"provider"`
	RedirectURI string    `json:"redirect_uri"`
	State       string    `json:"state"`
	Nonce       string    `json:"nonce"`
	Verifier    string    `json:"verifier"`
	Since       time.Time `json:"since,omitzero"`
}

func (p *Provider) oauth2(found *oidc.Provider, trip Trip) *oauth2.Config {
	return &oauth2.Config{ClientID: p.ClientID, ClientSecret: p.ClientSecret, Endpoint: found.Endpoint(), RedirectURL: trip.RedirectURI, Scopes: p.Scopes}
}

// LoginURL returns where to send a browser. With since set, the provider is told
// to ask afresh.
func (p *Provider) LoginURL(ctx context.Context, redirectURI string, since time.Time) (string, Trip, error) {
	found, err := p.discover(ctx)
	if err != nil {
		return "", Trip{}, err
	}
	trip := Trip{p.Name, redirectURI, secret.NewToken(), secret.NewToken(), oauth2.GenerateVerifier(), since}
	options := []oauth2.AuthCodeOption{oidc.Nonce(trip.Nonce), oauth2.S256ChallengeOption(trip.Verifier)}
	if !since.IsZero() {
		options = append(options, oauth2.SetAuthURLParam("prompt", "login"), oauth2.SetAuthURLParam("max_age", "0"))
	}
	link := p.oauth2(found, trip).AuthCodeURL(trip.State, options...)
	if u, err := url.Parse(link); err != nil || checkTransport(u) != nil {
		return "", Trip{}, fmt.Errorf("provider %s: its authorization endpoint is not an https URL", p.Name)
	}
	return link, trip, nil
}

// Redeem returns the user in a provider's answer to a trip.
func (p *Provider) Redeem(ctx context.Context, trip Trip, answer url.Values) (Vouched, error) {
	switch {
	case !secret.Equal(answer.Get("state"), trip.State):
		return Vouched{}, refuse("the answer is not to this browser's request")
	case answer.Has("iss") && answer.Get("iss") != p.Issuer:
		return Vouched{}, refuse("the answer is from another issuer")
	case answer.Has("error"):
		return Vouched{}, delegate.Refuse(delegate.LoginAborted, "the provider answered %.64q", answer.Get("error"))
	}
	found, err := p.discover(ctx)
	if err != nil {
		return Vouched{}, err
	}
	ctx = oidc.ClientContext(ctx, p.Client)
	tokens, err := p.oauth2(found, trip).Exchange(ctx, answer.Get("code"), oauth2.VerifierOption(trip.Verifier))
	// The library's own text would repeat the whole response.
	if failed, ok := errors.AsType[*oauth2.RetrieveError](err); ok && failed.ErrorCode == "invalid_grant" {
		return Vouched{}, refuse("the provider did not accept the code")
	} else if ok {
		return Vouched{}, fmt.Errorf("provider %s answered %d %.64q; check client_id and client_secret", p.Name, failed.Response.StatusCode, failed.ErrorCode)
	} else if err != nil {
		return Vouched{}, fmt.Errorf("provider %s: %w", p.Name, err)
	}

	raw, _ := tokens.Extra("id_token").(string)
	token, said, err := p.verify(ctx, found, raw, p.ClientID)
	switch {
	case err != nil:
		return Vouched{}, err
	case !secret.Equal(token.Nonce, trip.Nonce):
		return Vouched{}, refuse("the ID token is not from this login")
	case len(token.Audience) > 1 && said.text("azp") != p.ClientID:
		return Vouched{}, refuse("the ID token was issued to another client")
	case !said.moment("auth_time").IsZero() && said.moment("auth_time").Add(clockSkew).Before(trip.Since):
		return Vouched{}, refuse("the provider did not ask the user again")
	}
	if said, err = p.withUserinfo(ctx, found, tokens, said); err != nil {
		return Vouched{}, err
	}
	return p.vouch(said)
}

// withUserinfo fills in what a provider tells only there.
func (p *Provider) withUserinfo(ctx context.Context, found *oidc.Provider, tokens *oauth2.Token, said claims) (claims, error) {
	if found.UserInfoEndpoint() == "" || p.hasAll(said) {
		return said, nil
	}
	var more claims
	info, err := found.UserInfo(ctx, oauth2.StaticTokenSource(tokens))
	if err == nil {
		err = info.Claims(&more)
	}
	if err != nil {
		return nil, fmt.Errorf("provider %s: userinfo: %.200s", p.Name, err.Error())
	}
	if info.Subject != said.text("sub") {
		return nil, refuse("userinfo is about another user")
	}
	if said["email"] != nil && said.text("email") != more.text("email") {
		delete(more, "email_verified") // that is about another address
	}
	for name, value := range more {
		if said[name] == nil {
			said[name] = value
		}
	}
	return said, nil
}

// VerifyToken returns the user of a JWT that the provider made for an audience.
func (p *Provider) VerifyToken(ctx context.Context, raw, audience string) (Vouched, error) {
	found, err := p.discover(ctx)
	if err != nil {
		return Vouched{}, err
	}
	if kind := strings.TrimPrefix(strings.ToLower(typeOf(raw)), "application/"); kind != "" && kind != "jwt" && kind != "at+jwt" {
		return Vouched{}, refuse("a JWT of the type %.64q is no access token", kind)
	}
	_, said, err := p.verify(ctx, found, raw, audience)
	if err != nil {
		return Vouched{}, err
	}
	if audience == p.ClientID || said["events"] != nil {
		return Vouched{}, refuse("an ID token or logout token is no access token")
	}
	return p.vouch(said)
}

func (p *Provider) verify(ctx context.Context, found *oidc.Provider, raw, audience string) (*oidc.IDToken, claims, error) {
	token, err := found.Verifier(&oidc.Config{ClientID: audience, Now: p.Now}).Verify(ctx, raw)
	// The library keeps only the text of a failure to fetch the keys.
	if err != nil && strings.Contains(err.Error(), "fetching keys") {
		return nil, nil, fmt.Errorf("provider %s: %.300s", p.Name, err.Error())
	}
	var said claims
	if err == nil {
		err = token.Claims(&said)
	}
	if err != nil {
		return nil, nil, refuse("%.200s", err.Error())
	}
	return token, said, nil
}

func refuse(format string, args ...any) error {
	return delegate.Refuse(delegate.InvalidCredentials, format, args...)
}

var publicKeyAlgorithms = []jose.SignatureAlgorithm{
	jose.RS256, jose.RS384, jose.RS512, jose.PS256, jose.PS384, jose.PS512, jose.ES256, jose.ES384, jose.ES512, jose.EdDSA,
}

// ClaimedIssuer returns the issuer that a token names, unchecked, or "" if it is no JWT.
func ClaimedIssuer(raw string) string {
	var claimed jwt.Claims
	if token, err := jwt.ParseSigned(raw, publicKeyAlgorithms); err != nil || token.UnsafeClaimsWithoutVerification(&claimed) != nil {
		return ""
	}
	return claimed.Issuer
}

func typeOf(raw string) string {
	token, err := jwt.ParseSigned(raw, publicKeyAlgorithms)
	if err != nil {
		return ""
	}
	kind, _ := token.Headers[0].ExtraHeaders[jose.HeaderType].(string)
	return kind
}
