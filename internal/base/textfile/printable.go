package textfile

import (
	"strings"
	"unicode"
)

// Printable keeps someone else's text from driving a terminal.
func Printable(text string) string {
	return strings.Map(func(r rune) rune {
		if !unicode.IsGraphic(r) {
			return '?'
		}
		return r
	}, text)
}
