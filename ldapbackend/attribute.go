package ldapbackend

import (
	"cmp"
	"context"
	"encoding/hex"
	"fmt"
	"slices"
	"strconv"
	"strings"
	"unicode"
	"unicode/utf8"

	"github.com/go-ldap/ldap/v3"

	names "github.com/gatehouse-auth/gatehouse/internal/base/dn"
)

// principalValue picks one of an attribute's values, the same on every replica:
// the one in the entry's DN, or else the least.
func principalValue(entry *ldap.Entry, attribute string) string {
	values := entry.GetEqualFoldAttributeValues(attribute)
	switch len(values) {
	case 0:
		return ""
	case 1:
		return values[0]
	}
	return cmp.Or(valueInDN(entry, attribute), slices.Min(values))
}

// valueInDN returns the value of an attribute that names the entry, or "".
func valueInDN(entry *ldap.Entry, attribute string) string {
	naming := namingValue(entry.DN, attribute)
	for _, value := range entry.GetEqualFoldAttributeValues(attribute) {
		if strings.EqualFold(value, naming) {
			return value
		}
	}
	return ""
}

// allValues returns every value of an attribute. Active Directory sends a long
// one in parts, under names such as memberOf;range=0-1499.
func allValues(ctx context.Context, s searcher, entry *ldap.Entry, attribute string) ([]string, error) {
	values, next, ranged := rangeOf(entry, attribute, 0)
	if !ranged {
		return entry.GetEqualFoldAttributeValues(attribute), nil
	}
	for ranged && next > 0 && len(values) <= maxGroups {
		rest, err := readEntry(ctx, s, entry.DN, anyEntry, []string{fmt.Sprintf("%s;range=%d-*", attribute, next)})
		if err != nil {
			return nil, err
		}
		if rest == nil {
			break
		}
		var part []string
		part, next, ranged = rangeOf(rest, attribute, next)
		values = slices.Concat(values, part)
	}
	if !ranged || next != 0 {
		return nil, fmt.Errorf("the directory sent only part of %s of %s", attribute, entry.DN)
	}
	return values, nil
}

// rangeOf returns the part of an attribute that should begin at start, and
// where the next begins: 0 after the last, -1 if the part is not as asked.
func rangeOf(entry *ldap.Entry, attribute string, start int) (values []string, next int, ranged bool) {
	for _, candidate := range entry.Attributes {
		bounds, ok := strings.CutPrefix(strings.ToLower(candidate.Name), strings.ToLower(attribute)+";range=")
		if !ok {
			continue
		}
		next = start + len(candidate.Values)
		switch {
		case bounds == strconv.Itoa(start)+"-*":
			return candidate.Values, 0, true
		case next > start && bounds == fmt.Sprintf("%d-%d", start, next-1):
			return candidate.Values, next, true
		}
		return nil, -1, true
	}
	return nil, 0, false
}

const (
	guidLength = 16
	hexPrefix  = "hex:"
)

func isGUID(attribute string) bool {
	return strings.EqualFold(attribute, "objectGUID") || strings.EqualFold(attribute, "mS-DS-ConsistencyGuid")
}

// formatID turns the value of an id attribute into text that [parseID] can
// turn back. A GUID reads as Windows shows it.
func formatID(attribute, value string) string {
	if isGUID(attribute) && len(value) == guidLength {
		b := swapGUID([]byte(value))
		return fmt.Sprintf("%x-%x-%x-%x-%x", b[:4], b[4:6], b[6:8], b[8:10], b[10:])
	}
	if isGUID(attribute) || !isText(value) || strings.HasPrefix(value, hexPrefix) {
		return hexPrefix + hex.EncodeToString([]byte(value))
	}
	return value
}

func parseID(attribute, id string) (value string, ok bool) {
	if digits, isHex := strings.CutPrefix(id, hexPrefix); isHex {
		b, err := hex.DecodeString(digits)
		return string(b), err == nil && len(b) > 0
	}
	if !isGUID(attribute) {
		return id, id != ""
	}
	b, err := hex.DecodeString(strings.ReplaceAll(id, "-", ""))
	if err != nil || len(b) != guidLength {
		return "", false
	}
	return string(swapGUID(b)), true
}

// swapGUID converts either way between stored and printed order: the first
// three fields are stored little-endian (MS-DTYP, section 2.3.4.2).
func swapGUID(b []byte) []byte {
	slices.Reverse(b[:4])
	slices.Reverse(b[4:6])
	slices.Reverse(b[6:8])
	return b
}

func isText(s string) bool { return utf8.ValidString(s) && !strings.ContainsFunc(s, unicode.IsControl) }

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
