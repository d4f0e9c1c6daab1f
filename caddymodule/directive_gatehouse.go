package caddymodule

import (
	"net"
	"net/http"
	"strings"

	"github.com/caddyserver/caddy/v2"
	"github.com/caddyserver/caddy/v2/caddyconfig/httpcaddyfile"
	"github.com/caddyserver/caddy/v2/modules/caddyhttp"

	"github.com/gatehouse-auth/gatehouse/caddymodule/internal/routes"
	"github.com/gatehouse-auth/gatehouse/internal/base/messages"
	"github.com/gatehouse-auth/gatehouse/internal/core/site"
	"github.com/gatehouse-auth/gatehouse/internal/web/portal"
)

func init() {
	caddy.RegisterModule(new(Entrance))
	caddy.RegisterModule(new(placement))

	// It goes last, to answer what nothing else has. Our pages are served earlier.
	httpcaddyfile.RegisterDirective(appName, parseEntrance)
	httpcaddyfile.RegisterDirectiveOrder(appName, httpcaddyfile.After, "file_server")
}

// Entrance serves the login pages and, on the url site, the issuer. It also
// strips every request of our cookies and of any identity that it claims.
//
// That has to happen before any other handler of the site, so a site that has an
// Entrance or a [Protect] anywhere gets one more at its very top.
type Entrance struct {
	marker `json:"-"`
	app    *App
	place  routes.Entrance
}

// marker gives [routes.Marker] a name under which a handler can embed it unexported.
type marker = routes.Marker

func newEntrance(app *App) *Entrance {
	e := &Entrance{app: app}
	e.marker = routes.MarkEntrance(&e.place)
	return e
}

// CaddyModule implements [caddy.Module].
func (*Entrance) CaddyModule() caddy.ModuleInfo {
	return caddy.ModuleInfo{ID: "http.handlers.gatehouse", New: func() caddy.Module { return new(Entrance) }}
}

// Provision implements [caddy.Provisioner].
func (e *Entrance) Provision(ctx caddy.Context) (err error) {
	e.app, err = appOf(ctx)
	if err != nil {
		return err
	}
	e.marker = routes.MarkEntrance(&e.place)
	return e.app.servers.AddEntrance(ctx)
}

// ServeHTTP implements [caddyhttp.MiddlewareHandler].
func (e *Entrance) ServeHTTP(w http.ResponseWriter, r *http.Request, next caddyhttp.Handler) error {
	if e.place.Next != nil {
		next = e.place.Next
	}
	state, ok := routes.StateOf(r)
	if !ok {
		state = e.receive(w, r)
		if state == nil {
			return nil
		}
		w = state.SiteWriter(w)
		if state.Request.ForwardAuth {
			e.serveForwardAuth(w, r, state, next)
			return nil
		}
	}
	served := state.ServeOwn(e.marker, w, r)
	if served {
		return nil
	}
	if e.place.Last {
		state.Engine.ServeFallback(state.OwnWriter(w), r, &state.Request)
		return nil
	}
	return next.ServeHTTP(w, r)
}

// receive starts the state of a request. It returns nil if it has answered the request.
func (e *Entrance) receive(w http.ResponseWriter, r *http.Request) *routes.State {
	running, err := e.app.engine()
	if err != nil {
		e.app.logger.Error("could not check a request", "error", err.Error())
		messages.Error(w, r, messages.New("refusal.unavailable"), http.StatusServiceUnavailable)
		return nil
	}
	state := routes.NewState(running, &e.place, r)
	if forwardAuth, ok := e.place.ForwardAuth.(*ForwardAuth); ok {
		if err := forwardAuth.unwrap(r, &state.Request); err != nil {
			e.app.logger.Warn("refused a forward-auth request", "peer", r.RemoteAddr, "error", err.Error())
			http.Error(w, "Gatehouse: "+err.Error()+".", http.StatusForbidden)
			return nil
		}
	}
	state.DefinePlaceholders(r)
	accepted := running.Gate.Receive(w, r, &state.Request, e.place.Headers...)
	if !accepted {
		return nil
	}
	if state.Request.Forwarded {
		setOrigin(state.Request.Origin, r)
	} else {
		accepted = e.app.checkConnection(w, r, &state.Request)
	}
	if !accepted {
		return nil
	}
	state.Attach(r)
	return state
}

var (
	_ caddy.Provisioner           = (*Entrance)(nil)
	_ caddyhttp.MiddlewareHandler = (*Entrance)(nil)
)

func parseEntrance(h httpcaddyfile.Helper) ([]httpcaddyfile.ConfigValue, error) {
	if err := beginDirective(h); err != nil {
		return nil, err
	}
	if h.NextArg() || h.NextBlock(0) {
		return nil, h.Err("in a site, gatehouse stands alone; its options go in the global options block at the top of the file")
	}
	return h.NewRoute(nil, new(Entrance)), nil
}

func beginDirective(h httpcaddyfile.Helper) error {
	h.Next()
	if h.Option(appName) == nil {
		return h.Errf("%s needs a gatehouse block, with a backend, in the global options at the top of the file", h.Val())
	}
	return nil
}

// placement has a server's routes checked and amended once they are all provisioned. It is
// a handler only so that Caddy will provision it at that point, and serves no request.
type placement struct{}

func (*placement) CaddyModule() caddy.ModuleInfo {
	return caddy.ModuleInfo{ID: "http.handlers." + routes.PlacementName, New: func() caddy.Module { return new(placement) }}
}

func (*placement) Provision(ctx caddy.Context) error {
	app, err := appOf(ctx)
	if err != nil {
		return err
	}
	return app.servers.Amend(ctx)
}

func (*placement) ServeHTTP(w http.ResponseWriter, r *http.Request, next caddyhttp.Handler) error {
	return next.ServeHTTP(w, r)
}

// checkConnection refuses a request that came to the wrong port for its origin, or whose
// address cannot be trusted yet. It reports whether the request may go on.
func (a *App) checkConnection(w http.ResponseWriter, r *http.Request, req *site.Request) bool {
	switch {
	case a.isMisdirected(r, req.Origin):
		messages.Error(w, r, messages.New("refusal.misdirected", "Origin", req.Origin), http.StatusMisdirectedRequest)
	case r.TLS != nil && !r.TLS.HandshakeComplete && a.reliesOnAddress(r, req):
		// Early data can be replayed, and its address forged. Clients send it again (RFC 8470).
		messages.Error(w, r, messages.New("refusal.too_early"), http.StatusTooEarly)
	default:
		return true
	}
	return false
}

// isMisdirected reports whether a request names a site that another listener serves.
// Caddy routes by host name alone, so the site on this port would take the other's
// cookies and tokens, and sign assertions for it.
func (a *App) isMisdirected(r *http.Request, origin site.Origin) bool {
	server, known := a.servers.ByOrigin()[origin]
	if !known || server == r.Context().Value(caddyhttp.ServerCtxKey) || r.TLS == nil && origin.HTTPS() {
		return false // the last is the inner side of a load balancer
	}
	local, ok := r.Context().Value(http.LocalAddrContextKey).(net.Addr)
	if !ok || local.Network() == "unix" {
		return false
	}
	_, port, _ := net.SplitHostPort(local.String())
	scheme, _, _ := strings.Cut(string(origin), ":")
	here, _ := site.NewOrigin(scheme, net.JoinHostPort(origin.Hostname(), port))
	return here != origin
}

// reliesOnAddress reports whether a request could start a login, where hooks and the
// limits on guessing rely on the address.
func (a *App) reliesOnAddress(r *http.Request, req *site.Request) bool {
	return req.Authorization != "" || req.Origin == a.config.Sites.Login() || strings.HasPrefix(r.URL.Path, portal.Prefix)
}
