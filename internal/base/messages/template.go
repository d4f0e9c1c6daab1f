package messages

import (
	"cmp"
	"fmt"
	"html/template"
	"io"
	"slices"
	"strconv"
	"strings"
	"sync"

	"golang.org/x/text/language"
)

// Functions returns what a template needs to use the catalogue: t, which gives a
// message by its id and data, and lang, which gives the language's tag.
func (l *Localizer) Functions() template.FuncMap {
	return template.FuncMap{"t": l.forTemplate, "lang": cmp.Or(l.tag, language.English).String}
}

// forTemplate returns a string, which the template escapes like any other. If a value
// is markup, it returns markup in which the sentence and the other values are escaped.
func (l *Localizer) forTemplate(id string, data ...any) (any, error) {
	if !slices.ContainsFunc(data, isMarkup) {
		return l.localize(id, data)
	}
	// Markers stand in for the values while the sentence is escaped. They are replaced
	// in one pass, so a value that looks like a marker stays as it is.
	marked := slices.Clone(data)
	var replacements []string
	for i := 1; i < len(data); i += 2 {
		if data[i-1] == countKey {
			continue
		}
		value := fmt.Sprint(data[i])
		if !isMarkup(data[i]) {
			value = template.HTMLEscapeString(value)
		}
		marker := "\uE000" + strconv.Itoa(i) + "\uE001"
		marked[i] = marker
		replacements = append(replacements, marker, value)
	}
	text, err := l.localize(id, marked)
	return template.HTML(strings.NewReplacer(replacements...).Replace(template.HTMLEscapeString(text))), err //nolint:gosec // All but the values that were markup is escaped.
}

func isMarkup(value any) bool {
	_, ok := value.(template.HTML)
	return ok
}

// Template is an HTML template that can be executed in any language. A template's
// functions are fixed, so it keeps a copy for each language that has been used.
type Template struct {
	original  *template.Template
	functions func(*Localizer) template.FuncMap
	copies    sync.Map // of *localizedTemplate, by language tag
}

type localizedTemplate struct {
	*template.Template
	localizer *Localizer
}

// NewTemplate has parse fill a template that has the given functions. They must
// include [Localizer.Functions].
func NewTemplate(name string, functions func(*Localizer) template.FuncMap, parse func(*template.Template) error) (*Template, error) {
	// The parser needs only the functions' names, so the catalogue is not read yet.
	original := template.New(name).Funcs(functions(new(Localizer)))
	if err := parse(original); err != nil {
		return nil, err
	}
	return &Template{original: original, functions: functions}, nil
}

// Execute writes the template of that name in the localizer's language.
func (t *Template) Execute(w io.Writer, l *Localizer, name string, data any) error {
	kept, _ := t.copies.Load(l.tag)
	localized, ok := kept.(*localizedTemplate)
	if !ok || localized.localizer != l {
		clone, err := t.original.Clone()
		if err != nil {
			return err
		}
		localized = &localizedTemplate{clone.Funcs(t.functions(l)), l}
		t.copies.Store(l.tag, localized)
	}
	return localized.ExecuteTemplate(w, name, data)
}
