package caddymodule

import (
	"errors"
	"fmt"
	"slices"
	"strings"

	"github.com/caddyserver/caddy/v2/caddyconfig/caddyfile"

	"github.com/gatehouse-auth/gatehouse/caddymodule/internal/placeholder"
	"github.com/gatehouse-auth/gatehouse/caddymodule/internal/syntax"
	"github.com/gatehouse-auth/gatehouse/internal/auth/provider"
	"github.com/gatehouse-auth/gatehouse/internal/web/gate"
)

// Bearer lets in the access tokens of one issuer.
type Bearer struct {
	// The name of a provider. Default: our own issuer.
	Provider string `json:"provider,omitempty"`

	// What a token must have been issued for. Default: the request's origin.
	Audience string `json:"audience,omitempty"`

	// The scopes that a token must have, all of them.
	Scopes []string `json:"scopes,omitempty"`
}

// parseBearer reads:
//
//	bearer [<provider>] {
//		audience <audience>
//		scopes <scope>...
//	}
func (p *Protect) parseBearer(d *caddyfile.Dispenser) error {
	var b Bearer
	d.Args(&b.Provider)
	err := syntax.Block{"audience": syntax.Text(&b.Audience), "scopes": syntax.List(&b.Scopes, checkScope)}.Parse(d, "bearer")
	p.Bearers = append(p.Bearers, b)
	return err
}

func checkScope(scope string) error {
	if scope == "" || strings.ContainsFunc(scope, func(r rune) bool { return r <= ' ' || r > '~' || r == '"' || r == '\\' }) {
		return fmt.Errorf("%q is not a scope; separate scopes with spaces, and put none in quotes", scope)
	}
	return nil
}

func (p *Protect) provisionCredentials() error {
	p.rule.Basic, p.rule.PassCredentials = p.Basic, p.PassCredentials
	for _, b := range p.Bearers {
		audience, err := placeholder.Expand("audience", b.Audience)
		if err = errors.Join(err, syntax.CheckAll("scopes", b.Scopes, checkScope), p.checkBearer(b.Provider, audience)); err != nil {
			return fmt.Errorf("bearer: %w", err)
		}
		p.rule.Bearers = append(p.rule.Bearers, gate.Bearer{Provider: b.Provider, Audience: audience, Scopes: b.Scopes})
	}
	if allow := p.rule.Allow; len(allow.Clients)+len(allow.Scopes) > 0 && len(p.Bearers) == 0 {
		return errors.New("allow client and allow scope are for tokens; add bearer")
	}
	if p.PassCredentials && !p.rule.TakesCredentials() {
		return errors.New("pass_credentials has nothing to pass; add basic or bearer, or remove it")
	}
	return nil
}

func (p *Protect) checkBearer(name, audience string) error {
	providers := p.app.config.Providers
	i := slices.IndexFunc(providers, func(other *provider.Provider) bool { return other.Name == name })
	switch {
	case slices.ContainsFunc(p.rule.Bearers, func(b gate.Bearer) bool { return b.Provider == name }):
		return errors.New("the same issuer is named twice")
	case name == "" && p.app.URL == "":
		return errors.New("our own tokens come from the issuer, which needs the option url")
	case name == "":
		return nil
	case i < 0:
		return fmt.Errorf("no provider is named %s; define it in the gatehouse options", name)
	case audience != "" && audience == providers[i].ClientID:
		return errors.New("the audience is our client_id, so an ID token would pass for an access token; give the API an audience of its own")
	}
	return nil
}
