package password

import (
	"slices"
	"strings"
	"unicode"

	"github.com/trustelem/zxcvbn/frequency"
)

// IsCommon reports whether a password is a common one, an English word or a name, or
// one of the given words. Letter case does not count, nor do digits and punctuation
// at either end, nor saying the same thing twice.
//
// The lists are those of Dropbox's zxcvbn. They take about 3 MiB from the start, and
// an index would take more for something that is seldom asked.
func IsCommon(password string, words ...string) bool {
	whole := strings.ToLower(password)
	forms := []string{whole, unrepeated(whole)}
	// Many characters around a short word make a password of their own.
	const maxDecoration = 5
	stem := strings.TrimFunc(whole, func(r rune) bool { return !unicode.IsLetter(r) })
	if len(whole)-len(stem) <= maxDecoration {
		forms = append(forms, unrepeated(stem))
	}
	listed := func(list []string) bool {
		return slices.ContainsFunc(forms, func(form string) bool { return slices.Contains(list, form) })
	}
	for _, list := range frequency.FrequencyLists {
		if listed(list) {
			return true
		}
	}
	const minUnit = 4
	return listed(words) || len(unrepeated(whole)) < minUnit
}

// unrepeated returns the shortest text of which a text is a number of copies.
func unrepeated(text string) string {
	if text == "" {
		return ""
	}
	return text[:strings.Index((text + text)[1:], text)+1]
}
