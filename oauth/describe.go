package oauth

import (
	"maps"
	"slices"
	"strings"
	"time"
)

// AudiencesOf returns the audiences, other than itself, that a client can get tokens for.
func (is *Issuer) AudiencesOf(status ClientStatus) []string {
	c := &client{Client: status.Client, Source: status.Source}
	if c.Source == SelfRegistered && is.config.Registration == nil {
		return nil
	}
	return slices.DeleteFunc(union(is.config.Audiences, []string{c.LaunchURL}), func(audience string) bool {
		return audience == "" || !is.allowsAudience(c, audience)
	})
}

// Description is an issuer's settings with their defaults filled in. It holds no secret.
type Description struct {
	URL string `json:"issuer"`

	// Endpoints are by their names in the metadata.
	Endpoints map[string]string `json:"endpoints"`

	GrantTypes      []string      `json:"grant_types"`
	ResponseTypes   []string      `json:"response_types"`
	Scopes          []string      `json:"scopes"`
	DefaultScopes   []string      `json:"default_scopes"`
	Claims          []string      `json:"claims"`
	Audiences       []string      `json:"audiences"`
	RequireAudience bool          `json:"require_audience"`
	RequirePKCE     bool          `json:"require_pkce"`
	NoSessions      bool          `json:"no_sessions"`
	RefreshPolicy   RefreshPolicy `json:"refresh_policy"`
	TokenFormat     TokenFormat   `json:"access_token_format"`
	Lifetimes       Lifetimes     `json:"lifetimes"`

	// Registration is "off", "with a token" or "open".
	Registration string `json:"registration"`

	// FixedKey is set if the key is a certificate's, and cannot rotate.
	FixedKey    bool          `json:"fixed_key"`
	RotateEvery time.Duration `json:"rotate_every"`

	// These are the values that a client's settings can take.
	AuthMethods       []string `json:"auth_methods"`
	IssuerAlgorithms  []string `json:"issuer_signing_algorithms"`
	SecretAlgorithms  []string `json:"secret_signing_algorithms"`
	ClientAlgorithms  []string `json:"client_signing_algorithms"`
	KeyAlgorithms     []string `json:"key_algorithms"`
	ContentAlgorithms []string `json:"content_algorithms"`
	ACRValues         []string `json:"acr_values"`
}

// Describe returns the issuer's settings, for an operator.
func (is *Issuer) Describe() Description {
	c, clone := &is.config, slices.Clone[[]string]
	d := Description{
		URL: c.URL, Endpoints: map[string]string{"discovery": c.URL + discoveryPath},
		GrantTypes: clone(c.GrantTypes), ResponseTypes: clone(c.ResponseTypes), Scopes: scopeNames(c.Scopes), DefaultScopes: clone(c.DefaultScopes),
		Claims: slices.Sorted(maps.Keys(is.claimRules)), Audiences: clone(c.Audiences), RequireAudience: c.RequireAudience,
		RequirePKCE: c.RequirePKCE, NoSessions: c.NoSessions, RefreshPolicy: c.RefreshPolicy, TokenFormat: c.TokenFormat, Lifetimes: c.Lifetimes,
		Registration: "off", FixedKey: c.Keys.Certificate != nil, RotateEvery: c.Keys.RotateEvery,
		AuthMethods: clone(authMethods), IssuerAlgorithms: clone(c.Keys.Signing), SecretAlgorithms: clone(hmacAlgorithms),
		ClientAlgorithms: clone(clientAlgorithms), KeyAlgorithms: clone(keyAlgorithms), ContentAlgorithms: clone(contentAlgorithms),
		ACRValues: is.acrValues(),
	}
	d.Lifetimes.Grant = c.Lifetimes.grant()
	if c.Registration != nil {
		if d.Registration = "with a token"; c.Registration.Open {
			d.Registration = "open"
		}
	}
	for name, value := range is.metadata() {
		if link, ok := value.(string); ok && (strings.HasSuffix(name, "_endpoint") || name == "jwks_uri") {
			d.Endpoints[name] = link
		}
	}
	return d
}
