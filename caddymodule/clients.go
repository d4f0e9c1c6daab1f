package caddymodule

import (
	"errors"
	"fmt"
	"slices"

	"github.com/caddyserver/caddy/v2/caddyconfig/caddyfile"

	"github.com/gatehouse-auth/gatehouse/oauth"
)

// OAuthOptions configure the issuer, which is at <url>/oauth2.
type OAuthOptions struct {
	Clients []Client `json:"clients,omitempty"`
}

// Client is an application that logs its users in through the issuer.
type Client struct {
	ID string `json:"id"`

	// Shown on the consent page. Default: the id.
	Name string `json:"name,omitempty"`

	// What the client authenticates with, unless it is public.
	Secret string `json:"secret,omitempty"`

	// Marks a browser or native app, which cannot keep a secret and must use PKCE.
	Public bool `json:"public,omitempty"`

	// Where users may be sent back to. Matched exactly, but for the port of a
	// loopback address.
	RedirectURIs []string `json:"redirect_uris,omitempty"`

	// The scopes that the client may ask for. Default: all.
	Scopes []string `json:"scopes,omitempty"`

	// Spares users the consent page.
	SkipConsent bool `json:"skip_consent,omitempty"`

	// Demands PKCE although the client has a secret. Many applications send none.
	RequirePKCE bool `json:"require_pkce,omitempty"`
}

var errNoIssuer = errors.New("oauth needs the option url, which says where the issuer is")

func (c Client) issuerClient() oauth.Client {
	return oauth.Client{
		ID: c.ID, Name: c.Name, Secret: c.Secret, Public: c.Public, RedirectURIs: c.RedirectURIs,
		Scopes: c.Scopes, SkipConsent: c.SkipConsent, RequirePKCE: c.RequirePKCE,
	}
}

func (a *App) provisionClients() error {
	for _, configured := range a.OAuth.Clients {
		if a.URL == "" {
			return errNoIssuer
		}
		client := configured.issuerClient()
		var secretErr, uriErr error
		client.Secret, secretErr = expand("secret", client.Secret)
		client.RedirectURIs, uriErr = expandAll("redirect_uri", client.RedirectURIs)
		err := errors.Join(secretErr, uriErr)
		if err == nil {
			err = client.Check()
		}
		if err == nil && slices.ContainsFunc(a.config.Issuer.Clients, func(c oauth.Client) bool { return c.ID == client.ID }) {
			err = errors.New("it is defined twice")
		}
		if err != nil {
			return fmt.Errorf("client %s: %w", client.ID, err)
		}
		a.config.Issuer.Clients = append(a.config.Issuer.Clients, client)
	}
	return nil
}

func (o *OAuthOptions) parseClient(d *caddyfile.Dispenser) error {
	if !d.NextArg() {
		return d.Err("client needs an id, as in: client grafana { … }")
	}
	start, c := d.Token(), Client{ID: d.Val()}
	if slices.ContainsFunc(o.Clients, func(other Client) bool { return other.ID == c.ID }) {
		return d.Errf("the client %s is already defined; remove or rename one of the two", c.ID)
	}
	err := block{
		"name":         text(&c.Name),
		"secret":       text(&c.Secret),
		"public":       flag(&c.Public),
		"redirect_uri": list(&c.RedirectURIs, nil),
		"scopes":       list(&c.Scopes, nil),
		"skip_consent": flag(&c.SkipConsent),
		"require_pkce": flag(&c.RequirePKCE),
	}.parse(d, "client")
	if err != nil {
		return err
	}
	if client := c.issuerClient(); !slices.ContainsFunc(c.RedirectURIs, hasPlaceholder) {
		if err := client.Check(); err != nil {
			return errorAt(start, fmt.Errorf("client %s: %w", c.ID, err))
		}
	}
	o.Clients = append(o.Clients, c)
	return nil
}

func (o *OAuthOptions) parse(d *caddyfile.Dispenser) error {
	return block{"client": o.parseClient}.parse(d, "oauth")
}
