package portal

import (
	"bytes"
	"cmp"
	"embed"
	"errors"
	"fmt"
	"html/template"
	"net/http"
	"path"
	"reflect"
	"regexp"
	"strings"

	"github.com/gatehouse-auth/gatehouse/delegate"
	"github.com/gatehouse-auth/gatehouse/internal/secret"
)

//go:embed templates static
var files embed.FS

// contentPolicy leaves form-action out: Chrome applies it to the redirects that
// follow a login, and those end wherever the application sends them.
const contentPolicy = "default-src 'none'; style-src 'self'; script-src 'self'; font-src 'self'; img-src 'self' data:%s; " +
	"base-uri 'none'; frame-ancestors 'none'"

// asset is a static file. Its path holds its hash, so it can be cached for good.
type asset struct {
	path, contentType string
	content           []byte
}

const cssType = "text/css; charset=utf-8"

var assets = map[string]asset{
	"style":  newAsset("style.css", cssType),
	"script": newAsset("script.js", "text/javascript; charset=utf-8"),
	"icon":   newAsset("icon.svg", "image/svg+xml"),
}

func newAsset(name, contentType string) asset {
	content, err := files.ReadFile("static/" + name)
	if err != nil {
		panic(err)
	}
	return assetOf(name, contentType, content)
}

func assetOf(name, contentType string, content []byte) asset {
	return asset{path.Join(Prefix, "static", secret.Hash(string(content)).String()[:12], name), contentType, content}
}

func (a asset) serve(x *exchange) error {
	x.w.Header().Set("Content-Type", a.contentType)
	x.w.Header().Set("X-Content-Type-Options", "nosniff")
	x.w.Header().Set("Cache-Control", "public, max-age=31536000, immutable")
	// An SVG file that is opened by itself is a document, and could hold a script.
	x.w.Header().Set("Content-Security-Policy", "default-src 'none'; style-src 'unsafe-inline'; img-src data:; sandbox")
	_, _ = x.w.Write(a.content) // fails only if the visitor has gone
	return nil
}

// A page is a template that takes data of type T.
type page[T any] struct {
	name     string
	template *template.Template
}

// pageTypes says what data each page takes, so that a replacement can be tried.
var pageTypes = map[string]reflect.Type{}

func newPage[T any](name string) page[T] {
	pageTypes[name] = reflect.TypeFor[T]()
	return page[T]{name, template.Must(template.New(layoutFile).Funcs(new(Look).functions()).ParseFS(files, "templates/"+layoutFile, "templates/"+name))}
}

// view is what the layout is given.
type view struct {
	Frame

	// Notice is the operator's, and is set on the login page.
	Notice string

	// Console is a link, set on the account page of those who may follow it.
	Console string

	// PageName is that of the page's template, less its extension.
	PageName string
	Page     any
}

func (pg page[T]) render(p *Portal, x *exchange, status int, data T) error {
	v := view{Frame: p.Look.frame(p.Name), PageName: strings.TrimSuffix(pg.name, ".html"), Page: data}
	switch pg.name {
	case "password.html":
		v.Notice = p.Look.notice
	case "account.html":
		v.Console = p.consoleLink(x)
	}
	var body bytes.Buffer
	if replacement := p.Look.templates[pg.name]; replacement != nil {
		err := replacement.Execute(&body, v)
		if err == nil {
			return x.sendPage(status, body.Bytes(), data)
		}
		// A branch that the samples did not reach must not keep everyone out.
		p.Logger.ErrorContext(x.r.Context(), "a replacement template failed; showing the built-in page", "error", err.Error())
		body.Reset()
	}
	if err := pg.template.Execute(&body, v); err != nil {
		return err
	}
	return x.sendPage(status, body.Bytes(), data)
}

// imageShower is the data of a page that shows an image from another host.
type imageShower interface {
	// ImageOrigin returns one https origin. Anything else is ignored.
	ImageOrigin() string
}

var secureOrigin = regexp.MustCompile(`^https://[A-Za-z0-9.-]+(:[0-9]+)?$`)

func (x *exchange) sendPage(status int, body []byte, data any) error {
	var imageHost string
	if shower, ok := data.(imageShower); ok && secureOrigin.MatchString(shower.ImageOrigin()) {
		imageHost = " " + shower.ImageOrigin()
	}
	header := x.w.Header()
	header.Set("Content-Type", "text/html; charset=utf-8")
	header.Set("Content-Security-Policy", fmt.Sprintf(contentPolicy, imageHost))
	header.Set("X-Frame-Options", "DENY")
	header.Set("X-Content-Type-Options", "nosniff")
	header.Set("Cache-Control", "no-store")
	// With no-referrer, browsers would send our own forms with "Origin: null".
	header.Set("Referrer-Policy", "same-origin")
	x.w.WriteHeader(status)
	_, _ = x.w.Write(body) // fails only if the visitor has gone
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
