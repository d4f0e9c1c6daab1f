package portal

import (
	"bytes"
	"cmp"
	"embed"
	"errors"
	"html/template"
	"net/http"
	"path"

	"github.com/gatehouse-auth/gatehouse/delegate"
	"github.com/gatehouse-auth/gatehouse/internal/secret"
)

//go:embed templates static
var files embed.FS

// contentPolicy leaves form-action out: Chrome applies it to the redirects that
// follow a login, and those end wherever the application sends them.
const contentPolicy = "default-src 'none'; style-src 'self'; script-src 'self'; img-src 'self' data:; " +
	"base-uri 'none'; frame-ancestors 'none'"

// Look is how the pages appear.
type Look struct{}

// asset is a static file. Its path holds its hash, so it can be cached for good.
type asset struct {
	path, contentType string
	content           []byte
}

var assets = map[string]asset{
	"style":  newAsset("style.css", "text/css; charset=utf-8"),
	"script": newAsset("script.js", "text/javascript; charset=utf-8"),
	"icon":   newAsset("icon.svg", "image/svg+xml"),
}

func newAsset(name, contentType string) asset {
	content, err := files.ReadFile("static/" + name)
	if err != nil {
		panic(err)
	}
	return asset{path.Join(Prefix, "static", secret.Hash(string(content)).String()[:12], name), contentType, content}
}

func (a asset) serve(x *exchange) error {
	x.w.Header().Set("Content-Type", a.contentType)
	x.w.Header().Set("X-Content-Type-Options", "nosniff")
	x.w.Header().Set("Cache-Control", "public, max-age=31536000, immutable")
	_, _ = x.w.Write(a.content) // fails only if the visitor has gone
	return nil
}

// A page is a template that takes data of type T.
type page[T any] struct{ template *template.Template }

func newPage[T any](name string) page[T] {
	functions := template.FuncMap{
		"asset":  func(name string) string { return assets[name].path },
		"device": deviceName,
		"moment": momentHTML,
	}
	return page[T]{template.Must(template.New("layout.html").Funcs(functions).ParseFS(files, "templates/layout.html", "templates/"+name))}
}

func (pg page[T]) render(p *Portal, x *exchange, status int, data T) error {
	var body bytes.Buffer
	err := pg.template.Execute(&body, struct {
		Name string
		Page T
	}{p.Name, data})
	if err != nil {
		return err
	}
	header := x.w.Header()
	header.Set("Content-Type", "text/html; charset=utf-8")
	header.Set("Content-Security-Policy", contentPolicy)
	header.Set("X-Frame-Options", "DENY")
	header.Set("X-Content-Type-Options", "nosniff")
	header.Set("Cache-Control", "no-store")
	// With no-referrer, browsers would send our own forms with "Origin: null".
	header.Set("Referrer-Policy", "same-origin")
	x.w.WriteHeader(status)
	_, _ = body.WriteTo(x.w) // fails only if the visitor has gone
	return nil
}

// message is a page that only says something, and may link onward.
type message struct {
	Title, Text    string
	Link, LinkText string
}

var messagePage = newPage[message]("message.html")

// pageError is an error whose text is meant for the visitor.
type pageError struct {
	status      int
	title, text string
}

func (e *pageError) Error() string { return e.text }

var errNotFound = &pageError{http.StatusNotFound, "Page not found", "There is no page at this address."}

const unavailableText = "Logging in is unavailable at the moment. Try again in a few minutes."

// showError is the one place that decides what is shown and what is logged.
func (p *Portal) showError(x *exchange, err error) {
	shown, ok := errors.AsType[*pageError](err)
	if !ok && delegate.ReasonOf(err) != "" {
		shown = &pageError{http.StatusForbidden, "No access", cmp.Or(delegate.MessageOf(err), "You cannot log in to this application. Ask your help desk.")}
	} else if !ok {
		if x.r.Context().Err() == nil {
			p.Logger.ErrorContext(x.r.Context(), "could not check a request", "origin", string(x.Origin), "error", err.Error())
		}
		shown = &pageError{http.StatusServiceUnavailable, "Unavailable", unavailableText}
	}
	p.showMessage(x, shown.status, message{Title: shown.title, Text: shown.text})
}

// showMessage falls back on plain text for a program, or if the page fails.
func (p *Portal) showMessage(x *exchange, status int, m message) {
	if !wantsPage(x.r) || messagePage.render(p, x, status, m) != nil {
		x.w.Header().Set("Cache-Control", "no-store")
		http.Error(x.w, m.Text, status)
	}
}
