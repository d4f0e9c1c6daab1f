package caddymodule

import (
	"errors"
	"fmt"

	"github.com/caddyserver/caddy/v2/caddyconfig"
	"github.com/caddyserver/caddy/v2/caddyconfig/caddyfile"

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
	err := block{
		"path_prefix":           text(&o.PathPrefix),
		"client":                func(d *caddyfile.Dispenser) error { return o.readClient(d, clientsAt) },
		"grant_types":           list(&o.GrantTypes, nil),
		"response_types":        list(&o.ResponseTypes, nil),
		"scope":                 o.readScope,
		"default_scopes":        list(&o.DefaultScopes, nil),
		"ignore_unknown_scopes": flag(&o.IgnoreUnknownScopes),
		"claim":                 o.readClaim,
		"emails_verified":       flag(&o.EmailsVerified),
		"audiences":             list(&o.Audiences, nil),
		"require_audience":      flag(&o.RequireAudience),
		"require_pkce":          flag(&o.RequirePKCE),
		"no_sessions":           flag(&o.NoSessions),
		"refresh_tokens":        text(&o.RefreshTokens),
		"access_token_format":   text(&o.AccessTokenFormat),
		"lifetimes":             o.Lifetimes.option(),
		"keys":                  o.Keys.option(),
		"registration":          once(o.readRegistration),
		"ca_file":               filePath(&o.CAFile),
		"allow_networks":        list(&o.AllowNetworks, nil),
		"documentation_url":     text(&o.Documentation),
		"policy_url":            text(&o.Policy),
		"terms_url":             text(&o.Terms),
		"hooks":                 o.readHooks,
	}.parse(d, "oauth")
	if err != nil {
		return err
	}

	// Options depend on each other in any order, so they are checked together.
	r := &resolver{dry: true}
	config := o.issuerConfig(r)
	if err = r.err; err == nil && !r.partial {
		err = config.Check()
	}
	if fault, ok := errors.AsType[*oauth.ClientError](err); ok {
		return errorAt(clientsAt[fault.ID], err)
	} else if err != nil {
		return errorAt(start, fmt.Errorf("oauth: %w", err))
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
	err := block{"scope": text(&claim.Scope), "type": text(&claim.Type), "to": list(&claim.To, nil)}.parse(d, "claim")
	o.Claims = append(o.Claims, claim)
	return err
}

func (o *OAuthOptions) readRegistration(d *caddyfile.Dispenser) error {
	r := new(OAuthRegistration)
	o.Registration = r
	return block{
		"token":         list(&r.Tokens, nil),
		"open":          flag(&r.Open),
		"scopes":        list(&r.Scopes, nil),
		"audiences":     list(&r.Audiences, nil),
		"roles":         list(&r.Roles, nil),
		"second_factor": flag(&r.SecondFactor),
		"max_clients":   count(&r.MaxClients),
	}.parse(d, "registration")
}

func (o *OAuthOptions) readHooks(d *caddyfile.Dispenser) error {
	kind, module, err := parseGuest(d, "hooks", issuerHooksNamespace, nil)
	if err != nil {
		return err
	}
	o.HooksRaw = append(o.HooksRaw, caddyconfig.JSONModuleObject(module, "kind", kind.Text, nil))
	return nil
}

func (l *OAuthLifetimes) option() option {
	return nested(block{
		"access_token":  duration(&l.AccessToken),
		"code":          duration(&l.Code),
		"refresh_token": duration(&l.RefreshToken),
		"grant":         duration(&l.Grant),
		"session":       durationOrZero(&l.Session),
		"client_secret": durationOrZero(&l.ClientSecret),
	})
}

func (k *OAuthKeys) option() option {
	return nested(block{
		"signing":       list(&k.Signing, nil),
		"encryption":    list(&k.Encryption, nil),
		"certificate":   certificatePair(&k.CertificateFile, &k.KeyFile),
		"rotate_every":  durationOrZero(&k.RotateEvery),
		"publish_ahead": duration(&k.PublishAhead),
	})
}
