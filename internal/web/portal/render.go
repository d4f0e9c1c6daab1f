package portal

import (
	"bytes"
	"embed"
	"fmt"
	"html/template"
	"net/url"
	"path"
	"reflect"
	"regexp"
	"strings"

	"github.com/gatehouse-auth/gatehouse/internal/base/messages"
	"github.com/gatehouse-auth/gatehouse/internal/base/secret"
	"github.com/gatehouse-auth/gatehouse/internal/core/site"
)

//go:embed templates static
var files embed.FS

// contentPolicy leaves form-action out: Chrome applies it to the redirects that
// follow a login, and those end wherever the application sends them.
const contentPolicy = "default-src 'none'; style-src 'self'; script-src 'self'; font-src 'self'; img-src %s data:; " +
	"base-uri 'none'"

// A page is a template that takes data of type T.
type page[T any] struct {
	name     string
	template *messages.Template
}

// pageTypes says what data each page takes, so that a replacement can be checked at load.
var pageTypes = map[string]reflect.Type{}

func newPage[T any](name string) page[T] {
	pageTypes[name] = reflect.TypeFor[T]()
	built, err := messages.NewTemplate(layoutFile, new(Look).functions, func(t *template.Template) error {
		_, err := t.ParseFS(files, "templates/"+layoutFile, "templates/"+name)
		return err
	})
	if err != nil {
		panic(err)
	}
	return page[T]{name, built}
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

func (pg page[T]) render(p *Portal, req *request, status int, data T) error {
	if site.InFrame(req.r) {
		// A page with a form is never shown in a frame, where another page could disguise it.
		req.mayBeFramed = pg.name == messagePage.name || pg.name == framePage.name
		if !req.mayBeFramed {
			return p.leaveFrame(req, req.URI)
		}
	}
	v := view{Frame: p.Look.frame(p.Name), PageName: strings.TrimSuffix(pg.name, ".html"), Page: data}
	switch pg.name {
	case "password.html":
		v.Notice = p.Look.notice
	case "account.html":
		v.Console = p.consoleLink(req)
	}
	var body bytes.Buffer
	if replacement := p.Look.templates[pg.name]; replacement != nil {
		err := replacement.Execute(&body, req.words, layoutFile, v)
		if err == nil {
			return req.sendPage(status, body.Bytes())
		}
		// The check at load cannot reach every branch, and a faulty page must not stop all logins.
		p.Logger.ErrorContext(req.r.Context(), "a replacement template failed; showing the built-in page", "error", err.Error())
		body.Reset()
	}
	if err := pg.template.Execute(&body, req.words, layoutFile, v); err != nil {
		return err
	}
	return req.sendPage(status, body.Bytes())
}

// plainOrigin keeps a client's URL from adding anything else to a policy.
var plainOrigin = regexp.MustCompile(`^https?://[A-Za-z0-9.-]+(:[0-9]+)?$`)

// allowImage lets the page that is rendered next load images from a URL's origin.
func (req *request) allowImage(link string) {
	if u, err := url.Parse(link); err == nil && plainOrigin.MatchString(u.Scheme+"://"+u.Host) {
		req.imageOrigin = u.Scheme + "://" + u.Host
	}
}

func (req *request) sendPage(status int, body []byte) error {
	header := req.w.Header()
	header.Set("Content-Type", "text/html; charset=utf-8")
	policy := fmt.Sprintf(contentPolicy, strings.TrimSpace(req.imageOrigin+" 'self'"))
	if !req.mayBeFramed {
		policy += "; frame-ancestors 'none'"
		header.Set("X-Frame-Options", "DENY")
	}
	header.Set("Content-Security-Policy", policy)
	header.Set("X-Content-Type-Options", "nosniff")
	forbidCaching(header)
	// With no-referrer, browsers would send our own forms with "Origin: null".
	header.Set("Referrer-Policy", "same-origin")
	req.w.WriteHeader(status)
	_, _ = req.w.Write(body) // fails only if the user has gone
	return nil
}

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

func (a asset) serve(req *request) error {
	req.w.Header().Set("Content-Type", a.contentType)
	req.w.Header().Set("X-Content-Type-Options", "nosniff")
	req.w.Header().Set("Cache-Control", "public, max-age=31536000, immutable")
	// An SVG file that is opened by itself is a document, and could hold a script.
	req.w.Header().Set("Content-Security-Policy", "default-src 'none'; style-src 'unsafe-inline'; img-src data:; sandbox")
	_, _ = req.w.Write(a.content) // fails only if the user has gone
	return nil
}
