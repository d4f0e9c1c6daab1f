package caddymodule

import (
	"cmp"
	"errors"
	"fmt"
	"reflect"
	"slices"
	"time"

	"github.com/caddyserver/caddy/v2"

	"github.com/gatehouse-auth/gatehouse/caddymodule/internal/placeholder"
	"github.com/gatehouse-auth/gatehouse/internal/base/certfile"
	"github.com/gatehouse-auth/gatehouse/internal/engine"
	"github.com/gatehouse-auth/gatehouse/oauth"
)

var errNoIssuer = errors.New("oauth needs the option url, which says where the issuer is")

func (a *App) provisionIssuer() error {
	if a.URL == "" && !reflect.ValueOf(a.OAuth).IsZero() {
		return errNoIssuer
	}
	r := new(placeholder.Resolver)
	config := a.OAuth.issuerConfig(r)
	if r.Err != nil {
		return fmt.Errorf("oauth: %w", r.Err)
	}
	var err error
	config.Hooks, err = a.loadIssuerHooks()
	if err == nil {
		err = config.Check()
	}
	if err != nil {
		return fmt.Errorf("oauth: %w", err)
	}
	a.config.Issuer = config
	return nil
}

func (o *OAuthOptions) issuerConfig(r *placeholder.Resolver) engine.IssuerConfig {
	c := oauth.Config{
		GrantTypes: grantTypes(o.GrantTypes), ResponseTypes: o.ResponseTypes,
		DefaultScopes: o.DefaultScopes, IgnoreUnknownScopes: o.IgnoreUnknownScopes, EmailsVerified: o.EmailsVerified,
		Audiences: r.Texts("audiences", o.Audiences), RequireAudience: o.RequireAudience, RequirePKCE: o.RequirePKCE, NoSessions: o.NoSessions,
		RefreshPolicy: oauth.RefreshPolicy(o.RefreshTokens), TokenFormat: oauth.TokenFormat(o.AccessTokenFormat),
		Lifetimes: o.Lifetimes.lifetimes(), Keys: o.Keys.keyConfig(r), Registration: o.Registration.registration(r),
		Documentation: r.Text("documentation_url", o.Documentation), Policy: r.Text("policy_url", o.Policy), Terms: r.Text("terms_url", o.Terms),
	}
	for _, client := range o.Clients {
		c.Clients = append(c.Clients, client.issuerClient(r))
	}
	for _, scope := range o.Scopes {
		c.Scopes = append(c.Scopes, oauth.Scope(scope))
	}
	for _, claim := range o.Claims {
		to, err := oauth.ParseDestination(claim.To...)
		r.Fail("claim "+claim.Name, err)
		c.Claims = append(c.Claims, oauth.ClaimMapping{Claim: claim.Name, Attributes: claim.Attributes, Scope: claim.Scope, Type: claim.Type, To: to})
	}
	for _, text := range o.AllowNetworks {
		network, err := parseNetwork(text)
		r.Fail("allow_networks", err)
		c.AllowedNetworks = append(c.AllowedNetworks, network)
	}
	if authorities := r.File("ca_file", o.CAFile); authorities != nil {
		config, err := certfile.ClientConfig(authorities, nil, nil)
		r.Fail("ca_file", err)
		if err == nil {
			c.RootCAs = config.RootCAs
		}
	}
	return engine.IssuerConfig{Prefix: r.Text("path_prefix", o.PathPrefix), Config: c}
}

// grantTypes spells out the device grant, which may be written device_code.
func grantTypes(written []string) []string {
	types := slices.Clone(written)
	if i := slices.Index(types, "device_code"); i >= 0 {
		types[i] = oauth.GrantDevice
	}
	return types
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

func (k OAuthKeys) keyConfig(r *placeholder.Resolver) oauth.KeyConfig {
	config := oauth.KeyConfig{
		Signing: k.Signing, Encryption: k.Encryption, RotateEvery: orForever(k.RotateEvery), PublishAhead: time.Duration(k.PublishAhead),
	}
	if (k.CertificateFile == "") != (k.KeyFile == "") {
		r.Fail("certificate", errors.New("it needs both its own file and that of its key"))
	} else if k.CertificateFile != "" && config.RotateEvery > 0 {
		r.Fail("rotate_every", oauth.ErrFixedKey)
	}
	if certificate, key := r.File("certificate", k.CertificateFile), r.File("certificate", k.KeyFile); certificate != nil && key != nil {
		pair, err := certfile.Pair(certificate, key)
		r.Fail("certificate", err)
		if err == nil {
			config.Certificate = &pair
		}
	}
	return config
}

func (o *OAuthRegistration) registration(r *placeholder.Resolver) *oauth.Registration {
	if o == nil {
		return nil
	}
	rules := &oauth.Registration{
		Open: o.Open, Scopes: o.Scopes, Audiences: r.Texts("audiences", o.Audiences),
		Roles: r.Texts("roles", o.Roles), SecondFactor: o.SecondFactor, MaxClients: o.MaxClients,
	}
	for _, token := range o.Tokens {
		rules.Tokens = append(rules.Tokens, r.Secret("token", token))
	}
	return rules
}
