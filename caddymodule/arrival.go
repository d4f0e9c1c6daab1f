package caddymodule

import (
	"net"
	"net/http"
	"strings"

	"github.com/caddyserver/caddy/v2/modules/caddyhttp"

	"github.com/gatehouse-auth/gatehouse/internal/base/messages"
	"github.com/gatehouse-auth/gatehouse/internal/core/site"
	"github.com/gatehouse-auth/gatehouse/internal/web/portal"
)

// vetConnection turns a request away if its connection does not bear out its origin
// or its address. It reports whether the request may go on.
func (a *App) vetConnection(w http.ResponseWriter, r *http.Request, req *site.Request) bool {
	switch {
	case a.isMisdirected(r, req.Origin):
		messages.Error(w, r, messages.New("refusal.misdirected", "Origin", req.Origin), http.StatusMisdirectedRequest)
	case r.TLS != nil && !r.TLS.HandshakeComplete && a.goesByAddress(r, req):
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
	server, known := a.servers[origin]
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

// goesByAddress reports whether a request could start a login, where hooks and the
// limits on guessing rely on the address.
func (a *App) goesByAddress(r *http.Request, req *site.Request) bool {
	return req.Authorization != "" || req.Origin == a.config.Sites.Login() || strings.HasPrefix(r.URL.Path, portal.Prefix)
}
