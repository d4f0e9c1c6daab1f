package caddymodule

import (
	"errors"
	"fmt"
	"math"
	"time"

	"github.com/caddyserver/caddy/v2"
	"github.com/caddyserver/caddy/v2/caddyconfig/caddyfile"

	"github.com/gatehouse-auth/gatehouse/caddymodule/internal/placeholder"
	"github.com/gatehouse-auth/gatehouse/caddymodule/internal/syntax"
	"github.com/gatehouse-auth/gatehouse/internal/admin"
	"github.com/gatehouse-auth/gatehouse/oauth"
)

// OAuthClient is an application or service that uses the issuer. Its members have the
// names of RFC 7591 wherever that has one.
type OAuthClient struct {
	oauth.Client

	// A file with the client's public keys: a JSON Web Key Set, a certificate or
	// a PEM public key.
	KeysFile string `json:"keys_file,omitempty"`

	// Lifetimes for this client, in place of the issuer's.
	Lifetimes OAuthLifetimes `json:"lifetimes,omitzero"`
}

func (c OAuthClient) issuerClient(outer *placeholder.Resolver) oauth.Client {
	r, client := &placeholder.Resolver{Dry: outer.Dry}, c.Client
	client.Secret, client.GrantTypes, client.Lifetimes = r.Secret("secret", c.Secret), grantTypes(c.GrantTypes), c.Lifetimes.lifetimes()
	for option, value := range map[string]*string{
		"name": &client.Name, "logo_url": &client.Logo, "home_url": &client.HomePage, "policy_url": &client.Policy,
		"terms_url": &client.Terms, "launch_url": &client.LaunchURL, "jwks_url": &client.JWKSURL,
		"backchannel_logout_uri": &client.BackchannelLogoutURI,
	} {
		*value = r.Text(option, *value)
	}
	for option, values := range map[string]*[]string{
		"redirect_uri": &client.RedirectURIs, "post_logout_redirect_uri": &client.PostLogoutRedirectURIs, "request_uri": &client.RequestURIs,
		"audiences": &client.Audiences, "resources": &client.Resources, "roles": &client.Roles,
	} {
		*values = r.Texts(option, *values)
	}

	switch data := r.File("keys_file", c.KeysFile); {
	case c.KeysFile != "" && (len(c.JWKS) > 0 || c.JWKSURL != ""):
		r.Fail("keys_file", errors.New("give only one of jwks, jwks_url and keys_file"))
	case c.KeysFile != "" && r.Dry:
		client.JWKSURL = "https://keys.example" // keys that are not known yet
	case data != nil:
		var err error
		client.JWKS, err = admin.KeySetIn(data)
		r.Fail("keys_file", err)
	}
	outer.Partial = outer.Partial || r.Partial
	if outer.Err == nil && r.Err != nil {
		outer.Err = &oauth.ClientError{ID: c.ID, Err: r.Err}
	}
	return client
}

// readClient reads:
//
//	client <id> {
//		public | resource_server
//		secret <secret>
//		name|description <text>
//		logo_url|home_url|policy_url|terms_url|launch_url <url>
//		contacts <address>...
//		redirect_uri|post_logout_redirect_uri|request_uri <uri>...
//		backchannel_logout_uri <uri>
//		grant_types|response_types <type>...
//		scopes|default_scopes <scope>...
//		audiences|resources <audience>...
//		roles <role>...
//		second_factor
//		max_age <duration>
//		acr_values <value>...
//		skip_consent
//		require_pkce | require_par | require_signed_request
//		strict_id_token
//		auth_method <method> [<algorithm>]
//		jwks <json> | jwks_url <url> | keys_file <path>
//		access_token_format opaque|jwt
//		id_token_signing|userinfo_signing|access_token_signing|request_signing <algorithm>
//		id_token_encryption|userinfo_encryption|access_token_encryption <key algorithm> [<content algorithm>]
//		lifetimes { ... }
//	}
func (o *OAuthOptions) readClient(d *caddyfile.Dispenser, clientsAt map[string]caddyfile.Token) error {
	if !d.NextArg() {
		return d.Err("client needs an id, as in: client grafana { … }")
	}
	var c OAuthClient
	c.ID = d.Val()
	if clientsAt[c.ID].Line != 0 {
		return d.Errf("the client %s is already defined; remove or rename one of the two", c.ID)
	}
	clientsAt[c.ID] = d.Token()
	err := syntax.Block{
		"public":                   c.typeOption(oauth.Public),
		"resource_server":          c.typeOption(oauth.ResourceServer),
		"secret":                   syntax.Text(&c.Secret),
		"name":                     syntax.Text(&c.Name),
		"description":              syntax.Text(&c.Description),
		"logo_url":                 syntax.Text(&c.Logo),
		"home_url":                 syntax.Text(&c.HomePage),
		"policy_url":               syntax.Text(&c.Policy),
		"terms_url":                syntax.Text(&c.Terms),
		"launch_url":               syntax.Text(&c.LaunchURL),
		"contacts":                 syntax.List(&c.Contacts, nil),
		"redirect_uri":             syntax.List(&c.RedirectURIs, nil),
		"post_logout_redirect_uri": syntax.List(&c.PostLogoutRedirectURIs, nil),
		"request_uri":              syntax.List(&c.RequestURIs, nil),
		"backchannel_logout_uri":   syntax.Text(&c.BackchannelLogoutURI),
		"grant_types":              syntax.List(&c.GrantTypes, nil),
		"response_types":           syntax.List(&c.ResponseTypes, nil),
		"scopes":                   syntax.List(&c.Scopes, nil),
		"default_scopes":           syntax.List(&c.DefaultScopes, nil),
		"audiences":                syntax.List(&c.Audiences, nil),
		"resources":                syntax.List(&c.Resources, nil),
		"roles":                    syntax.List(&c.Roles, nil),
		"second_factor":            syntax.Flag(&c.SecondFactor),
		"max_age":                  syntax.Parsed(c.setMaxAge),
		"acr_values":               syntax.List(&c.DefaultACRValues, nil),
		"skip_consent":             syntax.Flag(&c.SkipConsent),
		"require_pkce":             syntax.Flag(&c.RequirePKCE),
		"require_par":              syntax.Flag(&c.RequirePushedRequest),
		"require_signed_request":   syntax.Flag(&c.RequireSignedRequest),
		"strict_id_token":          syntax.Flag(&c.StrictIDToken),
		"auth_method":              syntax.OneOrTwo(&c.AuthMethod, &c.AuthAlgorithm),
		"jwks":                     syntax.Parsed(c.setKeys),
		"jwks_url":                 syntax.Text(&c.JWKSURL),
		"keys_file":                syntax.FilePath(&c.KeysFile),
		"access_token_format":      syntax.Text((*string)(&c.TokenFormat)),
		"id_token_signing":         syntax.Text(&c.IDTokenAlgorithm),
		"userinfo_signing":         syntax.Text(&c.UserinfoAlgorithm),
		"access_token_signing":     syntax.Text(&c.AccessTokenAlgorithm),
		"request_signing":          syntax.Text(&c.RequestAlgorithm),
		"id_token_encryption":      syntax.OneOrTwo(&c.IDTokenKeyAlgorithm, &c.IDTokenContentAlgorithm),
		"userinfo_encryption":      syntax.OneOrTwo(&c.UserinfoKeyAlgorithm, &c.UserinfoContentAlgorithm),
		"access_token_encryption":  syntax.OneOrTwo(&c.AccessTokenKeyAlgorithm, &c.AccessTokenContentAlgorithm),
		"lifetimes":                c.Lifetimes.option(),
	}.Parse(d, "client")
	o.Clients = append(o.Clients, c)
	return err
}

func (c *OAuthClient) typeOption(kind oauth.ClientType) syntax.Option {
	read := syntax.Flag(new(bool))
	return func(d *caddyfile.Dispenser) error {
		if c.Type != "" && c.Type != kind {
			return d.Err("a client cannot be both public and a resource server; remove one of the two")
		}
		c.Type = kind
		return read(d)
	}
}

func (c *OAuthClient) setMaxAge(value string) error {
	age, err := caddy.ParseDuration(value)
	seconds := int64(age / time.Second)
	if err != nil || seconds < 0 || seconds > math.MaxUint32 {
		return fmt.Errorf("%q is not a length of time; write 0, or one such as 15m, 8h or 7d", value)
	}
	c.DefaultMaxAge = new(uint32(seconds))
	return nil
}

func (c *OAuthClient) setKeys(value string) (err error) {
	c.JWKS, err = admin.KeySetIn([]byte(value))
	return err
}
