package caddymodule

import (
	"net/http"

	"github.com/caddyserver/caddy/v2"
	"github.com/caddyserver/caddy/v2/caddyconfig/httpcaddyfile"
	"github.com/caddyserver/caddy/v2/modules/caddyhttp"
)

const readyName = "gatehouse_ready"

func init() {
	caddy.RegisterModule(new(Ready))
	httpcaddyfile.RegisterHandlerDirective(readyName, func(h httpcaddyfile.Helper) (caddyhttp.MiddlewareHandler, error) {
		h.Next()
		if h.NextArg() || h.NextBlock(0) {
			return nil, h.Errf("write: %s [<matcher>]", readyName)
		}
		return new(Ready), nil
	})
	// Before redir, and so before protect: a health check cannot log in.
	httpcaddyfile.RegisterDirectiveOrder(readyName, httpcaddyfile.Before, "redir")
}

// Ready answers a load balancer's health check: 200 if this node can use its store,
// and 503 if not, or if Caddy is shutting down.
type Ready struct{ app *App }

// CaddyModule implements [caddy.Module].
func (*Ready) CaddyModule() caddy.ModuleInfo {
	return caddy.ModuleInfo{ID: "http.handlers." + readyName, New: func() caddy.Module { return new(Ready) }}
}

// Provision implements [caddy.Provisioner].
func (h *Ready) Provision(ctx caddy.Context) (err error) {
	h.app, err = appOf(ctx)
	return err
}

// ServeHTTP implements [caddyhttp.MiddlewareHandler].
func (h *Ready) ServeHTTP(w http.ResponseWriter, r *http.Request, _ caddyhttp.Handler) error {
	stopping, _ := r.Context().Value(caddy.ReplacerCtxKey).(*caddy.Replacer).Get("http.shutting_down")
	if running, err := h.app.engine(); err == nil && stopping != true {
		running.ServeReadiness(w, r)
	} else {
		http.Error(w, "not ready", http.StatusServiceUnavailable)
	}
	return nil
}

var (
	_ caddy.Provisioner           = (*Ready)(nil)
	_ caddyhttp.MiddlewareHandler = (*Ready)(nil)
)
