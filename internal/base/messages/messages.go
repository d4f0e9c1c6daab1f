// Package messages holds every sentence that a user reads, in en.toml. What
// operators read (logs, the audit trail, the command line and the console) and
// OAuth's protocol errors are plain English in the code.
//
// To add a sentence, give it an entry and use its id in one of these ways:
//
//	{{t "logout.title"}}                                  in a template
//	messages.From(ctx).Text("logout.title")               while answering a request
//	messages.New("tokens.too_many", "Count", 20)          to return it to a caller
//	messages.English("password.empty")                    for a released string field
//
// Data follows the id as pairs of a name and a value. The value named Count picks
// the plural form. Ids are written out, so that a test can match them to the entries.
package messages

import (
	"net/http"
	"regexp"
	"strconv"
	"sync"
)

// countKey names the value that picks a plural form.
const countKey = "Count"

// Message is a sentence that has not been put into a language yet. The zero value
// says nothing. Messages are equal if one is a copy of the other, or if they have
// the same id and no data.
type Message struct {
	id       string
	data     *[]any // a pointer keeps messages comparable, as errors should be
	verbatim string
}

// New returns the catalogue's message of that id.
func New(id string, data ...any) Message {
	if len(data) == 0 {
		return Message{id: id}
	}
	return Message{id: id, data: &data}
}

// Verbatim returns a message that is the same in every language, such as an
// operator's own words.
func Verbatim(text string) Message { return Message{verbatim: text} }

// String returns the message in English.
func (m Message) String() string { return english().Render(m) }

// English returns a sentence for a place that can hold only a string: a released
// field, a stored value or a reply to another server. [Recognize] turns it back into
// a message. Its only data can be a Count.
func English(id string, data ...any) string { return New(id, data...).String() }

// Recognize returns the message that [English] made a text from. Any other text,
// such as a hook's, is returned as a verbatim message.
func Recognize(text string) Message {
	if id, ok := idsByEnglish()[text]; ok {
		return New(id)
	}
	if digits := number.FindString(text); digits != "" {
		id, ok := idsByEnglish()[number.ReplaceAllLiteralString(text, "{{."+countKey+"}}")]
		count, _ := strconv.Atoi(digits) // one that is too large fails the comparison below
		if m := New(id, countKey, count); ok && m.String() == text {
			return m
		}
	}
	return Verbatim(text)
}

var number = regexp.MustCompile(`[0-9]+`)

var idsByEnglish = sync.OnceValue(func() map[string]string {
	ids := map[string]string{}
	for _, entry := range Entries() {
		if entry.One != "" {
			ids[entry.One] = entry.ID
		}
		if entry.One != "" || !hasData(entry) {
			ids[entry.Other] = entry.ID
		}
	}
	return ids
})

// Error is like [http.Error], with a message in the request's language.
func Error(w http.ResponseWriter, r *http.Request, m Message, status int) {
	http.Error(w, From(r.Context()).Render(m), status)
}
