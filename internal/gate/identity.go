package gate

import (
	"net/http"
	"slices"
	"strings"
)

// Identity is a caller as an application is told of them.
type Identity struct {
	// These are for placeholders. Roles are filtered, and separated by commas.
	User, Name, Email, Roles, Client string

	headers []header
}

type header struct{ name, value string }

// SetHeaders puts the identity into a request that [StripIdentity] has cleaned.
func (id *Identity) SetHeaders(to http.Header) {
	values := make([]string, len(id.headers))
	for i, h := range id.headers {
		values[i] = h.value
		to[h.name] = values[i : i+1 : i+1]
	}
}

// RemoveHeaders undoes SetHeaders.
func (id *Identity) RemoveHeaders(from http.Header) {
	for _, h := range id.headers {
		delete(from, h.name)
	}
}

// with returns the identity with one more header.
func (id *Identity) with(name, value string) *Identity {
	more := *id
	more.headers = append(slices.Clip(id.headers), header{name, value})
	return &more
}

// StripIdentity removes what a client sent under the name of an identity header:
// the default ones and any others. It also takes those names out of Connection,
// where they would make a proxy drop the real values.
func StripIdentity(r *http.Request, others ...string) {
	isOurs := func(name string) bool {
		same := func(ours string) bool { return sameVariable(name, ours) }
		return slices.ContainsFunc(defaultNames, same) || slices.ContainsFunc(others, same)
	}
	for _, fields := range [...]http.Header{r.Header, r.Trailer} {
		for name := range fields {
			// Authorization may be the way in, or the application's own. Ours replaces it.
			if name != authorization && isOurs(name) {
				delete(fields, name)
			}
		}
	}
	for i, line := range r.Header["Connection"] {
		tokens := slices.DeleteFunc(strings.Split(line, ","), func(token string) bool { return isOurs(strings.TrimSpace(token)) })
		r.Header["Connection"][i] = strings.Join(tokens, ",")
	}
}

// sameVariable reports whether two header names could reach an application as
// one. CGI and its heirs turn any punctuation into an underscore.
func sameVariable(a, b string) bool {
	if len(a) != len(b) {
		return false
	}
	for i := range len(a) {
		if variableChar(a[i]) != variableChar(b[i]) {
			return false
		}
	}
	return true
}

func variableChar(c byte) byte {
	switch {
	case 'a' <= c && c <= 'z':
		return c - 'a' + 'A'
	case 'A' <= c && c <= 'Z', '0' <= c && c <= '9':
		return c
	}
	return '_'
}
