package engine

import (
	"net/http"
	"strings"

	"github.com/gatehouse-auth/gatehouse/internal/core/site"
	"github.com/gatehouse-auth/gatehouse/internal/web/portal"
)

// ServeOwn answers a request for one of our own paths, and reports whether it was one.
// The request has been through [gate.Gate.Receive].
func (e *Engine) ServeOwn(w http.ResponseWriter, r *http.Request, req *site.Request) bool {
	onLoginSite := req.Origin == e.config.Sites.Login()
	switch path := req.URL.Path; {
	case req.ForwardAuth:
		return false
	case onLoginSite && e.registry != nil && path == registryPath:
		e.registry.ServeHTTP(w, beforeRewrites(r, req))
	case onLoginSite && e.console != nil && e.console.Serves(path):
		// Never on another origin, where an application's scripts run.
		e.console.Serve(w, beforeRewrites(r, req), req)
	case strings.HasPrefix(path, portal.Prefix):
		e.portal.Serve(w, beforeRewrites(r, req), req)
	case onLoginSite && e.issuer != nil && e.issuer.Serves(path):
		e.portal.ServeIssuer(w, beforeRewrites(r, req), req)
	default:
		return false
	}
	return true
}

func beforeRewrites(r *http.Request, req *site.Request) *http.Request {
	restored := *r
	restored.Method, restored.URL = req.Method, req.URL
	return &restored
}

// ServeFallback answers a request that nothing else on a site has answered.
func (e *Engine) ServeFallback(w http.ResponseWriter, r *http.Request, req *site.Request) {
	e.portal.ServeFallback(w, r, req)
}
