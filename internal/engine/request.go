package engine

import (
	"errors"
	"net/http"
	"net/netip"
	"net/url"
	"strings"

	"github.com/gatehouse-auth/gatehouse/internal/core/site"
	"github.com/gatehouse-auth/gatehouse/internal/web/gate"
	"github.com/gatehouse-auth/gatehouse/internal/web/portal"
)

// Arrival is a request as the client sent it, before any rewrite.
type Arrival struct {
	Method  string
	URL     *url.URL
	Target  string // as in the request line
	Address netip.Addr

	// IdentityHeaders are the site's own, beside the default ones.
	IdentityHeaders []string

	// Forwarded is set for another proxy's request, whose connection says nothing
	// of the visitor's. Question is set if that proxy only asks whether to let the
	// request pass, and StatusOnly if it takes no redirect for an answer.
	Forwarded, Question, StatusOnly bool
}

// Enter strips a request of our cookies and of any identity that it claims. It
// returns nil if it has refused the request. [Engine.ServeOwn] comes next.
func (e *Engine) Enter(w http.ResponseWriter, r *http.Request, arrival Arrival) *site.Visit {
	gate.StripIdentity(r, arrival.IdentityHeaders...)
	visit := &site.Visit{
		Method: arrival.Method, URI: arrival.Target, Address: arrival.Address,
		Authorization: gate.OneAuthorization(r.Header), StatusOnly: arrival.StatusOnly,
	}
	visit.TakeCookies(r.Header)
	if !strings.HasPrefix(visit.URI, "/") {
		visit.URI = arrival.URL.RequestURI()
	}

	var err error
	visit.Origin, err = e.config.Sites.Resolve(r.Host, r.TLS != nil && !arrival.Forwarded)
	if arrival.Forwarded && (err != nil || !e.config.Sites.IsApplication(visit.Origin)) {
		http.Error(w, "Gatehouse: the forwarded host is not among the origins in the gatehouse options.", http.StatusForbidden)
		return nil
	} else if err != nil {
		status := http.StatusBadRequest
		if _, plain := errors.AsType[*site.PlainHTTPError](err); plain {
			status = http.StatusForbidden
		}
		http.Error(w, "Gatehouse: "+err.Error(), status)
		return nil
	}
	return visit
}

// ServeOwn answers a request for one of our own paths, and reports whether it was one.
func (e *Engine) ServeOwn(w http.ResponseWriter, r *http.Request, visit *site.Visit, arrival Arrival) bool {
	switch path := arrival.URL.Path; {
	case arrival.Question:
		return false
	case path == registryPath && e.registry != nil && visit.Origin == e.config.Sites.Login():
		e.registry.ServeHTTP(w, arrival.restore(r))
	case strings.HasPrefix(path, portal.Prefix):
		if r := arrival.restore(r); !e.serveConsole(w, r, visit) {
			e.portal.Serve(w, r, visit)
		}
	case visit.Origin == e.config.Sites.Login() && e.issuer != nil && e.issuer.Serves(path):
		e.issuer.ServeHTTP(w, portal.WithVisit(arrival.restore(r), visit))
	default:
		return false
	}
	return true
}

func (a Arrival) restore(r *http.Request) *http.Request {
	restored := *r
	restored.Method, restored.URL = a.Method, a.URL
	return &restored
}

// ServeFallback answers a request that nothing else on a site has answered.
func (e *Engine) ServeFallback(w http.ResponseWriter, r *http.Request, visit *site.Visit) {
	e.portal.ServeFallback(w, r, visit)
}

// Unavailable answers a request that could not be checked.
func (e *Engine) Unavailable(w http.ResponseWriter, r *http.Request, visit *site.Visit, cause error) {
	e.portal.Unavailable(w, r, visit, cause)
}
