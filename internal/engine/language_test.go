package engine

import (
	"regexp"
	"strings"
	"testing"

	"golang.org/x/text/language"

	"github.com/gatehouse-auth/gatehouse/internal/base/messages"
)

var asciiWordOrData = regexp.MustCompile(`\{\{.*?\}\}|[A-Za-z]+`)

// madeUpLanguage writes English in full-width letters, between marks and a third
// longer. Any ASCII letters that a user then sees did not come from the catalogue.
func madeUpLanguage(t *testing.T) *messages.Localizer {
	translate := func(text string) string {
		if text == "" {
			return ""
		}
		return "⟦" + asciiWordOrData.ReplaceAllStringFunc(text, func(word string) string {
			if strings.HasPrefix(word, "{{") {
				return word
			}
			return strings.Map(func(letter rune) rune { return letter - 'A' + 'Ａ' }, word)
		}) + strings.Repeat("~", len(text)/3) + "⟧"
	}
	entries := messages.Entries()
	for _, entry := range entries {
		entry.One, entry.Other = translate(entry.One), translate(entry.Other)
	}
	words, err := messages.NewLocalizer(language.MustParse("art"), entries)
	if err != nil {
		t.Fatal(err)
	}
	return words
}

// tourData matches the names, addresses and codes of the tour, which are in no language.
var tourData = regexp.MustCompile(`(https://|\w+@)?(\w+\.)+(example|com|net|org|test)\b|gatehouse_pat_[\w-]+|` +
	`\b(Gatehouse|alice|bob|root|partner|laptop|staff|admin|Admins|editors|Other App|other|trusted|read|Firefox|Linux|Mar)\b`)

func TestMadeUpLanguageLeavesNoEnglish(t *testing.T) {
	tr := takeTour(t, madeUpLanguage(t), "")
	check := func(where, text string) {
		if strings.ContainsFunc(tourData.ReplaceAllString(text, ""), func(r rune) bool { return 'a' <= r && r <= 'z' || 'A' <= r && r <= 'Z' }) {
			t.Errorf("%s shows text that is not from the catalogue: %s", where, text)
		}
	}
	for _, response := range tr.shown {
		if response.isPage && !strings.Contains(response.body, `<html lang="art">`) {
			t.Errorf("%s does not name its language", response.address)
		}
		for _, text := range response.texts(t) {
			check(response.address, text)
		}
	}
	if len(tr.phone.sent) == 0 {
		t.Error("the tour sent no SMS")
	}
	for _, sms := range tr.phone.sent {
		check("an SMS", sms.Text)
	}
}
