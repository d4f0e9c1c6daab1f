package oauth

import (
	"encoding/json"
	"mime"
	"net/http"
	"net/url"
	"slices"
	"strings"
	"unicode/utf8"

	"github.com/gatehouse-auth/gatehouse/internal/base/messages"
	"github.com/gatehouse-auth/gatehouse/internal/base/secret"
)

const (
	maxBodyBytes  = 64 << 10
	maxParameters = 100

	// maxKeptBytes keeps a request short enough to be carried in the login page's URL.
	maxKeptBytes = 4 << 10
)

// audienceParameters name a resource: SMART's, RFC 8707's and RFC 8693's. Only
// they may be repeated (RFC 6749, section 3.1).
var audienceParameters = []string{"aud", "resource", "audience"}

// secretParameters are neither kept nor shown to hooks.
var secretParameters = []string{
	"password", "otp", "client_secret", "client_assertion", "client_assertion_type",
	"code", "code_verifier", "refresh_token", "device_code", "request", "request_uri", "id_token_hint",
}

// parameters returns a request's query or, for a POST, its form.
func parameters(r *http.Request) (url.Values, error) {
	if len(r.URL.RawQuery) > maxBodyBytes || r.ParseForm() != nil {
		return nil, refuse(invalidRequest, "the parameters are malformed or longer than %d bytes", maxBodyBytes)
	}
	if r.Method != http.MethodPost {
		return r.Form, checkParameters(r.Form)
	}
	if len(r.PostForm) == 0 {
		if kind, _, _ := mime.ParseMediaType(r.Header.Get("Content-Type")); kind == "application/json" || kind == "multipart/form-data" {
			return nil, refuse(invalidRequest, "send the parameters as application/x-www-form-urlencoded, not %s", kind)
		}
	}
	return r.PostForm, checkParameters(r.PostForm)
}

func checkParameters(values url.Values) error {
	if len(values) > maxParameters {
		return refuse(invalidRequest, "there are more than %d parameters", maxParameters)
	}
	for name, all := range values {
		if len(all) > 1 && !slices.Contains(audienceParameters, name) {
			return refuse(invalidRequest, "the parameter %s is repeated", name)
		}
	}
	return nil
}

// keptParameters returns the parameters that stay with a grant.
func keptParameters(values url.Values) (map[string]string, error) {
	kept, size := make(map[string]string, len(values)), 0
	for name, all := range values {
		value := strings.Join(all, " ")
		if value == "" || slices.Contains(secretParameters, name) {
			continue
		}
		if !isText(name) || !isText(value) {
			return nil, refuse(invalidRequest, "the parameter %s is not UTF-8 text", name)
		}
		kept[name], size = value, size+len(name)+len(value)
	}
	if size > maxKeptBytes {
		return nil, refuse(invalidRequest, "the parameters are longer than %d bytes", maxKeptBytes)
	}
	return kept, nil
}

func isText(text string) bool { return utf8.ValidString(text) && !strings.Contains(text, "\x00") }

// isWord reports whether text is printable ASCII with no spaces.
func isWord(text string) bool {
	return text != "" && !strings.ContainsFunc(text, func(r rune) bool { return r <= ' ' || r > '~' })
}

func bearerHeader(r *http.Request) string {
	if scheme, rest, _ := strings.Cut(r.Header.Get("Authorization"), " "); strings.EqualFold(scheme, "Bearer") {
		return strings.TrimSpace(rest)
	}
	return ""
}

func writeJSON[T any](w http.ResponseWriter, status int, body T) error {
	encoded, err := json.Marshal(body)
	if err != nil {
		return err
	}
	w.Header().Set("Content-Type", "application/json")
	w.WriteHeader(status)
	_, _ = w.Write(append(encoded, '\n')) // fails only if the client has gone
	return nil
}

// redirect uses 303, so that a browser never repeats a POST (RFC 9700, section 4.12).
func redirect(w http.ResponseWriter, location string) {
	w.Header().Set("Location", location)
	w.WriteHeader(http.StatusSeeOther)
}

func withQuery(uri string, query url.Values) string {
	switch {
	case len(query) == 0:
		return uri
	case strings.Contains(uri, "?"):
		return uri + "&" + query.Encode()
	}
	return uri + "?" + query.Encode()
}

// ownForm returns the fields of a form, if one of our own pages sent it.
func ownForm(r *http.Request) (url.Values, error) {
	if err := new(http.CrossOriginProtection).Check(r); err != nil {
		return nil, refuseUser(invalidRequest, messages.English("error.cross_site")).withStatus(http.StatusForbidden)
	}
	return parameters(r)
}

func hash(token string) []byte {
	digest := secret.Hash(token)
	return digest[:]
}

// union returns the items of all lists, each once, in the order first seen.
func union(lists ...[]string) []string {
	var all []string
	for _, item := range slices.Concat(lists...) {
		if !slices.Contains(all, item) {
			all = append(all, item)
		}
	}
	return all
}

// without returns the items that are not among the others.
func without(items []string, others ...string) []string {
	return slices.DeleteFunc(slices.Clone(items), func(item string) bool { return slices.Contains(others, item) })
}
