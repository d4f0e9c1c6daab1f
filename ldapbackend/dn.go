package ldapbackend

import (
	"slices"
	"strings"

	"github.com/go-ldap/ldap/v3"

	names "github.com/gatehouse-auth/gatehouse/internal/base/dn"
)

// dn is a distinguished name in a form that can be compared: one string for
// each component, the entry's own first.
type dn []string

func parseDN(text string) (dn, error) { return names.Components(text) }

func (d dn) key() string { return strings.Join(d, ",") }

// within reports whether d is base or lies under it.
func (d dn) within(base dn) bool {
	return len(d) >= len(base) && slices.Equal(d[len(d)-len(base):], base)
}

// domain returns the DNS name that the trailing dc components spell.
func (d dn) domain() string {
	var labels []string
	for _, component := range slices.Backward(d) {
		label, ok := strings.CutPrefix(component, "dc=")
		if !ok {
			break
		}
		labels = append(labels, label)
	}
	slices.Reverse(labels)
	return strings.Join(labels, ".")
}

// subtree is a base for searches, both as the server spells it and as it is
// compared.
type subtree struct {
	text string
	dn   dn
}

func parseSubtree(text string) (subtree, error) {
	name, err := parseDN(text)
	return subtree{text, name}, err
}

func anyHolds(subtrees []subtree, name dn) bool {
	return slices.ContainsFunc(subtrees, func(s subtree) bool { return name.within(s.dn) })
}

// namingValue returns the value that attribute has in the first component of a
// DN, or "".
func namingValue(text, attribute string) string {
	parsed, err := ldap.ParseDN(text)
	if err != nil || len(parsed.RDNs) == 0 {
		return ""
	}
	for _, part := range parsed.RDNs[0].Attributes {
		if strings.EqualFold(part.Type, attribute) {
			return part.Value
		}
	}
	return ""
}
