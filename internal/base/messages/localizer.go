package messages

import (
	"context"
	_ "embed"
	"fmt"
	"slices"
	"strings"
	"sync"

	"github.com/BurntSushi/toml"
	"github.com/nicksnyder/go-i18n/v2/i18n"
	i18ntemplate "github.com/nicksnyder/go-i18n/v2/i18n/template"
	"golang.org/x/text/language"
)

//go:embed en.toml
var englishFile []byte

// Entries returns a copy of the English catalogue, in the order of its ids.
func Entries() []*i18n.Message {
	entries, err := i18n.ParseMessageBytes(englishFile, toml.Unmarshal)
	if err != nil {
		panic("en.toml: " + err.Error())
	}
	slices.SortFunc(entries, func(a, b *i18n.Message) int { return strings.Compare(a.ID, b.ID) })
	return entries
}

func hasData(entry *i18n.Message) bool { return strings.Contains(entry.Other, "{{") }

// Localizer puts messages into one language. The zero value uses English. It is
// safe for concurrent use.
type Localizer struct {
	tag       language.Tag
	localizer *i18n.Localizer

	// fixed has the texts that take no data. Most are such, and go-i18n would match
	// the language anew for each of them.
	fixed map[string]string
}

// NewLocalizer returns the localizer of a language. What its entries lack is said
// in English.
func NewLocalizer(tag language.Tag, entries []*i18n.Message) (*Localizer, error) {
	bundle := i18n.NewBundle(tag)
	if err := bundle.AddMessages(tag, entries...); err != nil {
		return nil, err
	}
	l := &Localizer{tag: tag, localizer: i18n.NewLocalizer(bundle), fixed: map[string]string{}}
	for _, entry := range entries {
		if entry.Other != "" && !hasData(entry) {
			l.fixed[entry.ID] = entry.Other
		}
	}
	return l, nil
}

var english = sync.OnceValue(func() *Localizer {
	l, err := NewLocalizer(language.English, Entries())
	if err != nil {
		panic("en.toml: " + err.Error())
	}
	return l
})

type contextKey struct{}

// NewContext returns a context whose request is answered in the localizer's language.
func NewContext(ctx context.Context, l *Localizer) context.Context {
	return context.WithValue(ctx, contextKey{}, l)
}

// From returns the localizer of a request's context, which is English by default.
func From(ctx context.Context) *Localizer {
	if l, ok := ctx.Value(contextKey{}).(*Localizer); ok {
		return l
	}
	return english()
}

// Text returns the sentence of that id as plain text.
func (l *Localizer) Text(id string, data ...any) string {
	text, err := l.localize(id, data)
	if err != nil {
		return id // a test keeps this from happening, and a refusal must not fail on it
	}
	return text
}

// Render returns a message as plain text.
func (l *Localizer) Render(m Message) string {
	switch {
	case m.id == "":
		return m.verbatim
	case m.data == nil:
		return l.Text(m.id)
	}
	return l.Text(m.id, *m.data...)
}

// strictParser makes missing data an error. The default is to print "<no value>".
var strictParser = &i18ntemplate.TextParser{Option: "missingkey=error"}

func (l *Localizer) localize(id string, data []any) (string, error) {
	if l.localizer == nil {
		return english().localize(id, data)
	}
	if len(data)%2 != 0 {
		return "", fmt.Errorf("the data of the message %s must be pairs of a name and a value", id)
	}
	if text, ok := l.fixed[id]; ok && len(data) == 0 {
		return text, nil
	}
	values := make(map[string]any, len(data)/2)
	for pair := range slices.Chunk(data, 2) {
		values[fmt.Sprint(pair[0])] = pair[1]
	}
	text, err := l.localizer.Localize(&i18n.LocalizeConfig{
		MessageID: id, TemplateData: values, PluralCount: values[countKey], TemplateParser: strictParser,
	})
	if err != nil && l != english() {
		return english().localize(id, data)
	}
	return text, err
}
