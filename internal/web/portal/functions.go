package portal

import (
	"cmp"
	"errors"
	"html/template"
	"maps"
	"net/url"
	"strings"
	"sync"
	"time"

	"github.com/gatehouse-auth/gatehouse/internal/base/messages"
	"github.com/gatehouse-auth/gatehouse/internal/core/mfa"
	"github.com/gatehouse-auth/gatehouse/internal/core/session"
)

// functions returns what the templates can call. Operators' templates use them
// too, so one that has been released stays.
func (l *Look) functions(words *messages.Localizer) template.FuncMap {
	script := sync.OnceValue(func() string { return assets["script"].path + "#" + scriptWords(words).Encode() })
	functions := template.FuncMap{
		"asset": func(name string) (string, error) {
			if name == "script" {
				return script(), nil
			}
			return l.assetPath(name)
		},
		"device":     func(userAgent string) string { return words.Render(session.DeviceName(userAgent)) },
		"factorName": func(method mfa.Method) string { return cmp.Or(words.Render(method.Kind().Words.Name), string(method)) },
		"moment":     func(t time.Time) template.HTML { return moment(words, t) },

		"bdi":    func(text any) (template.HTML, error) { return markUp("bdi", text) },
		"strong": func(text any) (template.HTML, error) { return markUp("strong", text) },
		"mono":   func(text any) (template.HTML, error) { return markUp("mono", text) },
		"link":   func(to, text any) (template.HTML, error) { return markUp("link", []any{to, text}) },
		"client": func(client clientBanner) (template.HTML, error) { return markUp("client", client) },
	}
	maps.Copy(functions, words.Functions())
	return functions
}

func (l *Look) assetPath(name string) (string, error) {
	if path := cmp.Or(assets[name].path, l.assets[name].path); path != "" {
		return path, nil
	}
	return "", errors.New("the directory has no image, font or style sheet of that name")
}

// scriptWords returns the script's sentences. They go after the # in its address, so
// one cached file serves every language, under any layout.
func scriptWords(words *messages.Localizer) url.Values {
	return url.Values{
		"show":           {words.Text("script.show")},
		"hide":           {words.Text("script.hide")},
		"showPassword":   {words.Text("script.show_password")},
		"hidePassword":   {words.Text("script.hide_password")},
		"passkeyExists":  {words.Text("script.passkey_exists")},
		"passkeyBlocked": {words.Text("script.passkey_blocked")},
		"passkeyFailed":  {words.Text("script.passkey_failed")},
	}
}

// moment shows a time in UTC, which the script turns into the user's own.
func moment(words *messages.Localizer, t time.Time) template.HTML {
	t = t.UTC()
	text := words.Text("time.utc",
		"Day", t.Day(), "Month", int(t.Month()), "EnglishMonth", t.Format("Jan"), "Year", t.Format("2006"), "Time", t.Format("15:04"))
	return template.HTML(`<time datetime="` + t.Format(time.RFC3339) + `">` + template.HTMLEscapeString(text) + `</time>`) //nolint:gosec // The text is escaped.
}

// inlineMarkup goes around a value inside a message, since a message holds no markup itself.
var inlineMarkup = template.Must(template.New("").Parse(`
{{define "bdi"}}<bdi>{{.}}</bdi>{{end}}
{{define "strong"}}<strong>{{.}}</strong>{{end}}
{{define "mono"}}<strong class="mono">{{.}}</strong>{{end}}
{{define "link"}}<a href="{{index . 0}}">{{index . 1}}</a>{{end}}
{{define "client"}}{{with .Logo}}<img src="{{.}}" alt="" height="20"> {{end -}}
<strong>{{if .HomePage}}<a href="{{.HomePage}}" rel="noreferrer">{{.Name}}</a>{{else}}{{.Name}}{{end}}</strong>{{end}}`))

func markUp(name string, data any) (template.HTML, error) {
	var markup strings.Builder
	err := inlineMarkup.ExecuteTemplate(&markup, name, data)
	return template.HTML(markup.String()), err //nolint:gosec // html/template has escaped the data.
}
