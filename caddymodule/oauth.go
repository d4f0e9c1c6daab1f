package caddymodule

import (
	"cmp"
	"encoding/json"
	"errors"
	"fmt"
	"net/netip"
	"os"
	"reflect"
	"slices"
	"strings"
	"time"

	"github.com/caddyserver/caddy/v2"

	"github.com/gatehouse-auth/gatehouse/internal/certfile"
	"github.com/gatehouse-auth/gatehouse/internal/engine"
	"github.com/gatehouse-auth/gatehouse/oauth"
)

// OAuthOptions configure the issuer, which is at <url>/oauth2.
type OAuthOptions struct {
	// A path that goes before /oauth2, such as /auth.
	PathPrefix string `json:"path_prefix,omitempty"`

	Clients []OAuthClient `json:"clients,omitempty"`

	// The only grant types on offer. Default: authorization_code, refresh_token,
	// client_credentials and device_code, and any other that one of the clients names.
	GrantTypes []string `json:"grant_types,omitempty"`

	// The only response types on offer. Default: code, those of the implicit grant
	// if grant_types names it, and any that one of the clients names.
	ResponseTypes []string `json:"response_types,omitempty"`

	// Scopes beside the standard ones.
	Scopes []OAuthScope `json:"scopes,omitempty"`

	// These stand in for a missing scope parameter.
	DefaultScopes []string `json:"default_scopes,omitempty"`

	// Drops a scope that a client may not have, in place of refusing the request.
	IgnoreUnknownScopes bool `json:"ignore_unknown_scopes,omitempty"`

	// Claims that are made from a backend's attributes.
	Claims []OAuthClaim `json:"claims,omitempty"`

	// Sends email_verified. Set it only if users cannot choose their own address.
	EmailsVerified bool `json:"emails_verified,omitempty"`

	// The resources that a token can be asked for, and whether one must be named.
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
	// Also that of ID tokens. Default: 1h.
	AccessToken caddy.Duration `json:"access_token,omitempty"`

	// At most 10m. Default: 60s.
	Code caddy.Duration `json:"code,omitempty"`

	// Starts again with each refresh. Default: 24h.
	RefreshToken caddy.Duration `json:"refresh_token,omitempty"`

	// How long refreshing can go on. Default: 30d, or refresh_token if longer.
	Grant caddy.Duration `json:"grant,omitempty"`

	// The age up to which a login is reused; 0 for as long as it lasts. Default: 24h.
	Session *caddy.Duration `json:"session,omitempty"`

	// That of a generated secret; 0, the default, for no expiry.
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

var errNoIssuer = errors.New("oauth needs the option url, which says where the issuer is")

func (a *App) provisionClients() error {
	if a.URL == "" && !reflect.ValueOf(a.OAuth).IsZero() {
		return errNoIssuer
	}
	r := new(resolver)
	config := a.OAuth.issuerConfig(r)
	if r.err != nil {
		return fmt.Errorf("oauth: %w", r.err)
	}
	var err error
	if config.Hooks, err = a.OAuth.loadHooks(a.ctx); err == nil {
		err = config.Check()
	}
	if err != nil {
		return fmt.Errorf("oauth: %w", err)
	}
	a.config.Issuer = config
	return nil
}

// resolver expands placeholders and reads files, and keeps the first error. A dry
// one does neither: it lets a Caddyfile be checked where its secrets are not.
type resolver struct {
	dry bool
	err error

	// partial is set if a dry resolver met a value that checks depend on.
	partial bool
}

func (r *resolver) fail(option string, err error) {
	if r.err == nil && err != nil {
		r.err = fmt.Errorf("%s: %w", option, err)
	}
}

func (r *resolver) text(option, value string) string {
	if r.dry {
		r.partial = r.partial || hasPlaceholder(value)
		return value
	}
	expanded, err := expand(option, value)
	r.err = cmp.Or(r.err, err)
	return expanded
}

func (r *resolver) secret(option, value string) string {
	if r.dry && hasPlaceholder(value) {
		return strings.Repeat("x", 64)
	}
	return r.text(option, value)
}

func (r *resolver) texts(option string, values []string) []string {
	var expanded []string
	for _, value := range values {
		expanded = append(expanded, r.text(option, value))
	}
	return expanded
}

// file returns nil for no path, when dry, and after an error.
func (r *resolver) file(option, path string) []byte {
	if path == "" || r.dry {
		return nil
	}
	data, err := os.ReadFile(r.text(option, path))
	if err == nil && len(data) == 0 {
		err = fmt.Errorf("the file %s is empty", path)
	}
	if r.fail(option, err); err != nil {
		return nil
	}
	return data
}

func (o *OAuthOptions) issuerConfig(r *resolver) engine.IssuerConfig {
	c := oauth.Config{
		GrantTypes: grantTypes(o.GrantTypes), ResponseTypes: o.ResponseTypes,
		DefaultScopes: o.DefaultScopes, IgnoreUnknownScopes: o.IgnoreUnknownScopes, EmailsVerified: o.EmailsVerified,
		Audiences: r.texts("audiences", o.Audiences), RequireAudience: o.RequireAudience, RequirePKCE: o.RequirePKCE, NoSessions: o.NoSessions,
		RefreshPolicy: oauth.RefreshPolicy(o.RefreshTokens), TokenFormat: oauth.TokenFormat(o.AccessTokenFormat),
		Lifetimes: o.Lifetimes.lifetimes(), Keys: o.Keys.keyConfig(r), Registration: o.Registration.registration(r),
		Documentation: r.text("documentation_url", o.Documentation), Policy: r.text("policy_url", o.Policy), Terms: r.text("terms_url", o.Terms),
	}
	for _, client := range o.Clients {
		c.Clients = append(c.Clients, client.issuerClient(r))
	}
	for _, scope := range o.Scopes {
		c.Scopes = append(c.Scopes, oauth.Scope(scope))
	}
	for _, claim := range o.Claims {
		to, err := oauth.ParseDestination(claim.To...)
		r.fail("claim "+claim.Name, err)
		c.Claims = append(c.Claims, oauth.ClaimMapping{Claim: claim.Name, Attributes: claim.Attributes, Scope: claim.Scope, Type: claim.Type, To: to})
	}
	for _, text := range o.AllowNetworks {
		network, err := parseNetwork(text)
		r.fail("allow_networks", err)
		c.AllowedNetworks = append(c.AllowedNetworks, network)
	}
	if authorities := r.file("ca_file", o.CAFile); authorities != nil {
		config, err := certfile.ClientConfig(authorities, nil, nil)
		if r.fail("ca_file", err); err == nil {
			c.RootCAs = config.RootCAs
		}
	}
	return engine.IssuerConfig{Prefix: r.text("path_prefix", o.PathPrefix), Config: c}
}

// grantTypes spells out the device grant, which may be written device_code.
func grantTypes(written []string) []string {
	types := slices.Clone(written)
	if i := slices.Index(types, "device_code"); i >= 0 {
		types[i] = oauth.GrantDevice
	}
	return types
}

func parseNetwork(text string) (netip.Prefix, error) {
	if address, err := netip.ParseAddr(text); err == nil {
		return address.Prefix(address.BitLen())
	}
	network, err := netip.ParsePrefix(text)
	if err != nil {
		return network, fmt.Errorf("%q is not an address or a network such as 10.1.0.0/16", text)
	}
	return network, nil
}

// orForever turns a length that was written as 0 into one with no end.
func orForever(length *caddy.Duration) time.Duration {
	if length == nil {
		return 0
	}
	return cmp.Or(time.Duration(*length), oauth.Forever)
}

func (l OAuthLifetimes) lifetimes() oauth.Lifetimes {
	return oauth.Lifetimes{
		AccessToken: time.Duration(l.AccessToken), Code: time.Duration(l.Code), RefreshToken: time.Duration(l.RefreshToken),
		Grant: time.Duration(l.Grant), Session: orForever(l.Session), Secret: orForever(l.ClientSecret),
	}
}

func (k OAuthKeys) keyConfig(r *resolver) oauth.KeyConfig {
	config := oauth.KeyConfig{
		Signing: k.Signing, Encryption: k.Encryption, RotateEvery: orForever(k.RotateEvery), PublishAhead: time.Duration(k.PublishAhead),
	}
	if (k.CertificateFile == "") != (k.KeyFile == "") {
		r.fail("certificate", errors.New("it needs both its own file and that of its key"))
	} else if k.CertificateFile != "" && config.RotateEvery > 0 {
		r.fail("rotate_every", oauth.ErrFixedKey)
	}
	if certificate, key := r.file("certificate", k.CertificateFile), r.file("certificate", k.KeyFile); certificate != nil && key != nil {
		pair, err := certfile.Pair(certificate, key)
		if r.fail("certificate", err); err == nil {
			config.Certificate = &pair
		}
	}
	return config
}

func (o *OAuthRegistration) registration(r *resolver) *oauth.Registration {
	if o == nil {
		return nil
	}
	rules := &oauth.Registration{
		Open: o.Open, Scopes: o.Scopes, Audiences: r.texts("audiences", o.Audiences),
		Roles: r.texts("roles", o.Roles), SecondFactor: o.SecondFactor, MaxClients: o.MaxClients,
	}
	for _, token := range o.Tokens {
		rules.Tokens = append(rules.Tokens, r.secret("token", token))
	}
	return rules
}
