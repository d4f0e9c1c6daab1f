package caddymodule

import (
	"errors"
	"fmt"

	"github.com/caddyserver/caddy/v2/caddyconfig"
	"github.com/caddyserver/caddy/v2/caddyconfig/caddyfile"

	"github.com/gatehouse-auth/gatehouse/caddymodule/internal/placeholder"
	"github.com/gatehouse-auth/gatehouse/caddymodule/internal/syntax"
	"github.com/gatehouse-auth/gatehouse/oauth"
)

// parse reads the block:
//
//	oauth {
//		path_prefix <path>
//		client <id> { ... }
//		grant_types <type>...
//		response_types <type>...
//		scope <name> [<description>]
//		default_scopes <scope>...
//		ignore_unknown_scopes
//		claim <name> <attribute>... {
//			scope <scope>
//			type string|list|number|boolean
//			to <destination>...
//		}
//		emails_verified
//		audiences <audience>...
//		require_audience
//		require_pkce
//		no_sessions
//		refresh_tokens offline_access|confidential|always
//		access_token_format opaque|jwt
//		lifetimes {
//			access_token|code|refresh_token|grant|session|client_secret <duration>
//		}
//		keys {
//			signing <algorithm>...
//			encryption <algorithm>...
//			certificate <certificate file> <key file>
//			rotate_every <duration>
//			publish_ahead <duration>
//		}
//		registration {
//			token <token>...
//			open
//			scopes <scope>...
//			audiences <audience>...
//			roles <role>...
//			second_factor
//			max_clients <count>
//		}
//		ca_file <path>
//		allow_networks <network>...
//		documentation_url|policy_url|terms_url <url>
//		hooks <kind> ...
//	}
func (o *OAuthOptions) parse(d *caddyfile.Dispenser) error {
	start, clientsAt := d.Token(), map[string]caddyfile.Token{}
	err := syntax.Block{
		"path_prefix":           syntax.Text(&o.PathPrefix),
		"client":                func(d *caddyfile.Dispenser) error { return o.readClient(d, clientsAt) },
		"grant_types":           syntax.List(&o.GrantTypes, nil),
		"response_types":        syntax.List(&o.ResponseTypes, nil),
		"scope":                 o.readScope,
		"default_scopes":        syntax.List(&o.DefaultScopes, nil),
		"ignore_unknown_scopes": syntax.Flag(&o.IgnoreUnknownScopes),
		"claim":                 o.readClaim,
		"emails_verified":       syntax.Flag(&o.EmailsVerified),
		"audiences":             syntax.List(&o.Audiences, nil),
		"require_audience":      syntax.Flag(&o.RequireAudience),
		"require_pkce":          syntax.Flag(&o.RequirePKCE),
		"no_sessions":           syntax.Flag(&o.NoSessions),
		"refresh_tokens":        syntax.Text(&o.RefreshTokens),
		"access_token_format":   syntax.Text(&o.AccessTokenFormat),
		"lifetimes":             o.Lifetimes.option(),
		"keys":                  o.Keys.option(),
		"registration":          syntax.Once(o.readRegistration),
		"ca_file":               syntax.FilePath(&o.CAFile),
		"allow_networks":        syntax.List(&o.AllowNetworks, nil),
		"documentation_url":     syntax.Text(&o.Documentation),
		"policy_url":            syntax.Text(&o.Policy),
		"terms_url":             syntax.Text(&o.Terms),
		"hooks":                 o.readHooks,
	}.Parse(d, "oauth")
	if err != nil {
		return err
	}

	// Options depend on each other in any order, so they are checked together.
	r := &placeholder.Resolver{Dry: true}
	config := o.issuerConfig(r)
	err = r.Err
	if err == nil && !r.Partial {
		err = config.Check()
	}
	if fault, ok := errors.AsType[*oauth.ClientError](err); ok {
		return syntax.ErrorAt(clientsAt[fault.ID], err)
	} else if err != nil {
		return syntax.ErrorAt(start, fmt.Errorf("oauth: %w", err))
	}
	return nil
}

func (o *OAuthOptions) readScope(d *caddyfile.Dispenser) error {
	if !d.NextArg() {
		return d.Err(`scope needs a name, as in: scope notes.read "Read your notes"`)
	}
	scope := OAuthScope{Name: d.Val()}
	if d.NextArg() {
		scope.Description = d.Val()
	}
	o.Scopes = append(o.Scopes, scope)
	return nil
}

func (o *OAuthOptions) readClaim(d *caddyfile.Dispenser) error {
	words := d.RemainingArgs()
	if len(words) < 2 {
		return d.Err("claim needs a name and an attribute, as in: claim department departmentNumber")
	}
	claim := OAuthClaim{Name: words[0], Attributes: words[1:]}
	err := syntax.Block{"scope": syntax.Text(&claim.Scope), "type": syntax.Text(&claim.Type), "to": syntax.List(&claim.To, nil)}.Parse(d, "claim")
	o.Claims = append(o.Claims, claim)
	return err
}

func (o *OAuthOptions) readRegistration(d *caddyfile.Dispenser) error {
	r := new(OAuthRegistration)
	o.Registration = r
	return syntax.Block{
		"token":         syntax.List(&r.Tokens, nil),
		"open":          syntax.Flag(&r.Open),
		"scopes":        syntax.List(&r.Scopes, nil),
		"audiences":     syntax.List(&r.Audiences, nil),
		"roles":         syntax.List(&r.Roles, nil),
		"second_factor": syntax.Flag(&r.SecondFactor),
		"max_clients":   syntax.Count(&r.MaxClients),
	}.Parse(d, "registration")
}

func (o *OAuthOptions) readHooks(d *caddyfile.Dispenser) error {
	kind, module, err := syntax.ParseGuest(d, "hooks", issuerHooksNamespace, nil)
	if err != nil {
		return err
	}
	o.HooksRaw = append(o.HooksRaw, caddyconfig.JSONModuleObject(module, "kind", kind.Text, nil))
	return nil
}

func (l *OAuthLifetimes) option() syntax.Option {
	return syntax.Nested(syntax.Block{
		"access_token":  syntax.Duration(&l.AccessToken),
		"code":          syntax.Duration(&l.Code),
		"refresh_token": syntax.Duration(&l.RefreshToken),
		"grant":         syntax.Duration(&l.Grant),
		"session":       syntax.DurationOrZero(&l.Session),
		"client_secret": syntax.DurationOrZero(&l.ClientSecret),
	})
}

func (k *OAuthKeys) option() syntax.Option {
	return syntax.Nested(syntax.Block{
		"signing":       syntax.List(&k.Signing, nil),
		"encryption":    syntax.List(&k.Encryption, nil),
		"certificate":   syntax.CertificatePair(&k.CertificateFile, &k.KeyFile),
		"rotate_every":  syntax.DurationOrZero(&k.RotateEvery),
		"publish_ahead": syntax.Duration(&k.PublishAhead),
	})
}
