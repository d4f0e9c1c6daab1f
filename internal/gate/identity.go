package gate

import (
	"fmt"
	"net/http"
	"slices"
	"strings"

	"github.com/gatehouse-auth/gatehouse/delegate"
)

// Identity is a user as an application is told of them.
type Identity struct {
	User, Name, Email string

	// Roles are separated by commas. Within a role, whatever could be read as
	// a separator is percent-encoded.
	Roles string
}

// identityHeaders are in the order of [Identity.values].
var identityHeaders = [...]string{"Remote-User", "Remote-Name", "Remote-Email", "Remote-Groups"}

func (id Identity) values() [len(identityHeaders)]string {
	return [...]string{id.User, id.Name, id.Email, id.Roles}
}

// IdentityOf returns the identity of a user.
func IdentityOf(user delegate.Principal) Identity {
	p := user.Properties()
	var roles strings.Builder
	for i, role := range p.Roles {
		if i > 0 {
			roles.WriteByte(',')
		}
		writeRole(&roles, role)
	}
	return Identity{User: p.Username, Name: p.FullName, Email: p.Email, Roles: roles.String()}
}

func writeRole(to *strings.Builder, role string) {
	for i := range len(role) {
		c := role[i]
		if c == ',' || c == '%' || c < ' ' || c == 0x7f || c == ' ' && (i == 0 || i == len(role)-1) {
			fmt.Fprintf(to, "%%%02X", c)
		} else {
			to.WriteByte(c)
		}
	}
}

// SetHeaders puts the identity into a request that [StripIdentity] has cleaned.
func (id Identity) SetHeaders(header http.Header) {
	for i, value := range id.values() {
		if value != "" {
			header[identityHeaders[i]] = []string{value}
		}
	}
}

// StripIdentity removes what a client sent under the name of an identity
// header. It also takes those names out of Connection, where they would make a
// proxy drop the real values.
func StripIdentity(r *http.Request) {
	for _, header := range []http.Header{r.Header, r.Trailer} {
		for name := range header {
			if isIdentityHeader(name) {
				delete(header, name)
			}
		}
	}
	for i, line := range r.Header["Connection"] {
		tokens := strings.Split(line, ",")
		r.Header["Connection"][i] = strings.Join(slices.DeleteFunc(tokens, func(token string) bool {
			return isIdentityHeader(strings.TrimSpace(token))
		}), ",")
	}
}

func isIdentityHeader(name string) bool {
	return slices.ContainsFunc(identityHeaders[:], func(ours string) bool { return sameVariable(name, ours) })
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
