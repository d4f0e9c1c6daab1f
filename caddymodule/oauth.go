package caddymodule

import (
	"encoding/json"

	"github.com/caddyserver/caddy/v2"
)

// OAuthOptions configure the issuer, which is at <url>/oauth2.
type OAuthOptions struct {
	// A path that goes before /oauth2, such as /auth.
	PathPrefix string `json:"path_prefix,omitempty"`

	// The clients of the configuration, beside those that are added or register.
	Clients []OAuthClient `json:"clients,omitempty"`

	// The only grant types on offer. Default: authorization_code, refresh_token,
	// client_credentials and device_code, and any other that one of the clients names.
	GrantTypes []string `json:"grant_types,omitempty"`

	// The only response types on offer. Default: code, those of the implicit grant
	// if grant_types names it, and any that one of the clients names.
	ResponseTypes []string `json:"response_types,omitempty"`

	// Scopes beside the standard ones.
	Scopes []OAuthScope `json:"scopes,omitempty"`

	// Used when a request has no scope parameter.
	DefaultScopes []string `json:"default_scopes,omitempty"`

	// Drops a scope that a client may not have, in place of refusing the request.
	IgnoreUnknownScopes bool `json:"ignore_unknown_scopes,omitempty"`

	// Claims that are made from a backend's attributes.
	Claims []OAuthClaim `json:"claims,omitempty"`

	// Sends email_verified. Set it only if users cannot choose their own address.
	EmailsVerified bool `json:"emails_verified,omitempty"`

	// The resources that a client can request a token for, and whether it must name one.
	Audiences       []string `json:"audiences,omitempty"`
	RequireAudience bool     `json:"require_audience,omitempty"`

	// Demands PKCE of every client. Many confidential ones send none.
	RequirePKCE bool `json:"require_pkce,omitempty"`

	// Asks for credentials at every authorization.
	NoSessions bool `json:"no_sessions,omitempty"`

	// When a refresh token is returned: offline_access (the default), confidential or always.
	RefreshTokens string `json:"refresh_tokens,omitempty"`

	// opaque (the default) or jwt.
	AccessTokenFormat string `json:"access_token_format,omitempty"`

	Lifetimes OAuthLifetimes `json:"lifetimes,omitzero"`
	Keys      OAuthKeys      `json:"keys,omitzero"`

	// Lets clients register themselves. Default: off.
	Registration *OAuthRegistration `json:"registration,omitempty"`

	// The authorities that clients' servers are checked against. Default: the system's.
	CAFile string `json:"ca_file,omitempty"`

	// Private networks that may be reached at URLs that a client registered itself.
	AllowNetworks []string `json:"allow_networks,omitempty"`

	// These URLs go into the metadata.
	Documentation string `json:"documentation_url,omitempty"`
	Policy        string `json:"policy_url,omitempty"`
	Terms         string `json:"terms_url,omitempty"`

	// Modules that implement oauth.HookProvider. They run in order.
	HooksRaw []json.RawMessage `json:"hooks,omitempty" caddy:"namespace=gatehouse.oauth.hooks inline_key=kind"`
}

// OAuthScope is a scope, or a pattern such as patient/*.rs.
type OAuthScope struct {
	Name string `json:"name"`

	// Shown on the consent page.
	Description string `json:"description,omitempty"`
}

// OAuthClaim makes a claim from the first of some attributes that a user has.
type OAuthClaim struct {
	Name       string   `json:"name"`
	Attributes []string `json:"attributes"`

	// The scope that releases it. Default: its standard one, or else profile.
	Scope string `json:"scope,omitempty"`

	// string (the default), list, number or boolean.
	Type string `json:"type,omitempty"`

	// Any of id_token, userinfo, introspection and access_token. Default: the first two.
	To []string `json:"to,omitempty"`
}

// OAuthLifetimes say how long things last.
type OAuthLifetimes struct {
	// Also applies to ID tokens. Default: 1h.
	AccessToken caddy.Duration `json:"access_token,omitempty"`

	// At most 10m. Default: 60s.
	Code caddy.Duration `json:"code,omitempty"`

	// Starts again with each refresh. Default: 24h.
	RefreshToken caddy.Duration `json:"refresh_token,omitempty"`

	// How long refreshing can go on. Default: 30d, or refresh_token if longer.
	Grant caddy.Duration `json:"grant,omitempty"`

	// The age up to which a login is reused; 0 for as long as it lasts. Default: 24h.
	Session *caddy.Duration `json:"session,omitempty"`

	// The life of a generated secret; 0, the default, for no expiry.
	ClientSecret *caddy.Duration `json:"client_secret,omitempty"`
}

// OAuthKeys describe the issuer's own keys.
type OAuthKeys struct {
	// The first is used unless a client names another. Default: RS256, ES256 and
	// any that one of the clients names.
	Signing []string `json:"signing,omitempty"`

	// For request objects that clients encrypt. Default: ECDH-ES.
	Encryption []string `json:"encryption,omitempty"`

	// PEM files that supply the one key, which then cannot rotate.
	CertificateFile string `json:"certificate_file,omitempty"`
	KeyFile         string `json:"key_file,omitempty"`

	// 0 for never. Default: 90d.
	RotateEvery *caddy.Duration `json:"rotate_every,omitempty"`

	// The least time between publishing a key and using it. Default: 24h.
	PublishAhead caddy.Duration `json:"publish_ahead,omitempty"`
}

// OAuthRegistration says who may register clients, and what those may have.
type OAuthRegistration struct {
	// Initial access tokens, of 16 characters or more.
	Tokens []string `json:"tokens,omitempty"`

	// Lets anyone register, with no token.
	Open bool `json:"open,omitempty"`

	// Default: the standard scopes, and no audience.
	Scopes    []string `json:"scopes,omitempty"`
	Audiences []string `json:"audiences,omitempty"`

	// Who may use such a client. Default: every user.
	Roles        []string `json:"roles,omitempty"`
	SecondFactor bool     `json:"second_factor,omitempty"`

	// Default: 1000.
	MaxClients int `json:"max_clients,omitempty"`
}
