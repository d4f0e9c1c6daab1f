// Package dn compares distinguished names, by which directories know their groups.
package dn

import (
	"fmt"
	"slices"
	"strings"
	"unicode"

	"github.com/go-ldap/ldap/v3"
	"golang.org/x/text/unicode/norm"
)

// AnyGroup is the unknown role which says that the user may be in any group.
const AnyGroup = "dn=*"

// Components returns one comparable string for each component of a DN, the entry's
// own first.
func Components(text string) ([]string, error) {
	parsed, err := ldap.ParseDN(text)
	if err != nil {
		return nil, fmt.Errorf("%q is not a DN: %w", text, err)
	}
	components := make([]string, len(parsed.RDNs))
	for i, component := range parsed.RDNs {
		parts := make([]string, len(component.Attributes))
		for j, part := range component.Attributes {
			value := strings.Map(caseless, norm.NFC.String(part.Value))
			parts[j] = ldap.EscapeDN(strings.ToLower(part.Type)) + "=" + ldap.EscapeDN(value)
		}
		slices.Sort(parts)
		components[i] = strings.Join(parts, "+")
	}
	return components, nil
}

// caseless lowers a letter only to one that folds back to it, so that a
// look-alike such as İ does not become the i of another entry.
func caseless(r rune) rune {
	if lower := unicode.ToLower(r); strings.EqualFold(string(r), string(lower)) {
		return lower
	}
	return r
}

// Key returns the same text for every spelling of a DN, or "" if the text is no DN.
func Key(text string) string {
	if !strings.Contains(text, "=") {
		return ""
	}
	components, _ := Components(strings.TrimSpace(text)) // none for what is no DN
	return strings.Join(components, ",")
}

// Keys returns the sorted keys of those texts that are DNs.
func Keys(texts ...string) []string {
	var keys []string
	for _, text := range texts {
		if key := Key(text); key != "" {
			keys = append(keys, key)
		}
	}
	slices.Sort(keys)
	return keys
}

// Name returns the first value of a DN, such as Finance in CN=Finance,DC=example, or "".
func Name(text string) string {
	parsed, err := ldap.ParseDN(text)
	if err != nil || len(parsed.RDNs) == 0 || len(parsed.RDNs[0].Attributes) == 0 {
		return ""
	}
	return parsed.RDNs[0].Attributes[0].Value
}
