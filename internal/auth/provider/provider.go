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
	"strconv"
	"strings"
	"sync"
	"sync/atomic"
	"time"

	"github.com/coreos/go-oidc/v3/oidc"
	"golang.org/x/oauth2"

	"github.com/gatehouse-auth/gatehouse/delegate"
	"github.com/gatehouse-auth/gatehouse/internal/base/secret"
)

const (
	clockSkew = time.Minute

	// Many providers say when they asked the user only if they are given a max_age.
	anyAge = 30 * 24 * time.Hour

	// A need this strict is also put as prompt=login, which more providers heed.
	strictAge = time.Hour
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

	last   atomic.Pointer[discovery]
	asking sync.Mutex
}

// LoginState is what a login at the provider must remember. The browser keeps it, sealed.
type LoginState struct {
	Provider    string    `json:"provider"`
	RedirectURI string    `json:"redirect_uri"`
	State       string    `json:"state"`
	Nonce       string    `json:"nonce"`
	Verifier    string    `json:"verifier"`
	Since       time.Time `json:"since,omitzero"`
}

func (p *Provider) oauth2(found *oidc.Provider, login LoginState) *oauth2.Config {
	endpoint := found.Endpoint()
	if p.ClientSecret == "" {
		endpoint.AuthStyle = oauth2.AuthStyleInParams
	}
	return &oauth2.Config{ClientID: p.ClientID, ClientSecret: p.ClientSecret, Endpoint: endpoint, RedirectURL: login.RedirectURI, Scopes: p.Scopes}
}

// LoginURL returns where to send a browser. The provider is told to ask the user
// afresh unless it has done so since the given time, which may be zero.
func (p *Provider) LoginURL(ctx context.Context, redirectURI string, since time.Time) (string, LoginState, error) {
	found, err := p.discover(ctx)
	if err != nil {
		return "", LoginState{}, err
	}
	login := LoginState{p.Name, redirectURI, secret.NewToken(), secret.NewToken(), oauth2.GenerateVerifier(), since}
	maxAge := max(min(p.Now().Sub(since), anyAge), 0)
	options := []oauth2.AuthCodeOption{
		oidc.Nonce(login.Nonce), oauth2.S256ChallengeOption(login.Verifier), oauth2.SetAuthURLParam("max_age", strconv.Itoa(int(maxAge.Seconds()))),
	}
	if maxAge < strictAge {
		options = append(options, oauth2.SetAuthURLParam("prompt", "login"))
	}
	link := p.oauth2(found, login).AuthCodeURL(login.State, options...)
	if u, err := url.Parse(link); err != nil || checkTransport(u) != nil {
		return "", LoginState{}, fmt.Errorf("provider %s: its authorization endpoint is not an https URL", p.Name)
	}
	return link, login, nil
}

// Redeem returns the user in a provider's answer to a login.
func (p *Provider) Redeem(ctx context.Context, login LoginState, answer url.Values) (Vouched, error) {
	switch {
	case !secret.Equal(answer.Get("state"), login.State):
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
	tokens, err := p.oauth2(found, login).Exchange(ctx, answer.Get("code"), oauth2.VerifierOption(login.Verifier))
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
	case !secret.Equal(token.Nonce, login.Nonce):
		return Vouched{}, refuse("the ID token is not from this login")
	case (len(token.Audience) > 1 || said["azp"] != nil) && said.text("azp") != p.ClientID:
		return Vouched{}, refuse("the ID token was issued to another client")
	case !said.moment("auth_time").IsZero() && said.moment("auth_time").Add(clockSkew).Before(login.Since):
		return Vouched{}, refuse("the provider did not ask the user again")
	}
	said, err = p.withUserinfo(ctx, found, tokens, said)
	if err != nil {
		return Vouched{}, err
	}
	granted, _ := tokens.Extra("scope").(string)
	vouched, err := p.vouch(said, p.gaveAllScopes(granted, said))
	if at := vouched.Proof.At; !at.IsZero() && at.Before(login.Since) {
		vouched.Proof = p.proof(said, login.Since) // or a slow clock would send the user round again
	}
	return vouched, err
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
	// Each email_verified is about the address beside it.
	if said["email"] == nil {
		delete(said, "email_verified")
	} else if said.text("email") != more.text("email") {
		delete(more, "email_verified")
	}
	for name, value := range more {
		if said[name] == nil {
			said.fill(name, value)
		}
	}
	return said, nil
}

func (p *Provider) verify(ctx context.Context, found *oidc.Provider, raw, audience string) (*oidc.IDToken, claims, error) {
	token, err := found.Verifier(&oidc.Config{ClientID: audience, Now: p.Now}).Verify(ctx, raw)
	// The library keeps only the text of a failure to fetch the keys.
	if err != nil && strings.HasPrefix(err.Error(), "failed to verify signature: fetching keys") {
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
