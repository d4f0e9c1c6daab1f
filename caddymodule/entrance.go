package caddymodule

import (
	"cmp"
	"errors"
	"net/http"
	"net/netip"
	"slices"

	"github.com/caddyserver/caddy/v2"
	"github.com/caddyserver/caddy/v2/modules/caddyhttp"

	"github.com/gatehouse-auth/gatehouse/internal/base/messages"
	"github.com/gatehouse-auth/gatehouse/internal/core/site"
	"github.com/gatehouse-auth/gatehouse/internal/engine"
	"github.com/gatehouse-auth/gatehouse/internal/web/gate"
)

func init() { caddy.RegisterModule(new(Entrance)) }

// Entrance serves the login pages and, on the url site, the issuer. It also
// strips every request of our cookies and of any identity that it claims.
//
// That has to happen before any other handler of the site, so a site that has an
// Entrance or a [Protect] anywhere gets one more at its very top.
type Entrance struct {
	app *App

	// last is set if nothing after this handler could answer.
	last bool

	// headers are the site's identity headers, and forwardAuth is set if it
	// answers for another proxy. Both are for the one at the top.
	headers     []string
	forwardAuth *ForwardAuth

	// claims are the site's rules that keep Authorization from the application, and rest,
	// if set, stands for the handlers after this one. See [withheld].
	claims []post
	rest   caddyhttp.Handler

	// pagesAt is the handler further down that serves our pages, or nil if this
	// one, at the top of the site, must.
	pagesAt caddyhttp.MiddlewareHandler
}

// entry is what an [Entrance] leaves for the handlers after it.
type entry struct {
	engine   *engine.Engine
	request  site.Request
	decision gate.Decision
	top      *Entrance

	// first is the request that Caddy's placeholders read. Error routes, and some
	// handlers, pass on a copy.
	first *http.Request

	// approved is set once [ForwardAuth] has said yes.
	approved bool

	// passesCredentials is set once a rule has let the visitor's Authorization through.
	passesCredentials bool

	// rechecked is set in an error route, behind its [recheck].
	rechecked bool
}

// servedAt serves one of our own pages if this is the handler to do so.
func (e *entry) servedAt(handler caddyhttp.MiddlewareHandler, w http.ResponseWriter, r *http.Request) bool {
	return cmp.Or[caddyhttp.MiddlewareHandler](e.top.pagesAt, e.top) == handler && e.engine.ServeOwn(w, r, &e.request)
}

const entryVar = "gatehouse.entry"

func entryOf(r *http.Request) (*entry, bool) {
	e, ok := caddyhttp.GetVar(r.Context(), entryVar).(*entry)
	return e, ok
}

// CaddyModule implements [caddy.Module].
func (*Entrance) CaddyModule() caddy.ModuleInfo {
	return caddy.ModuleInfo{ID: "http.handlers.gatehouse", New: func() caddy.Module { return new(Entrance) }}
}

// Provision implements [caddy.Provisioner].
func (e *Entrance) Provision(ctx caddy.Context) (err error) {
	if e.app, err = appOf(ctx); err != nil {
		return err
	}
	return e.app.addEntrance(ctx)
}

// ServeHTTP implements [caddyhttp.MiddlewareHandler].
func (e *Entrance) ServeHTTP(w http.ResponseWriter, r *http.Request, next caddyhttp.Handler) error {
	if e.rest != nil {
		next = e.rest
	}
	entered, ok := entryOf(r)
	if !ok {
		if entered = e.enter(w, r); entered == nil {
			return nil
		}
		if entered.request.ForwardAuth {
			e.answerQuestion(w, r, entered, next)
			return nil
		}
	}
	if entered.servedAt(e, w, r) {
		return nil
	}
	if e.last {
		entered.engine.ServeFallback(w, r, &entered.request)
		return nil
	}
	return next.ServeHTTP(w, r)
}

// enter returns nil if it has answered the request.
func (e *Entrance) enter(w http.ResponseWriter, r *http.Request) *entry {
	running, err := e.app.engine()
	if err != nil {
		e.app.logger.Error("could not check a request", "error", err.Error())
		messages.Error(w, r, messages.New("refusal.unavailable"), http.StatusServiceUnavailable)
		return nil
	}
	original := r.Context().Value(caddyhttp.OriginalRequestCtxKey).(http.Request)
	client, _ := caddyhttp.GetVar(r.Context(), caddyhttp.ClientIPVarKey).(string)
	address, _ := netip.ParseAddr(client) // none on a Unix socket
	entered := &entry{
		engine: running, first: r, top: e,
		request: site.Request{Method: original.Method, URL: original.URL, URI: original.RequestURI, Address: address},
	}
	if e.forwardAuth != nil {
		if err := e.forwardAuth.unwrap(r, &entered.request); err != nil {
			e.app.logger.Warn("refused a forward-auth request", "peer", r.RemoteAddr, "error", err.Error())
			http.Error(w, "Gatehouse: "+err.Error()+".", http.StatusForbidden)
			return nil
		}
	}
	replacerOf(r).Map(entered.placeholder)
	if !running.Gate.Receive(w, r, &entered.request, e.headers...) {
		return nil
	}
	if entered.request.Forwarded {
		asSentTo(entered.request.Origin, r)
	} else if !e.app.vetConnection(w, r, &entered.request) {
		return nil
	}
	caddyhttp.SetVar(r.Context(), entryVar, entered)
	return entered
}

// addEntrance puts an [Entrance] at the top of the site whose handlers are being
// provisioned. A Caddyfile directive can only add routes to its own block, and a
// login page must be reachable from outside a block such as handle /admin/*.
func (a *App) addEntrance(ctx caddy.Context) error {
	server, ok := ctx.Value(caddyhttp.ServerCtxKey).(*caddyhttp.Server)
	if !ok {
		return errors.New("this handler works only in the routes of an HTTP server")
	}
	i := slices.IndexFunc(server.Routes, unprovisioned)
	if i < 0 {
		// A named route or an error route, or the whole server has an entrance.
		return nil
	}
	if err := a.schedulePlacement(ctx); err != nil {
		return err
	}
	if !slices.ContainsFunc(server.Routes, hasEntrance) {
		encloseErrorRoutes(server)
	}

	entrance := &Entrance{app: a}
	if route := &server.Routes[i]; isSite(route) {
		// Caddy appends the route's own handlers once they are provisioned.
		route.Handlers = []caddyhttp.MiddlewareHandler{entrance}
		return nil
	}
	// The subroute shares the array that Caddy is still working through.
	whole := caddyhttp.Route{Handlers: []caddyhttp.MiddlewareHandler{entrance, &caddyhttp.Subroute{Routes: server.Routes}}}
	if err := whole.ProvisionHandlers(ctx, nil); err != nil {
		return err
	}
	server.Routes = caddyhttp.RouteList{whole}
	return nil
}

// topEntrance returns the entrance that a trail begins behind, or nil.
func topEntrance(trail []position) *Entrance {
	top, _ := trail[0].route.Handlers[0].(*Entrance)
	return top
}

// placePages moves each site's pages from its very top down to the first of our
// handlers that the operator wrote, if every request gets there unharmed. Then the
// site's own headers, address rules and rate limits apply to them too.
func placePages(all [][]position) {
	for _, trail := range all {
		handler := trail[len(trail)-1].handler
		top := topEntrance(trail)
		_, isProtect := handler.(*Protect)
		_, isEntrance := handler.(*Entrance)
		if top == nil || top.pagesAt != nil || handler == caddyhttp.MiddlewareHandler(top) || !isProtect && !isEntrance {
			continue
		}
		inTheWay := func(p position) bool {
			return len(p.route.MatcherSets) > 0 || slices.ContainsFunc(p.before, spoilsPages)
		}
		if !slices.ContainsFunc(trail[1:], inTheWay) {
			top.pagesAt = handler
		}
	}
}

// unprovisioned relies on Caddy provisioning routes in order, and clearing each
// one's JSON afterwards.
func unprovisioned(route caddyhttp.Route) bool { return len(route.HandlersRaw) > 0 }

// isSite reports whether a route takes all the requests for its hosts.
func isSite(route *caddyhttp.Route) bool {
	return route.Terminal && onlyHosts(route.MatcherSets)
}

var (
	_ caddy.Provisioner           = (*Entrance)(nil)
	_ caddyhttp.MiddlewareHandler = (*Entrance)(nil)
)
