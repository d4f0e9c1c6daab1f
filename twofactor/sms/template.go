package sms

import (
	"encoding/json"
	"errors"
	"fmt"
	"net/url"
	"regexp"
	"slices"
	"strconv"
	"strings"
	"time"
)

var placeholder = regexp.MustCompile(`\{(sms|env|file)\.([^{}]+)\}`)

// messageFields are what {sms.NAME} stands for.
var messageFields = map[string]func(Message) string{
	"to":           func(m Message) string { return string(m.To) },
	"to_digits":    func(m Message) string { return strings.TrimPrefix(string(m.To), "+") },
	"to_national":  func(m Message) string { return m.To.national() },
	"text":         func(m Message) string { return m.Text },
	"provider":     func(m Message) string { return m.Provider },
	"life_seconds": func(m Message) string { return strconv.FormatInt(m.lifeIn(time.Second), 10) },
	"life_minutes": func(m Message) string { return strconv.FormatInt(m.lifeIn(time.Minute), 10) },
}

var numberFields = []string{"to", "to_digits", "to_national"}

// sample is the message with which a template is checked.
var sample = Message{To: "+12025550100", Provider: "provider", Text: "text", Life: time.Minute}

// A template is cut into parts once, so nothing that fills a placeholder is ever
// searched for another.
type template []part

type part struct {
	text   string               // as written, or a resolved secret
	secret bool                 // text came from {env.*} or {file.*}
	field  string               // the NAME of {sms.NAME}
	value  func(Message) string // set with field
}

func parseTemplate(text string, resolve func(placeholder string) (string, error)) (template, error) {
	var parts template
	end := 0
	for _, at := range placeholder.FindAllStringSubmatchIndex(text, -1) {
		parts = append(parts, part{text: text[end:at[0]]})
		end = at[1]
		whole, kind, name := text[at[0]:end], text[at[2]:at[3]], text[at[4]:at[5]]
		var next part
		var err error
		switch {
		case kind == "sms":
			next.field = name
			next.value, err = messageField(name)
		case resolve == nil:
			err = fmt.Errorf("%s cannot be used here", whole)
		default:
			next.secret = true
			next.text, err = resolve(whole)
		}
		if err != nil {
			return nil, err
		}
		parts = append(parts, next)
	}
	return append(parts, part{text: text[end:]}), nil
}

func messageField(name string) (func(Message) string, error) {
	if value, ok := messageFields[name]; ok {
		return value, nil
	}
	if words := strings.Split(name, ":"); len(words) == 3 && words[0] == "encoding" {
		return func(m Message) string {
			if strings.ContainsFunc(m.Text, needsUnicode) {
				return words[2]
			}
			return words[1]
		}, nil
	}
	return nil, fmt.Errorf("there is no {sms.%s}; after sms. come to, to_digits, to_national, text, provider, "+
		"life_seconds, life_minutes or encoding:PLAIN:UNICODE", name)
}

// needsUnicode is false for what ASCII shares with the basic GSM alphabet. That
// alphabet has some accented letters too, but gateways disagree about them.
func needsUnicode(r rune) bool {
	return r != '\n' && r != '\r' && (r < ' ' || r > 'z' || strings.ContainsRune("[\\]^`", r))
}

func (t template) uses(fields ...string) bool {
	return slices.ContainsFunc(t, func(p part) bool { return slices.Contains(fields, p.field) })
}

// fill passes every value through escape, and the template's own text as it is.
func (t template) fill(message Message, escape func(string) string) string {
	var filled strings.Builder
	for _, p := range t {
		switch {
		case p.value != nil:
			filled.WriteString(escape(p.value(message)))
		case p.secret:
			filled.WriteString(escape(p.text))
		default:
			filled.WriteString(p.text)
		}
	}
	return filled.String()
}

func verbatim(value string) string { return value }

// escapeURL suits a path, a query and a form alike.
func escapeURL(value string) string { return strings.ReplaceAll(url.QueryEscape(value), "+", "%20") }

func escapeJSON(value string) string {
	quoted, _ := json.Marshal(value) // cannot fail for a string
	return string(quoted[1 : len(quoted)-1])
}

// fixOrigin turns what precedes a URL's path into plain text. The environment may supply
// the host or the whole URL, but a value from the message may not.
func (t template) fixOrigin() error {
	var before string
	for i, p := range t {
		if _, rest, _ := strings.Cut(before, "://"); strings.ContainsAny(rest, "/?") {
			break
		}
		if p.value != nil {
			return fmt.Errorf("{sms.%s} must not choose the host; put it after a / or in a query option", p.field)
		}
		t[i].secret = false
		before += p.text
	}
	return nil
}

// checkJSON makes sure that no value can change the document's structure.
func (t template) checkJSON() error {
	quoted, escaped := false, false
	for _, p := range t {
		if p.value != nil || p.secret {
			numeric := p.field == "life_seconds" || p.field == "life_minutes" || p.field == "to_digits"
			if escaped || !quoted && !numeric {
				return errors.New(`put each placeholder inside double quotes, as in "{sms.text}"`)
			}
			continue
		}
		for _, r := range p.text {
			if r == '"' && !escaped {
				quoted = !quoted
			}
			escaped = r == '\\' && !escaped
		}
	}
	if !json.Valid([]byte(t.fill(sample, escapeJSON))) {
		return errors.New("it is not valid JSON")
	}
	return nil
}
