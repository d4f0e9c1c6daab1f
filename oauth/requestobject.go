package oauth

import (
	"encoding/json"
	"errors"
	"maps"
	"net/http"
	"net/url"
	"slices"
	"strings"

	"github.com/go-jose/go-jose/v4/jwt"
)

const (
	invalidObject = "invalid_request_object"
	invalidURI    = "invalid_request_uri"
)

// withObject returns the parameters of a request together with those of its
// request object, which win (OpenID Connect Core, section 6). For a client that
// must sign its requests, only the object counts (RFC 9101, section 6.3).
func (rr *requestReader) withObject(r *http.Request, c *client, values url.Values) (url.Values, error) {
	object, uri := values.Get("request"), values.Get("request_uri")
	bare := func(uri string) string { return strings.SplitN(uri, "#", 2)[0] }
	switch {
	case object != "" && uri != "":
		return nil, refuse(invalidRequest, "send request or request_uri, not both")
	case object == "" && uri == "" && c.RequireSignedRequest:
		return nil, refuse(invalidRequest, "the client %s must send a signed request object", c.ID)
	case object == "" && uri == "":
		return values, nil
	case uri != "" && !slices.ContainsFunc(c.RequestURIs, func(registered string) bool { return bare(registered) == bare(uri) }):
		return nil, refuse(invalidURI, "this request_uri is not registered for the client %s", c.ID)
	case uri != "":
		if err := rr.clientAuth.limitOpenClients(r, c); err != nil {
			return nil, err
		}
		document, err := rr.clients.fetcher(c).GetAnonymous(r.Context(), bare(uri))
		if err != nil {
			return nil, refuse(invalidURI, "the request object could not be fetched").because(err)
		}
		object = strings.TrimSpace(string(document))
	}
	members, err := rr.openObject(r, c, object)
	if err != nil {
		return nil, err
	}
	merged := url.Values{"client_id": {c.ID}}
	if !c.RequireSignedRequest {
		merged = maps.Clone(values)
	}
	for name, member := range members {
		var list []string
		switch {
		case slices.Contains([]string{"iss", "aud", "exp", "nbf", "iat", "jti"}, name): // about the object itself
		case name == "resource" && json.Unmarshal(member, &list) == nil:
			merged[name] = list
		default:
			merged.Set(name, plainText(member))
		}
	}
	for _, name := range []string{"client_id", "response_type"} {
		if outer := values.Get(name); outer != "" && sortedWords(outer) != sortedWords(merged.Get(name)) {
			return nil, refuse(invalidObject, "%s differs between the request and its object", name)
		}
	}
	return merged, checkParameters(merged)
}

// plainText returns a JSON string without its quotes, and any other value as it is.
func plainText(value json.RawMessage) string {
	var text string
	if json.Unmarshal(value, &text) != nil {
		return string(value)
	}
	return text
}

func (rr *requestReader) openObject(r *http.Request, c *client, object string) (map[string]json.RawMessage, error) {
	object, err := rr.jwts.decrypt(r.Context(), c, object)
	if err != nil {
		return nil, err
	}
	var members map[string]json.RawMessage
	token, err := parseSigned(object, &members)
	if err != nil {
		return nil, refuse(invalidObject, "the request object %v", err)
	}
	if err := rr.clientAuth.verifyFromClient(r, c, token, c.RequestAlgorithm); errors.Is(err, errSignature) {
		return nil, refuse(invalidObject, "the request object is not signed by the client").because(err)
	} else if err != nil {
		return nil, err
	}
	var claims jwt.Claims
	switch err := json.Unmarshal(token.UnsafePayloadWithoutVerification(), &claims); {
	case err != nil || members["request"] != nil || members["request_uri"] != nil:
		return nil, refuse(invalidObject, "the request object has malformed claims, or holds another")
	case claims.Issuer != "" && claims.Issuer != c.ID || len(claims.Audience) > 0 && !claims.Audience.Contains(rr.config.URL):
		return nil, refuse(invalidObject, "the request object's iss must be the client's id, and its aud %s", rr.config.URL)
	case claims.Subject == c.ID:
		// It would pass for a client assertion, in a browser's hands (RFC 9101, section 10.8).
		return nil, refuse(invalidObject, "the request object must not have the client's id as sub")
	case !inTime(claims, rr.config.Now()):
		return nil, refuse(invalidObject, "the request object has expired or is not valid yet")
	}
	return members, nil
}
