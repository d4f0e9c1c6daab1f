package portal

import (
	"context"
	"html/template"
	"net/http"
	"strings"

	"github.com/gatehouse-auth/gatehouse/internal/auth/admission"
	"github.com/gatehouse-auth/gatehouse/internal/base/messages"
	"github.com/gatehouse-auth/gatehouse/internal/core/session"
	"github.com/gatehouse-auth/gatehouse/internal/core/site"
)

// ConsolePath is where the console lives, on the login site.
const ConsolePath = Prefix + "admin"

// resumePath redirects to the console after a login. It lies under the account page,
// which is the only one of our own pages that a login may have as its target.
const resumePath = accountPath + "/console"

// ConsoleRoute is the handlers of one path of the console. Post may be nil.
type ConsoleRoute struct{ Get, Post func(ConsoleRequest) error }

// ConsoleRequest is one request to the console, which is in another package. It has
// passed the portal's checks on method, origin and size, and its page gets the portal's headers.
type ConsoleRequest struct {
	W http.ResponseWriter
	R *http.Request
	*site.Request

	portal *Portal
}

// HostConsole returns a handler for the console's routes. The account page links to
// the console for each user for whom opensTo is true.
func (p *Portal) HostConsole(routes map[string]ConsoleRoute, opensTo func(context.Context, admission.Applicant) bool) func(http.ResponseWriter, *http.Request, *site.Request) {
	p.opensConsole = opensTo
	p.routes[resumePath] = route{get: p.onLoginSite(p.resumeConsole)}

	adapt := func(serve func(ConsoleRequest) error) handler {
		if serve == nil {
			return nil
		}
		return func(req *request) error { return serve(ConsoleRequest{req.w, req.r, req.Request, p}) }
	}
	host := &Portal{Config: p.Config, routes: map[string]route{}}
	for path, guest := range routes {
		host.routes[path] = route{adapt(guest.Get), adapt(guest.Post)}
	}
	return host.Serve
}

func (p *Portal) resumeConsole(req *request) error {
	target, ok := p.Sites.ParseTarget(req.Origin, req.r.URL.Query().Get("to"))
	if !ok || target.Origin != req.Origin || !strings.HasPrefix(target.URI, ConsolePath) {
		return req.redirect(ConsolePath)
	}
	return req.redirect(string(req.Origin) + target.URI)
}

func (p *Portal) consoleLink(req *request) string {
	if p.opensConsole == nil {
		return ""
	}
	if current, _ := p.currentSession(req); current != nil && p.opensConsole(req.r.Context(), admission.InBrowser(current, req.Address)) {
		return ConsolePath
	}
	return ""
}

// AddStyle serves a style sheet beside the portal's own, and returns its path.
func (p *Portal) AddStyle(name string, content []byte) string {
	sheet := assetOf(name, cssType, content)
	p.routes[sheet.path] = route{get: sheet.serve}
	return sheet.path
}

// TemplateFunctions are those of the portal's pages, in English.
func TemplateFunctions() template.FuncMap { return new(Look).functions(new(messages.Localizer)) }

func (g ConsoleRequest) request() *request { return newRequest(g.W, g.R, g.Request) }

// Session returns the user's session, or nil.
func (g ConsoleRequest) Session() (*session.Session, error) {
	return g.portal.currentSession(g.request())
}

// Frame returns what surrounds the page.
func (g ConsoleRequest) Frame() Frame { return g.portal.Look.frame(g.portal.Name) }

// SendPage answers with a page under the portal's headers.
func (g ConsoleRequest) SendPage(status int, body []byte) error {
	return g.request().sendPage(status, body)
}

// Redirect answers with a redirect.
func (g ConsoleRequest) Redirect(location string) error { return g.request().redirect(location) }

// LogIn sends the user to a login that meets the need, and then back to this address.
// What they posted is dropped.
func (g ConsoleRequest) LogIn(need session.Need) error {
	if !site.WantsPage(g.R) {
		g.W.Header().Set("WWW-Authenticate", "Gatehouse")
		return &pageError{http.StatusUnauthorized, messages.New("error.log_in_title"), messages.New("error.log_in_for_console")}
	}
	back := resumePath + "?to=" + template.URLQueryEscaper(g.R.URL.RequestURI())
	return g.portal.sendToLogin(g.request(), destination{target: site.Target{Origin: g.Origin, URI: back}, need: need})
}

// Refuse answers with status 403, on a page that shows nothing of the console.
func (g ConsoleRequest) Refuse(text string) error {
	g.portal.showMessage(g.request(), http.StatusForbidden, message{title: noAccessTitle, text: messages.Verbatim(text), link: accountPath, linkText: messages.New("account.title")})
	return nil
}
