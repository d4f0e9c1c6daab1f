package gate

import (
	"net/http"
	"slices"
	"strings"

	"github.com/gatehouse-auth/gatehouse/delegate"
)

// Identity is what an application is told of a caller. Every cached session keeps one, so
// it is small.
type Identity struct {
	// Roles are filtered, and separated by commas.
	Roles, Client string

	user *delegate.Principal // nil for a client's own token

	// values go into the headers that the presentation has at the same places. One
	// that is empty is not sent.
	presentation *Presentation
	values       []string
}

// User returns the user's name.
func (id *Identity) User() string { return id.ofUser(delegate.Principal.Username) }

// Name returns the user's full name.
func (id *Identity) Name() string { return id.ofUser(delegate.Principal.FullName) }

// Email returns the user's address.
func (id *Identity) Email() string { return id.ofUser(delegate.Principal.Email) }

func (id *Identity) ofUser(read func(delegate.Principal) string) string {
	if id.user == nil {
		return ""
	}
	return read(*id.user)
}

// SetHeaders puts the identity into a request that [StripIdentity] has cleaned.
func (id *Identity) SetHeaders(to http.Header) {
	values := slices.Clone(id.values) // handlers edit headers in place
	for i, value := range values {
		if value != "" {
			to[id.presentation.header(i)] = values[i : i+1 : i+1]
		}
	}
}

// RemoveHeaders undoes SetHeaders.
func (id *Identity) RemoveHeaders(from http.Header) {
	for i, value := range id.values {
		if value != "" {
			delete(from, id.presentation.header(i))
		}
	}
}

// SetsAuthorization reports whether the header Authorization is part of the identity,
// which may be nil.
func (id *Identity) SetsAuthorization() bool {
	if id == nil {
		return false
	}
	for i, value := range id.values {
		if value != "" && id.presentation.header(i) == authorization {
			return true
		}
	}
	return false
}

// Passes reports whether the rule sends an Authorization header on to the application
// because it was told to.
func (r *Rule) Passes(authorization string) bool { return r.PassCredentials && r.takes(authorization) }

// oneAuthorization leaves a request its first Authorization that is not empty, and
// returns that. An application might read another line than the one that we judged.
func oneAuthorization(header http.Header) string {
	values := header[authorization]
	i := slices.IndexFunc(values, func(value string) bool { return value != "" })
	if i < 0 {
		delete(header, authorization)
		return ""
	}
	if len(values) > 1 {
		header[authorization] = []string{values[i]}
	}
	return values[i]
}

// withAssertion returns a copy of the identity that carries one.
func (id *Identity) withAssertion(token string) *Identity {
	more, place := *id, len(id.presentation.Fields)+assertionPlace
	more.values = make([]string, place+1)
	copy(more.values, id.values)
	more.values[place] = token
	return &more
}

// IdentityHeaders returns the default identity headers and the others, each once.
func IdentityHeaders(others ...string) []string {
	return slices.Compact(slices.Sorted(slices.Values(slices.Concat(defaultNames, others))))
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
