package textfile

import (
	"strings"
	"unicode"
)

// Printable replaces control characters, so that untrusted text cannot control a terminal.
func Printable(text string) string {
	return strings.Map(func(r rune) rune {
		if !unicode.IsGraphic(r) {
			return '?'
		}
		return r
	}, text)
}
