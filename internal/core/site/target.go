package site

import (
	"fmt"
	"strings"
)

// MaxTargetBytes is about the most that proxies allow in a request line.
const MaxTargetBytes = 8192

// Target is where a visitor is going.
type Target struct {
	Origin Origin
	URI    string // path and query, starting with one slash
}

// From returns the link to the target from a page on the given origin.
func (t Target) From(here Origin) string {
	if t.Origin == here {
		return t.URI
	}
	return string(t.Origin) + t.URI
}

// ParseTarget reads a link that a visitor supplied. It is the one check on
// where a login or logout may lead: a path on the present origin, or a URL on
// an origin in the configuration.
//
// It accepts only text that every browser reads alike, and so need not guess
// how one would repair the rest.
func (s *Sites) ParseTarget(here Origin, link string) (Target, bool) {
	if len(link) > MaxTargetBytes || strings.ContainsFunc(link, func(r rune) bool { return r <= ' ' || r > '~' }) {
		return Target{}, false
	}
	target := Target{Origin: here, URI: link}
	if !strings.HasPrefix(link, "/") {
		scheme, rest, _ := strings.Cut(link, "://")
		host, path, _ := strings.Cut(rest, "/")
		origin, err := NewOrigin(scheme, host)
		origin = s.spelling(origin)
		if err != nil || (origin != here && !s.Knows(origin)) {
			return Target{}, false
		}
		target = Target{Origin: origin, URI: "/" + path}
	}
	// Browsers read a backslash as a slash in a path, and leave it alone in a query.
	path, _, _ := strings.Cut(target.URI, "?")
	if strings.HasPrefix(path, "//") || strings.Contains(path, `\`) {
		return Target{}, false
	}
	return target, true
}

// EscapeURI percent-encodes what a browser would in a path that someone typed.
func EscapeURI(typed string) string {
	var escaped strings.Builder
	for _, c := range []byte(typed) {
		if c <= ' ' || c > '~' {
			fmt.Fprintf(&escaped, "%%%02X", c)
		} else {
			escaped.WriteByte(c)
		}
	}
	return escaped.String()
}
