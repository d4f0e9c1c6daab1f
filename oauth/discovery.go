package oauth

import (
	"maps"
	"net/http"
	"slices"
	"strings"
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
