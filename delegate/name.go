package delegate

import (
	"strings"

	"golang.org/x/text/unicode/norm"
)

// NormalizeName returns the form in which user and role names are compared:
// no surrounding space, lower case, and composed accents.
func NormalizeName(name string) string {
	return norm.NFC.String(strings.ToLower(strings.TrimSpace(name)))
}
