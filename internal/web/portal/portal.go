// Package portal serves the pages that people see: login, enrolment, consent and
// the rest. Start at [New], which lists the routes. A login goes through login.go,
// and reaches another origin through handoff.go.
package portal

import (
	"context"
	"errors"
	"log/slog"
	"maps"
	"net/http"
	"slices"
	"strings"
	"time"

	"github.com/gatehouse-auth/gatehouse/internal/auth/admission"
	"github.com/gatehouse-auth/gatehouse/internal/auth/login"
	"github.com/gatehouse-auth/gatehouse/internal/auth/provider"
	"github.com/gatehouse-auth/gatehouse/internal/base/messages"
	"github.com/gatehouse-auth/gatehouse/internal/base/secret"
	"github.com/gatehouse-auth/gatehouse/internal/core/audit"
	"github.com/gatehouse-auth/gatehouse/internal/core/onetime"
	"github.com/gatehouse-auth/gatehouse/internal/core/session"
	"github.com/gatehouse-auth/gatehouse/internal/core/site"
	"github.com/gatehouse-auth/gatehouse/oauth"
)

// Prefix is the path under which the pages live, on every protected site.
const Prefix = "/.gatehouse/"

const (
	loginPath   = Prefix + "login"
	logoutPath  = Prefix + "logout"
	accountPath = Prefix + "account"
	ticketPath  = Prefix + "ticket"
	codesPath   = Prefix + "recovery-codes"
	setupPath   = Prefix + "setup"

	passwordPath = accountPath + "/password"
	factorPath   = accountPath + "/factor"
	newTokenPath = accountPath + "/token"
	newCodesPath = accountPath + "/recovery-codes"

	maxFormBytes = 32 << 10
)

// Config is what the portal works with.
type Config struct {
	// Name is what the pages and authenticator apps call this installation.
	Name string
	Look Look

	// Domains are those to pick from, the default one first.
	Domains []string

	// Providers are the other OpenID providers. WithoutPasswords is set if they are the
	// only way to log in.
	Providers        []*provider.Provider
	WithoutPasswords bool
	ProviderLogins   *provider.Logins

	// StartURL is where a login lands when neither it nor its user has a destination.
	StartURL string

	// MayOpen returns why a user could not open a page, or nil.
	MayOpen func(ctx context.Context, user admission.Applicant, target site.Target) error

	Sites    *site.Sites
	Door     *admission.Door
	Logins   *login.Flow
	Direct   *login.Direct
	Audit    *audit.Log
	Sessions *session.Manager
	Setup    Setup
	Tickets  onetime.Store
	Key      secret.Key
	Logger   *slog.Logger
	Now      func() time.Time
}

// Portal serves the pages.
type Portal struct {
	Config
	routes map[string]route

	// These are nil without a login site. Both the issuer and the console are built
	// on a portal, so they join it afterwards.
	issuer       *oauth.Issuer
	opensConsole func(context.Context, admission.Applicant) bool
}

// A route is the handlers of one path. Changes belong in post, which is refused
// unless the request comes from a page of the same origin.
type route struct{ get, post handler }

type handler func(req *request) error

// request is one request to the portal, with its response writer.
type request struct {
	w http.ResponseWriter
	r *http.Request
	*site.Request

	// words puts messages into the user's language.
	words *messages.Localizer

	// imageOrigin is the one other origin, if any, whose images the page may show.
	imageOrigin string

	// mayBeFramed is set for a page that only says something, in a frame.
	mayBeFramed bool
}

func newRequest(w http.ResponseWriter, r *http.Request, original *site.Request) *request {
	return &request{w: w, r: r, Request: original, words: messages.From(r.Context())}
}

// New returns a portal.
func New(config Config, account AccountConfig) *Portal {
	p := &Portal{Config: config}
	p.routes = map[string]route{
		loginPath:  {p.needsCookie(site.SessionCookie, p.showLogin), p.mayLeaveOrigin(p.onLoginSite(p.submitLogin))},
		logoutPath: {p.needsCookie(site.SessionCookie, p.showLogout), p.mayLeaveOrigin(p.submitLogout)},
		ticketPath: {get: p.needsCookie(site.BindCookie, p.redeemTicket)},
		codesPath:  {p.onLoginSite(p.showCodes), p.mayLeaveOrigin(p.onLoginSite(p.dismissCodes))},
		setupPath:  {p.onLoginSite(p.showSetup), p.onLoginSite(p.submitSetup)},
	}
	maps.Copy(p.routes, accountPages{p, account}.routeTable())
	for _, files := range []map[string]asset{assets, p.Look.assets} {
		for _, file := range files {
			p.routes[file.path] = route{get: file.serve}
		}
	}
	for _, other := range p.loginProviders() {
		p.routes[callbackPath+"/"+other.Name] = route{p.needsCookie(providerCookie, p.onLoginSite(p.returnFromProvider)), p.onLoginSite(p.logOutAtProvider)}
	}
	return p
}

// Paths lists the routes.
func (p *Portal) Paths() []string { return slices.Sorted(maps.Keys(p.routes)) }

// Serve answers a request for a path under [Prefix].
func (p *Portal) Serve(w http.ResponseWriter, r *http.Request, original *site.Request) {
	req := newRequest(w, r, original)
	if err := p.dispatch(req); err != nil {
		p.showError(req, err)
	}
}

func (p *Portal) dispatch(req *request) error {
	route, ok := p.routes[strings.TrimSuffix(req.r.URL.Path, "/")]
	switch {
	case !ok:
		return errNotFound
	case req.r.Method == http.MethodGet || req.r.Method == http.MethodHead:
		return route.get(req)
	case req.r.Method != http.MethodPost || route.post == nil:
		req.w.Header().Set("Allow", "GET, HEAD")
		if route.post != nil {
			req.w.Header().Set("Allow", "GET, HEAD, POST")
		}
		return &pageError{http.StatusMethodNotAllowed, messages.New("error.method_title"), messages.New("error.method")}
	}
	// This needs no token in the form, so a page can be left open for any time.
	if err := new(http.CrossOriginProtection).Check(req.r); err != nil {
		text := messages.New("error.cross_site")
		if req.r.Header.Get("Origin") == "null" {
			text = messages.New("error.no_origin")
		}
		return &pageError{http.StatusForbidden, messages.New("error.refused_title"), text}
	}
	req.r.Body = http.MaxBytesReader(req.w, req.r.Body, maxFormBytes)
	// ParseForm also fails on a malformed query. That is ignored, as the fields come from the body.
	if _, tooLarge := errors.AsType[*http.MaxBytesError](req.r.ParseForm()); tooLarge {
		return &pageError{http.StatusRequestEntityTooLarge, messages.New("error.refused_title"), messages.New("error.form_too_large", "Count", maxFormBytes)}
	}
	return route.post(req)
}

// onLoginSite keeps a page off the origins of applications, where a script that
// was injected into the application could read and drive it.
func (p *Portal) onLoginSite(serve handler) handler {
	return func(req *request) error {
		if p.handsOff(req) {
			return req.redirect(string(p.Sites.Login()) + req.r.URL.Path)
		}
		return serve(req)
	}
}

// handsOff reports whether another site does the logging in for this one.
func (p *Portal) handsOff(req *request) bool {
	return p.Sites.Login() != "" && p.Sites.Login() != req.Origin
}

// ServeFallback answers a request that no other handler of the login site has answered.
func (p *Portal) ServeFallback(w http.ResponseWriter, r *http.Request, original *site.Request) {
	req := newRequest(w, r, original)
	if r.URL.Path == "/" {
		_ = req.redirect(accountPath)
		return
	}
	p.showError(req, errNotFound)
}

// redirect sends the location unchanged. [http.Redirect] would clean its path.
func (req *request) redirect(location string) error {
	forbidCaching(req.w.Header())
	req.w.Header().Set("Location", location)
	status := http.StatusFound
	if req.r.Method == http.MethodPost {
		status = http.StatusSeeOther
	}
	req.w.WriteHeader(status)
	return nil
}

// forbidCaching also holds where a proxy in front replaces Cache-Control, and for the cache
// of a service worker, which ignores that header.
func forbidCaching(header http.Header) {
	header.Set("Cache-Control", "no-store")
	header.Set("Vary", "*")
}

func (req *request) field(name string) string { return req.r.PostForm.Get(name) }

// currentSession returns the user's session, or nil.
func (p *Portal) currentSession(req *request) (*session.Session, error) {
	current, err := p.Sessions.Find(req.r.Context(), req.Cookie(site.SessionCookie), req.Origin)
	if errors.Is(err, session.ErrNone) {
		return nil, nil
	}
	return current, err
}

// completeSession returns the user's session if it meets both the need and the
// policy on second factors. Otherwise it returns nil.
func (p *Portal) completeSession(req *request, need session.Need) (*session.Session, error) {
	current, err := p.currentSession(req)
	if current == nil {
		return nil, err
	}
	err = p.Door.Admit(req.r.Context(), admission.InBrowser(current, req.Address), admission.Application{Rule: admission.Asking(need)})
	if _, lacking := admission.NeedOf(err); lacking {
		return nil, nil
	} else if err != nil {
		return nil, err
	}
	return current, nil
}
