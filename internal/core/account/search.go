package account

import (
	"strings"
	"time"
	"unicode"

	"golang.org/x/text/unicode/norm"

	"github.com/gatehouse-auth/gatehouse/delegate"
)

// maxSearchBytes keeps a row within what PostgreSQL can index.
const maxSearchBytes = 768

// State is a kind of account that a search can be limited to.
type State string

// The states.
const (
	Disabled State = "disabled"

	// Former accounts have lost their name to another. No other search finds them.
	Former State = "former"
)

// Search picks accounts, in the order of their names.
type Search struct {
	// Words, from [SearchWords], must each be somewhere in the [SearchText].
	Words   []string
	Backend string
	State   State

	// After is the name, or for former accounts the id, with which the last page ended.
	After string
	Limit int
}

// SearchText returns what a search looks in.
func SearchText(user delegate.Properties) string {
	text := strings.Join(SearchWords(user.Username+" "+user.FullName+" "+user.Email), " ")
	return strings.ToValidUTF8(text[:min(len(text), maxSearchBytes)], "")
}

// SearchWords drops letter case and accents, which a caller on the phone does not spell.
func SearchWords(text string) []string {
	return strings.Fields(norm.NFC.String(strings.Map(func(r rune) rune {
		switch {
		case r >= '\u0300' && r <= '\u036f':
			return -1
		case unicode.IsControl(r):
			return ' '
		}
		return unicode.ToLower(r)
	}, norm.NFD.String(text))))
}

// Listed is an account as a search finds it.
type Listed struct {
	Summary
	Former bool

	// LastOperated is when it last opened the console, to within a day.
	LastOperated time.Time
}
