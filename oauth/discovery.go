package oauth

import "net/http"

// metadata is the document of OpenID Connect Discovery, section 3.
type metadata struct {
	Issuer                string   `json:"issuer"`
	AuthorizationEndpoint string   `json:"authorization_endpoint"`
	TokenEndpoint         string   `json:"token_endpoint"`
	UserinfoEndpoint      string   `json:"userinfo_endpoint"`
	JWKS                  string   `json:"jwks_uri"`
	Scopes                []string `json:"scopes_supported"`
	ResponseTypes         []string `json:"response_types_supported"`
	ResponseModes         []string `json:"response_modes_supported"`
	GrantTypes            []string `json:"grant_types_supported"`
	SubjectTypes          []string `json:"subject_types_supported"`
	IDTokenAlgorithms     []string `json:"id_token_signing_alg_values_supported"`
	ClientAuthentication  []string `json:"token_endpoint_auth_methods_supported"`
	ChallengeMethods      []string `json:"code_challenge_methods_supported"`
	Claims                []string `json:"claims_supported"`
	IssuerInResponse      bool     `json:"authorization_response_iss_parameter_supported"`
	RequestURI            bool     `json:"request_uri_parameter_supported"` // true if left out
}

func (is *Issuer) serveDiscovery(w http.ResponseWriter, _ *http.Request) error {
	base := is.config.URL
	writeJSON(w, http.StatusOK, metadata{
		Issuer:                base,
		AuthorizationEndpoint: base + "/authorize",
		TokenEndpoint:         base + "/token",
		UserinfoEndpoint:      base + "/userinfo",
		JWKS:                  base + "/jwks",
		Scopes:                scopeNames(),
		ResponseTypes:         []string{"code"},
		ResponseModes:         []string{"query"},
		GrantTypes:            []string{"authorization_code"},
		SubjectTypes:          []string{"public"},
		IDTokenAlgorithms:     []string{"RS256"},
		ClientAuthentication:  []string{"client_secret_basic", "client_secret_post", "none"},
		ChallengeMethods:      []string{"S256"},
		Claims: []string{
			"sub", "iss", "aud", "azp", "exp", "iat", "auth_time", "nonce", "amr", "sid",
			"name", "preferred_username", "email", "groups",
		},
		IssuerInResponse: true,
	})
	return nil
}
