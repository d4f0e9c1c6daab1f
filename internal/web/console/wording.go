package console

import (
	"fmt"
	"html/template"
	"strconv"
	"strings"
	"time"
	"unicode"
	"unicode/utf8"

	"github.com/gatehouse-auth/gatehouse/internal/admin"
	"github.com/gatehouse-auth/gatehouse/internal/core/mfa"
)

// ago says how long ago something was, which needs no time zone.
func ago(now, t time.Time) template.HTML {
	if t.IsZero() {
		return `<span class="muted">Never</span>`
	}
	text, age := "Just now", now.Sub(t)
	for _, unit := range []struct {
		name   string
		length time.Duration
	}{{"minute", time.Minute}, {"hour", time.Hour}, {"day", 24 * time.Hour}} {
		if n := int(age / unit.length); n == 1 {
			text = "1 " + unit.name + " ago"
		} else if n > 1 {
			text = fmt.Sprintf("%d %ss ago", n, unit.name)
		}
	}
	return template.HTML(`<span class="whole" title="` + t.UTC().Format(time.DateTime) + ` UTC">` + text + `</span>`) //nolint:gosec // Only formatted times.
}

// number groups the digits of a count.
func number(n int) string {
	text := strconv.Itoa(n)
	for i := len(text) - 3; i > 0; i -= 3 {
		text = text[:i] + "," + text[i:]
	}
	return text
}

// labels are for the names that do not read well with spaces alone.
var labels = map[string]string{ //nolint:gosec // Only headings.
	"sms_sent": "Text sent", "sms_failed": "Text failed", "ok": "OK",
	"personal_token": "Personal token", "client_tokens": "Tokens of a client", "credentials": "Remembered credentials",
	"jwks_uri": "Public keys", "sig": "Signing", "enc": "Encryption", "registration": "Self-registered", "added": "Added by an operator",
}

// label turns a name such as login_refused into a heading.
func label(name any) string {
	text := fmt.Sprint(name)
	if known, ok := labels[text]; ok {
		return known
	}
	if factor := mfa.Method(text).Kind().Words.Name.String(); factor != "" {
		return factor
	}
	return capitalised(strings.ReplaceAll(text, "_", " "))
}

// words shortens the one grant type whose name is a URN.
func words(names []string) string {
	return strings.ReplaceAll(strings.Join(names, ", "), "urn:ietf:params:oauth:grant-type:", "")
}

// place shortens an application's origin to its host.
func place(application string) string {
	return strings.TrimPrefix(strings.TrimPrefix(application, "https://"), "http://")
}

func capitalised(text string) string {
	first, size := utf8.DecodeRuneInString(text)
	if size == 0 {
		return ""
	}
	return string(unicode.ToUpper(first)) + text[size:]
}

// sentence makes one of an error that is meant for the operator.
func sentence(err error) string {
	return strings.TrimSuffix(capitalised(admin.Problem(err)), ".") + "."
}

// lines reads a list that was typed one item a line.
func lines(text string) (items []string) {
	for line := range strings.Lines(text) {
		line = strings.TrimSpace(line)
		if line != "" {
			items = append(items, line)
		}
	}
	return items
}
