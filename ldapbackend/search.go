package ldapbackend

import (
	"context"
	"strings"

	"github.com/go-ldap/ldap/v3"
)

const anyEntry = "(objectClass=*)"

// noAttributes asks for DNs alone (RFC 4511, section 4.5.1.8).
var noAttributes = []string{"1.1"}

func equals(attribute, value string) string {
	return "(" + attribute + "=" + ldap.EscapeFilter(value) + ")"
}

func anyOf(filters ...string) string { return "(|" + strings.Join(filters, "") + ")" }
func allOf(filters ...string) string { return "(&" + strings.Join(filters, "") + ")" }

func entryRequest(name, filter string, attributes []string) ldap.SearchRequest {
	return ldap.SearchRequest{BaseDN: name, Scope: ldap.ScopeBaseObject, Filter: filter, Attributes: attributes}
}

// subtreeRequest follows no alias, since one could lead out of the base.
func subtreeRequest(base, filter string, attributes []string) ldap.SearchRequest {
	return ldap.SearchRequest{BaseDN: base, Scope: ldap.ScopeWholeSubtree, Filter: filter, Attributes: attributes}
}

// readEntry returns nil for an entry that is absent, hidden or no match.
func readEntry(ctx context.Context, s searcher, name, filter string, attributes []string) (*ldap.Entry, error) {
	entries, err := s.search(ctx, entryRequest(name, filter, attributes))
	switch code, _ := resultOf(err); {
	case code == ldap.LDAPResultNoSuchObject, code == ldap.LDAPResultReferral:
		return nil, nil
	case err != nil:
		return nil, searchError(err, name, "base_dn")
	case len(entries) == 0:
		return nil, nil
	}
	return entries[0], nil
}
