package messages

import (
	"html/template"
	"strings"
	"testing"

	"github.com/nicksnyder/go-i18n/v2/i18n"
	"golang.org/x/text/language"
)

func polish(t *testing.T) *Localizer {
	l, err := NewLocalizer(language.Polish, []*i18n.Message{
		{ID: "account.codes_left", One: "został {{.Count}}", Few: "zostały {{.Count}}", Many: "zostało {{.Count}}", Other: "zostało {{.Count}}"},
		{ID: "policy.empty", Other: "Wpisz <inne> hasło."},
		{ID: "totp.without_scanning", Other: "<{{.Link}}> {{.Extra}}"},
		{ID: "step.not_you", Other: "Nie {{.Misspelt}}?"},
	})
	if err != nil {
		t.Fatal(err)
	}
	return l
}

func TestMessageTakesTheLanguageOfItsContext(t *testing.T) {
	words := From(NewContext(t.Context(), polish(t)))
	for want, m := range map[string]Message{
		"został 1":            New("account.codes_left", "Count", 1),
		"zostały 3":           New("account.codes_left", "Count", 3),
		"zostało 5":           New("account.codes_left", "Count", 5),
		"Log out":             New("logout.title"),                    // not translated
		"Not ola?":            New("step.not_you", "Username", "ola"), // translated with a fault
		"{{.Count}} as it is": Verbatim("{{.Count}} as it is"),
		"":                    {},

		"Wpisz <inne> hasło.": Recognize("Enter a new password."),
		"zostały 2":           Recognize("2 left"),
		"02 left":             Recognize("02 left"),
		"2 attempts left":     Recognize("2 attempts left"),
	} {
		if got := words.Render(m); got != want {
			t.Errorf("got %q, want %q", got, want)
		}
	}
	if got := From(t.Context()).Text("time.days", "Count", 1); got != "1 day" {
		t.Errorf("with no language in the context, got %q", got)
	}
}

func TestTemplateEscapesAllButMarkupInEachLanguage(t *testing.T) {
	page, err := NewTemplate("page", (*Localizer).Functions, func(page *template.Template) error {
		_, err := page.Parse(`{{lang}}: {{t "policy.empty"}} {{t "totp.without_scanning" "Link" .Markup "Extra" .Typed}}`)
		return err
	})
	if err != nil {
		t.Fatal(err)
	}
	data := map[string]any{"Markup": template.HTML("<a>x</a>"), "Typed": "<b>\uE0001\uE001"}
	for want, words := range map[string]*Localizer{
		"pl: Wpisz &lt;inne&gt; hasło. &lt;<a>x</a>&gt; &lt;b&gt;\uE0001\uE001": polish(t),
		"en: Enter a new password. On this device? <a>x</a>. Or type this key:": From(t.Context()),
	} {
		var got strings.Builder
		if err := page.Execute(&got, words, "page", data); err != nil || got.String() != want {
			t.Errorf("got %q and %v, want %q", got.String(), err, want)
		}
	}
}
