package caddymodule

import (
	"errors"
	"fmt"
	"math"
	"time"

	"github.com/caddyserver/caddy/v2"
	"github.com/caddyserver/caddy/v2/caddyconfig/caddyfile"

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

	// These replace the issuer's.
	Lifetimes OAuthLifetimes `json:"lifetimes,omitzero"`
}

func (c OAuthClient) issuerClient(outer *resolver) oauth.Client {
	r, client := &resolver{dry: outer.dry}, c.Client
	client.Secret, client.GrantTypes, client.Lifetimes = r.secret("secret", c.Secret), grantTypes(c.GrantTypes), c.Lifetimes.lifetimes()
	for option, value := range map[string]*string{
		"name": &client.Name, "logo_url": &client.Logo, "home_url": &client.HomePage, "policy_url": &client.Policy,
		"terms_url": &client.Terms, "launch_url": &client.LaunchURL, "jwks_url": &client.JWKSURL,
		"backchannel_logout_uri": &client.BackchannelLogoutURI,
	} {
		*value = r.text(option, *value)
	}
	for option, values := range map[string]*[]string{
		"redirect_uri": &client.RedirectURIs, "post_logout_redirect_uri": &client.PostLogoutRedirectURIs, "request_uri": &client.RequestURIs,
		"audiences": &client.Audiences, "resources": &client.Resources, "roles": &client.Roles,
	} {
		*values = r.texts(option, *values)
	}

	switch data := r.file("keys_file", c.KeysFile); {
	case c.KeysFile != "" && (len(c.JWKS) > 0 || c.JWKSURL != ""):
		r.fail("keys_file", errors.New("give only one of jwks, jwks_url and keys_file"))
	case c.KeysFile != "" && r.dry:
		client.JWKSURL = "https://keys.example" // keys that are not known yet
	case data != nil:
		var err error
		client.JWKS, err = admin.KeySetIn(data)
		r.fail("keys_file", err)
	}
	if outer.partial = outer.partial || r.partial; outer.err == nil && r.err != nil {
		outer.err = &oauth.ClientError{ID: c.ID, Err: r.err}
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
	if c.ID = d.Val(); clientsAt[c.ID].Line != 0 {
		return d.Errf("the client %s is already defined; remove or rename one of the two", c.ID)
	}
	clientsAt[c.ID] = d.Token()
	err := block{
		"public":                   c.typeOption(oauth.Public),
		"resource_server":          c.typeOption(oauth.ResourceServer),
		"secret":                   text(&c.Secret),
		"name":                     text(&c.Name),
		"description":              text(&c.Description),
		"logo_url":                 text(&c.Logo),
		"home_url":                 text(&c.HomePage),
		"policy_url":               text(&c.Policy),
		"terms_url":                text(&c.Terms),
		"launch_url":               text(&c.LaunchURL),
		"contacts":                 list(&c.Contacts, nil),
		"redirect_uri":             list(&c.RedirectURIs, nil),
		"post_logout_redirect_uri": list(&c.PostLogoutRedirectURIs, nil),
		"request_uri":              list(&c.RequestURIs, nil),
		"backchannel_logout_uri":   text(&c.BackchannelLogoutURI),
		"grant_types":              list(&c.GrantTypes, nil),
		"response_types":           list(&c.ResponseTypes, nil),
		"scopes":                   list(&c.Scopes, nil),
		"default_scopes":           list(&c.DefaultScopes, nil),
		"audiences":                list(&c.Audiences, nil),
		"resources":                list(&c.Resources, nil),
		"roles":                    list(&c.Roles, nil),
		"second_factor":            flag(&c.SecondFactor),
		"max_age":                  parsed(c.setMaxAge),
		"acr_values":               list(&c.DefaultACRValues, nil),
		"skip_consent":             flag(&c.SkipConsent),
		"require_pkce":             flag(&c.RequirePKCE),
		"require_par":              flag(&c.RequirePushedRequest),
		"require_signed_request":   flag(&c.RequireSignedRequest),
		"strict_id_token":          flag(&c.StrictIDToken),
		"auth_method":              oneOrTwo(&c.AuthMethod, &c.AuthAlgorithm),
		"jwks":                     parsed(c.setKeys),
		"jwks_url":                 text(&c.JWKSURL),
		"keys_file":                filePath(&c.KeysFile),
		"access_token_format":      text((*string)(&c.TokenFormat)),
		"id_token_signing":         text(&c.IDTokenAlgorithm),
		"userinfo_signing":         text(&c.UserinfoAlgorithm),
		"access_token_signing":     text(&c.AccessTokenAlgorithm),
		"request_signing":          text(&c.RequestAlgorithm),
		"id_token_encryption":      oneOrTwo(&c.IDTokenKeyAlgorithm, &c.IDTokenContentAlgorithm),
		"userinfo_encryption":      oneOrTwo(&c.UserinfoKeyAlgorithm, &c.UserinfoContentAlgorithm),
		"access_token_encryption":  oneOrTwo(&c.AccessTokenKeyAlgorithm, &c.AccessTokenContentAlgorithm),
		"lifetimes":                c.Lifetimes.option(),
	}.parse(d, "client")
	o.Clients = append(o.Clients, c)
	return err
}

func (c *OAuthClient) typeOption(kind oauth.ClientType) option {
	read := flag(new(bool))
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
