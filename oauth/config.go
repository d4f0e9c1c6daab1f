package oauth

import (
	"cmp"
	"context"
	"crypto/tls"
	"crypto/x509"
	"log/slog"
	"net/http"
	"net/netip"
	"time"
)

// Config describes an issuer. URL, Secret, Store and Host are required.
type Config struct {
	// URL is the issuer's identifier, under which its endpoints are served.
	URL string

	// Secret is 32 or more random characters. It encrypts what is in the store, so
	// it must stay the same for as long as the store does.
	Secret string

	Store Store
	Host  Host

	// Pages defaults to unstyled ones.
	Pages Pages

	Clients []Client

	// GrantTypes are the only ones offered. Default: the code, refresh, client
	// credentials and device grants, and any other that one of Clients names.
	GrantTypes []string

	// ResponseTypes are the only ones offered, such as "code id_token". Default:
	// "code", those of the implicit grant if GrantTypes names it, and any that
	// one of Clients names.
	ResponseTypes []string

	// Scopes are offered beside those of OpenID Connect and "groups". One with a
	// standard name replaces the description.
	Scopes []Scope

	// DefaultScopes are used when a request has no scope parameter.
	DefaultScopes []string

	// IgnoreUnknownScopes drops a scope that the client may not have, in place of
	// refusing the request.
	IgnoreUnknownScopes bool

	// Claims turn a user's attributes into claims.
	Claims []ClaimMapping

	// EmailsVerified states that users cannot choose their own address.
	EmailsVerified bool

	// Audiences are the resources that a token can be asked for, beside the
	// Resources of Clients. With RequireAudience, each request must name one.
	Audiences       []string
	RequireAudience bool

	// RequirePKCE demands PKCE of every client. Public ones always need it.
	RequirePKCE bool

	// NoSessions asks for credentials at every authorization.
	NoSessions bool

	// Levels are the values of acr that a client can ask for.
	Levels []Level

	RefreshPolicy RefreshPolicy
	TokenFormat   TokenFormat
	Lifetimes     Lifetimes
	Keys          KeyConfig

	// Registration lets clients register themselves. Default: off.
	Registration *Registration

	// RootCAs verify the servers of clients. Default: the system's.
	RootCAs *x509.CertPool

	// AllowedNetworks may be reached at URLs that a client registered itself.
	// Other private and loopback addresses may not.
	AllowedNetworks []netip.Prefix

	// Hooks run in order.
	Hooks []Hooks

	// Documentation, Policy and Terms are URLs for the metadata.
	Documentation, Policy, Terms string

	// Address returns the user's address, for limits and events. Default: the
	// request's RemoteAddr.
	Address func(*http.Request) netip.Addr

	// Audit, if set, is told of events.
	Audit func(context.Context, Event)

	// Observe, if set, is called for each grant that an authenticated client asks for, with
	// its type, which is one of the Grant constants, and "" or the code of the error.
	Observe func(grantType, errorCode string)

	// Logger defaults to [slog.Default], and Now to [time.Now].
	Logger *slog.Logger
	Now    func() time.Time
}

// The grant types.
const (
	GrantCode              = "authorization_code"
	GrantRefresh           = "refresh_token"
	GrantClientCredentials = "client_credentials"
	GrantDevice            = "urn:ietf:params:oauth:grant-type:device_code"
	GrantImplicit          = "implicit"
	GrantPassword          = "password"
)

// Level is a strength of login.
type Level struct {
	ACR          string
	SecondFactor bool
}

// RefreshPolicy says when a client that has the refresh grant gets a refresh token.
type RefreshPolicy string

// The policies. Each includes the one before it.
const (
	RefreshOffline      RefreshPolicy = "offline_access" // for that scope; the default
	RefreshConfidential RefreshPolicy = "confidential"   // to clients that authenticate
	RefreshAlways       RefreshPolicy = "always"
)

// TokenFormat is the form of an access token.
type TokenFormat string

// The formats.
const (
	Opaque TokenFormat = "opaque" // the default
	JWT    TokenFormat = "jwt"    // RFC 9068
)

// Forever is a length of time with no end, where one is allowed.
const Forever time.Duration = -1

// Lifetimes say how long things last. Zero takes the issuer's value or the default.
type Lifetimes struct {
	// AccessToken is also that of ID tokens. Default: 1h.
	AccessToken time.Duration `json:"access_token,omitempty"`

	// Code is at most 10m. Default: 60s.
	Code time.Duration `json:"code,omitempty"`

	// RefreshToken starts again with each refresh. Default: 24h.
	RefreshToken time.Duration `json:"refresh_token,omitempty"`

	// Grant is how long refreshing can go on. Default: 30 days, or RefreshToken
	// if that is longer.
	Grant time.Duration `json:"grant,omitempty"`

	// Session is the age up to which a login is reused, or [Forever] for as long
	// as the host keeps it. Default: 24h.
	Session time.Duration `json:"session,omitempty"`

	// Secret is that of a secret that the issuer generates. Default: [Forever].
	Secret time.Duration `json:"secret,omitempty"`
}

var defaultLifetimes = Lifetimes{
	AccessToken: time.Hour, Code: time.Minute, RefreshToken: 24 * time.Hour, Session: 24 * time.Hour, Secret: Forever,
}

func (l Lifetimes) or(other Lifetimes) Lifetimes {
	return Lifetimes{
		AccessToken: cmp.Or(l.AccessToken, other.AccessToken), Code: cmp.Or(l.Code, other.Code),
		RefreshToken: cmp.Or(l.RefreshToken, other.RefreshToken), Grant: cmp.Or(l.Grant, other.Grant),
		Session: cmp.Or(l.Session, other.Session), Secret: cmp.Or(l.Secret, other.Secret),
	}
}

func (l Lifetimes) grant() time.Duration {
	return cmp.Or(l.Grant, max(30*24*time.Hour, l.RefreshToken))
}

// KeyConfig describes the issuer's own keys. Each algorithm has its own.
type KeyConfig struct {
	// Signing algorithms, of which the first is used unless a client names
	// another. Default: RS256, ES256 and any that one of the clients names.
	Signing []string

	// Encryption algorithms, with which clients can encrypt request objects.
	// Default: ECDH-ES.
	Encryption []string

	// Certificate supplies the one key, which then cannot rotate. The defaults
	// become the first signing algorithm that fits it, and no encryption.
	Certificate *tls.Certificate

	// RotateEvery may be [Forever]. Default: 90 days.
	RotateEvery time.Duration

	// PublishAhead is the least time between publishing a key and using it.
	// Default: 24h.
	PublishAhead time.Duration
}

// Registration describes dynamic client registration (RFC 7591 and 7592).
type Registration struct {
	// Tokens are the initial access tokens, of 16 characters or more.
	Tokens []string

	// Open lets anyone register, with no token. Such a client can use client
	// credentials only if [Config.GrantTypes] names that grant.
	Open bool

	// Scopes are the most that such a client can have. Default: the standard ones.
	Scopes []string

	// Audiences are those that such a client can ask for. Default: none.
	Audiences []string

	// Roles and SecondFactor say who may use such a client, as in [Client].
	Roles        []string
	SecondFactor bool

	// MaxClients bounds their number. Default: 1000.
	MaxClients int
}
