package password

import (
	"compress/gzip"
	_ "embed" // the lists
	"io"
	"slices"
	"strings"
	"sync"
	"unicode"
)

// The lists have one entry on each line, in lower case. Their sources and licence are
// in docs/credits.md, and the script lists/update renews the first.
var (
	//go:embed lists/passwords.txt.gz
	packedPasswords string

	//go:embed lists/words.txt.gz
	packedWords string
)

// commonEntries returns both lists, with a line break before and after every entry. They
// are unpacked at the first use, so a process that sets no local password pays nothing.
var commonEntries = sync.OnceValue(func() string {
	return "\n" + unpack(packedPasswords) + unpack(packedWords)
})

func unpack(packed string) string {
	var text strings.Builder
	reader, err := gzip.NewReader(strings.NewReader(packed))
	if err == nil {
		_, err = io.Copy(&text, reader) //nolint:gosec // The data is our own, and its size is known.
	}
	if err != nil {
		panic("a built-in password list is damaged: " + err.Error())
	}
	return text.String()
}

// IsCommon reports whether a password is a common one, an English word or a name, or
// one of the given words. Letter case does not count, nor do digits and punctuation
// at either end, nor saying the same thing twice.
func IsCommon(password string, words ...string) bool {
	whole := strings.ToLower(password)
	forms := []string{whole, unrepeated(whole)}
	// Many characters around a short word make a password of their own.
	const maxDecoration = 5
	stem := strings.TrimFunc(whole, func(r rune) bool { return !unicode.IsLetter(r) })
	if len(whole)-len(stem) <= maxDecoration {
		forms = append(forms, unrepeated(stem))
	}
	listed := func(form string) bool {
		return slices.Contains(words, form) ||
			!strings.Contains(form, "\n") && strings.Contains(commonEntries(), "\n"+form+"\n")
	}
	const minUnit = 4
	return slices.ContainsFunc(forms, listed) || len(unrepeated(whole)) < minUnit
}

// unrepeated returns the shortest text of which a text is a number of copies.
func unrepeated(text string) string {
	if text == "" {
		return ""
	}
	return text[:strings.Index((text + text)[1:], text)+1]
}
