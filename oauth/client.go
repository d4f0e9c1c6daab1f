package oauth

import (
	"cmp"
	"encoding/json"
	"net/url"
	"slices"
	"strings"
	"time"

	"github.com/go-jose/go-jose/v4"
)

// ClientType is a kind of client.
type ClientType string

// The types.
const (
	Confidential   ClientType = "confidential"    // has a secret or keys; the default
	Public         ClientType = "public"          // has no secret, and must use PKCE
	ResourceServer ClientType = "resource_server" // may only introspect
)

// Client is an application or service that uses the issuer.
type Client struct {
	ID     string     `json:"client_id,omitempty"`
	Type   ClientType `json:"type,omitempty"`
	Secret string     `json:"client_secret,omitempty"`

	Metadata

	// Scopes, which may be patterns, are those that the client may ask for.
	// Default: all.
	Scopes []string `json:"scopes,omitempty"`

	// DefaultScopes are used when a request has no scope parameter.
	DefaultScopes []string `json:"default_scopes,omitempty"`

	// Audiences are the resources that the client may ask for. Default: all.
	Audiences []string `json:"audiences,omitempty"`

	// NoAudiences keeps the client from asking for any, even its LaunchURL, so that
	// its tokens are for itself alone.
	NoAudiences bool `json:"no_audiences,omitempty"`

	// LaunchURL is where the application starts. It may ask for it as an audience.
	LaunchURL string `json:"launch_url,omitempty"`

	// Resources are the audiences that this client serves, whose tokens it may
	// introspect. A resource server with none may introspect any access token.
	Resources []string `json:"resources,omitempty"`

	// Roles, if any, are the groups of which a user needs one, in any letter case.
	// A [Gatekeeper] gets them as written, and may know other names, such as a DN.
	Roles []string `json:"roles,omitempty"`

	// SecondFactor demands one of every user.
	SecondFactor bool `json:"second_factor,omitempty"`

	// SkipConsent spares users the consent page, except for a device.
	SkipConsent bool `json:"skip_consent,omitempty"`

	// RequirePKCE demands PKCE of a confidential client.
	RequirePKCE bool `json:"require_pkce,omitempty"`

	// StrictIDToken keeps the claims of scopes out of the ID token when userinfo
	// can serve them (OpenID Connect Core, section 5.4). Many applications read
	// only the ID token, so that is not the default.
	StrictIDToken bool `json:"strict_id_token,omitempty"`

	// TokenFormat and AccessTokenAlgorithm default to the issuer's.
	TokenFormat          TokenFormat `json:"access_token_format,omitempty"`
	AccessTokenAlgorithm string      `json:"access_token_signed_response_alg,omitempty"`

	// These encrypt, to this client, the JWT access tokens whose audience it is.
	AccessTokenKeyAlgorithm     string `json:"access_token_encrypted_response_alg,omitempty"`
	AccessTokenContentAlgorithm string `json:"access_token_encrypted_response_enc,omitempty"`

	Lifetimes Lifetimes `json:"lifetimes,omitzero"`
}

// Metadata is the part of a [Client] that one which registers itself may choose.
// Its JSON is that of RFC 7591 and OpenID Connect Dynamic Client Registration.
type Metadata struct {
	// Name is shown to users. Default: the ID.
	Name        string   `json:"client_name,omitempty"`
	Description string   `json:"client_description,omitempty"`
	Logo        string   `json:"logo_uri,omitempty"`
	HomePage    string   `json:"client_uri,omitempty"`
	Policy      string   `json:"policy_uri,omitempty"`
	Terms       string   `json:"tos_uri,omitempty"`
	Contacts    []string `json:"contacts,omitempty"`

	// These are matched exactly, but for the port of a loopback address.
	RedirectURIs           []string `json:"redirect_uris,omitempty"`
	PostLogoutRedirectURIs []string `json:"post_logout_redirect_uris,omitempty"`

	BackchannelLogoutURI string `json:"backchannel_logout_uri,omitempty"`

	// GrantTypes default to the code and refresh grants, and ResponseTypes to
	// those that the grants imply. The hybrid ones must be named.
	GrantTypes    []string `json:"grant_types,omitempty"`
	ResponseTypes []string `json:"response_types,omitempty"`

	// AuthMethod and AuthAlgorithm pin how the client authenticates. Default: any
	// way for which it has a secret or keys.
	AuthMethod    string `json:"token_endpoint_auth_method,omitempty"`
	AuthAlgorithm string `json:"token_endpoint_auth_signing_alg,omitempty"`

	// The client's public keys are a JSON Web Key Set, or are at a URL.
	JWKS    json.RawMessage `json:"jwks,omitempty"`
	JWKSURL string          `json:"jwks_uri,omitempty"`

	// A key algorithm turns encryption on. The content algorithm then defaults to
	// A128CBC-HS256.
	IDTokenAlgorithm         string `json:"id_token_signed_response_alg,omitempty"`
	IDTokenKeyAlgorithm      string `json:"id_token_encrypted_response_alg,omitempty"`
	IDTokenContentAlgorithm  string `json:"id_token_encrypted_response_enc,omitempty"`
	UserinfoAlgorithm        string `json:"userinfo_signed_response_alg,omitempty"`
	UserinfoKeyAlgorithm     string `json:"userinfo_encrypted_response_alg,omitempty"`
	UserinfoContentAlgorithm string `json:"userinfo_encrypted_response_enc,omitempty"`

	// RequestURIs are the only places from which request objects are fetched.
	RequestURIs          []string `json:"request_uris,omitempty"`
	RequestAlgorithm     string   `json:"request_object_signing_alg,omitempty"`
	RequireSignedRequest bool     `json:"require_signed_request_object,omitempty"`
	RequirePushedRequest bool     `json:"require_pushed_authorization_requests,omitempty"`

	// These are used when a request has no max_age, in seconds, or no acr_values.
	DefaultMaxAge    *uint32  `json:"default_max_age,omitempty"`
	DefaultACRValues []string `json:"default_acr_values,omitempty"`
}

// ClientSource is where a client was defined.
type ClientSource string

// The sources.
const (
	Configured     ClientSource = "configuration"
	Added          ClientSource = "added"
	SelfRegistered ClientSource = "registration"
)

// client is a [Client] as the issuer holds and stores it. Requests share one.
type client struct {
	Client
	Source  ClientSource `json:"source"`
	Created time.Time    `json:"created,omitzero"`

	// A generated secret is kept only as a hash, unless it also serves as a key.
	SecretHash    string    `json:"secret_hash,omitempty"`
	SecretExpires time.Time `json:"secret_expires,omitzero"`

	// ManagementHash is that of the registration access token.
	ManagementHash string `json:"management_hash,omitempty"`

	// RegisteredOpenly is set if the client registered itself while no token was needed.
	RegisteredOpenly bool `json:"uninvited,omitempty"`

	// commonRoles are those that the configuration asks of every self-registered
	// client's users, beside any Roles of the client's own.
	commonRoles []string

	version int64
	keys    []jose.JSONWebKey // from JWKS
}

// flows returns the client's grant and response types, with their defaults.
func (c *Client) flows() (grants, responses []string) {
	grants, responses = c.GrantTypes, responseTypes(c.ResponseTypes)
	switch {
	case c.Type == ResourceServer:
		return grants, responses
	case len(grants) == 0 && (len(responses) == 0 || slices.Contains(grantsBehind(responses), GrantCode)):
		grants = []string{GrantCode, GrantRefresh}
	}
	if len(responses) == 0 {
		responses = responsesFor(grants)
	}
	return union(grants, grantsBehind(responses)), responses
}

func (c *client) display() ClientDisplay {
	return ClientDisplay{
		ID: c.ID, Name: cmp.Or(c.Name, c.ID), Description: c.Description,
		Logo: c.Logo, HomePage: c.HomePage, Policy: c.Policy, Terms: c.Terms, LaunchURL: c.LaunchURL,
		SelfRegistered: c.Source == SelfRegistered,
	}
}

func (s *settings) lifetimes(c *client) Lifetimes { return c.Lifetimes.or(s.config.Lifetimes) }

// allowsGrant asks the issuer too, which may have turned a grant off since a
// stored client was given it.
func (s *settings) allowsGrant(c *client, grantType string) bool {
	return slices.Contains(c.GrantTypes, grantType) && slices.Contains(s.grantsOpenTo(c), grantType)
}

func (s *settings) grantsOpenTo(c *client) []string {
	if c.Source == SelfRegistered {
		return s.chosenGrants
	}
	return s.config.GrantTypes
}

func (s *settings) responsesOpenTo(c *client) []string {
	if c.Source == SelfRegistered {
		return s.chosenResponses
	}
	return s.config.ResponseTypes
}

func isRegistered(registered []string, uri string) bool {
	bare := withoutLoopbackPort(uri)
	return slices.ContainsFunc(registered, func(one string) bool { return withoutLoopbackPort(one) == bare })
}

// withoutLoopbackPort lets a native app listen where it can (RFC 8252, section 7.3).
func withoutLoopbackPort(uri string) string {
	u, err := url.Parse(uri)
	if err != nil || !isLoopback(u.Hostname()) || u.Port() == "" {
		return uri
	}
	rest, ok := strings.CutPrefix(uri, "http://"+u.Host)
	if !ok || u.User != nil {
		return uri
	}
	return "http://" + strings.TrimSuffix(u.Host, ":"+u.Port()) + rest
}

func isLoopback(host string) bool { return host == "127.0.0.1" || host == "::1" || host == "localhost" }
