package oauth

import (
	"net/url"
	"slices"
	"strconv"
	"strings"
	"time"

	"github.com/gatehouse-auth/gatehouse/internal/secret"
)

const (
	// maxRequestBytes lets a request travel in the login page's URL.
	maxRequestBytes = 6 << 10

	// sinceParameter stands in for max_age and prompt=login while the visitor
	// logs in, so that neither asks again on the way back. A visitor who alters
	// it gains nothing: auth_time tells the client the truth.
	sinceParameter = "gatehouse_since"
)

// authorization is a request to the authorization endpoint.
type authorization struct {
	values      url.Values
	client      *Client
	redirectURI string

	scopes  []string
	prompts []string
	since   time.Time
}

// newAuthorization checks what must be right before an error can be sent back
// to the client.
func (is *Issuer) newAuthorization(values url.Values) (*authorization, error) {
	if len(values.Encode()) > maxRequestBytes {
		return nil, refuse(invalidRequest, "The request is longer than %d bytes.", maxRequestBytes)
	}
	a := &authorization{values: values, client: is.clients[values.Get("client_id")], redirectURI: values.Get("redirect_uri")}
	if a.client == nil {
		return nil, refuse("invalid_client", "No client is registered with the client_id that the application sent.")
	}
	if !a.client.allowsRedirect(a.redirectURI) {
		return nil, refuse(invalidRequest, "The redirect_uri is missing, or is not one that is registered for the client %s: %s",
			a.client.ID, a.redirectURI)
	}
	return a, nil
}

// parse reads the rest of the request.
func (a *authorization) parse(now time.Time) *Error {
	get := a.values.Get
	a.prompts = strings.Fields(get("prompt"))
	switch {
	case get("request") != "":
		return refuse("request_not_supported", "send the parameters in the query")
	case get("request_uri") != "":
		return refuse("request_uri_not_supported", "send the parameters in the query")
	case get("response_type") == "":
		return refuse(invalidRequest, "response_type is missing")
	case get("response_type") != "code":
		return refuse("unsupported_response_type", "response_type must be code")
	case get("response_mode") != "" && get("response_mode") != "query":
		return refuse(invalidRequest, "response_mode must be query")
	case a.prompted("none") && len(a.prompts) > 1:
		return refuse(invalidRequest, "prompt=none cannot be combined with another value")
	}
	if err := a.parseScopes(); err != nil {
		return err
	}
	if err := a.checkChallenge(); err != nil {
		return err
	}
	return a.parseSince(now)
}

func (a *authorization) prompted(value string) bool { return slices.Contains(a.prompts, value) }

func (a *authorization) parseScopes() *Error {
	allowed := a.client.Scopes
	if len(allowed) == 0 {
		allowed = scopeNames()
	}
	for name := range strings.FieldsSeq(a.values.Get("scope")) {
		if !slices.Contains(allowed, name) {
			return refuse("invalid_scope", "the client %s may not ask for the scope %s", a.client.ID, name)
		}
		if !slices.Contains(a.scopes, name) {
			a.scopes = append(a.scopes, name)
		}
	}
	if len(a.scopes) == 0 {
		return refuse("invalid_scope", "scope is missing")
	}
	return nil
}

func (a *authorization) checkChallenge() *Error {
	challenge, method := a.values.Get("code_challenge"), a.values.Get("code_challenge_method")
	switch {
	case challenge == "" && method == "" && a.client.Public:
		return refuse(invalidRequest, "the public client %s must use PKCE", a.client.ID)
	case challenge == "" && method == "" && a.client.RequirePKCE:
		return refuse(invalidRequest, "the client %s must use PKCE, because require_pkce is set", a.client.ID)
	case challenge == "" && method == "":
		return nil
	case method != "S256":
		return refuse(invalidRequest, "code_challenge_method must be S256")
	case len(challenge) != len(secret.Digest{}.String()):
		return refuse(invalidRequest, "code_challenge must be a SHA-256 hash in base64url with no padding")
	}
	return nil
}

func (a *authorization) parseSince(now time.Time) *Error {
	if milli, err := strconv.ParseInt(a.values.Get(sinceParameter), 10, 64); err == nil {
		a.since = time.UnixMilli(milli)
		return nil
	}
	if text := a.values.Get("max_age"); text != "" {
		seconds, err := strconv.ParseUint(text, 10, 32)
		if err != nil {
			return refuse(invalidRequest, "max_age must be a number of seconds")
		}
		a.since = now.Add(-time.Duration(seconds) * time.Second)
	}
	if a.prompted("login") || a.prompted("select_account") {
		a.since = now
	}
	return nil
}

// encode returns the query that takes the request up again after a page.
func (a *authorization) encode() string {
	if !a.since.IsZero() {
		a.values.Set(sinceParameter, strconv.FormatInt(a.since.UnixMilli(), 10))
	}
	return a.values.Encode()
}
