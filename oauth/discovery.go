package oauth

import (
	"maps"
	"net/http"
	"slices"
	"strings"
	"time"
)

// metadata is the document of OpenID Connect Discovery, section 3, and of RFC 8414.
// What is turned off is left out.
func (s *settings) metadata() claimSet {
	c := &s.config
	ours := slices.Concat(c.Keys.Signing, hmacAlgorithms)
	claims := slices.Concat([]string{"sub", "iss", "aud", "azp", "exp", "iat", "auth_time", "nonce", "acr", "amr", "sid"},
		slices.Sorted(maps.Keys(s.claimRules)))
	for _, hooks := range c.Hooks {
		claims = union(claims, hooks.Claims)
	}
	document := claimSet{
		"issuer":                 c.URL,
		"jwks_uri":               c.URL + jwksPath,
		"authorization_endpoint": c.URL + authorizePath,
		"token_endpoint":         c.URL + tokenPath,
		"userinfo_endpoint":      c.URL + userinfoPath,
		"introspection_endpoint": c.URL + introspectionPath,
		"revocation_endpoint":    c.URL + revocationPath,
		"end_session_endpoint":   c.URL + logoutPath,

		"pushed_authorization_request_endpoint": c.URL + pushPath,

		"scopes_supported":                 scopeNames(c.Scopes),
		"claims_supported":                 claims,
		"grant_types_supported":            c.GrantTypes,
		"response_types_supported":         append([]string{}, c.ResponseTypes...),
		"response_modes_supported":         responseModes,
		"subject_types_supported":          []string{"public"},
		"prompt_values_supported":          []string{"none", "login", "consent", "select_account"},
		"code_challenge_methods_supported": []string{"S256"},

		"token_endpoint_auth_methods_supported":                    authMethods,
		"token_endpoint_auth_signing_alg_values_supported":         clientAlgorithms,
		"revocation_endpoint_auth_methods_supported":               authMethods,
		"revocation_endpoint_auth_signing_alg_values_supported":    clientAlgorithms,
		"introspection_endpoint_auth_methods_supported":            without(authMethods, authNone),
		"introspection_endpoint_auth_signing_alg_values_supported": clientAlgorithms,

		"id_token_signing_alg_values_supported":          ours,
		"id_token_encryption_alg_values_supported":       keyAlgorithms,
		"id_token_encryption_enc_values_supported":       contentAlgorithms,
		"userinfo_signing_alg_values_supported":          ours,
		"userinfo_encryption_alg_values_supported":       keyAlgorithms,
		"userinfo_encryption_enc_values_supported":       contentAlgorithms,
		"request_object_signing_alg_values_supported":    clientAlgorithms,
		"request_object_encryption_alg_values_supported": slices.Concat(c.Keys.Encryption, secretAlgorithms),
		"request_object_encryption_enc_values_supported": contentAlgorithms,

		"claims_parameter_supported":                     true,
		"request_parameter_supported":                    true,
		"request_uri_parameter_supported":                true,
		"require_request_uri_registration":               true,
		"authorization_response_iss_parameter_supported": true,
		"backchannel_logout_supported":                   true,
		"backchannel_logout_session_supported":           true,
	}
	if !slices.Contains(c.GrantTypes, GrantRefresh) {
		document["scopes_supported"] = without(scopeNames(c.Scopes), scopeOffline)
	}
	if slices.Contains(c.GrantTypes, GrantDevice) {
		document["device_authorization_endpoint"] = c.URL + deviceAuthorizationPath
	}
	if c.Registration != nil {
		document["registration_endpoint"] = c.URL + registerPath
	}
	if len(c.Levels) > 0 {
		document["acr_values_supported"] = s.acrValues()
	}
	for name, link := range map[string]string{"service_documentation": c.Documentation, "op_policy_uri": c.Policy, "op_tos_uri": c.Terms} {
		if link != "" {
			document[name] = link
		}
	}
	return document
}

func (is *Issuer) serveMetadata(w http.ResponseWriter, _ *http.Request) error {
	return writeJSON(w, http.StatusOK, is.metadata())
}

// Serves reports whether a path is the issuer's: one under its URL, or the place
// at the root of the host where RFC 8414 puts its metadata.
func (is *Issuer) Serves(path string) bool {
	return strings.HasPrefix(path, is.path+"/") || path == metadataPath+is.path
}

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
		d.Registration = "with a token"
		if c.Registration.Open {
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
