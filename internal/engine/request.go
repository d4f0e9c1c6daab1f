package engine

import (
	"errors"
	"net/http"
	"net/netip"
	"net/url"
	"strings"

	"github.com/gatehouse-auth/gatehouse/delegate"
	"github.com/gatehouse-auth/gatehouse/internal/gate"
	"github.com/gatehouse-auth/gatehouse/internal/portal"
	"github.com/gatehouse-auth/gatehouse/internal/session"
	"github.com/gatehouse-auth/gatehouse/internal/site"
)

// Arrival is a request as the client sent it, before any rewrite.
type Arrival struct {
	Method  string
	URL     *url.URL
	Target  string // as in the request line
	Address netip.Addr
}

// Enter strips a request of our cookies and of any identity that it claims. It
// returns nil if it has refused the request. [Engine.ServeOwn] comes next.
func (e *Engine) Enter(w http.ResponseWriter, r *http.Request, arrival Arrival) *site.Visit {
	gate.StripIdentity(r)
	visit := &site.Visit{Method: arrival.Method, URI: arrival.Target, Address: arrival.Address}
	visit.TakeCookies(r.Header)
	if !strings.HasPrefix(visit.URI, "/") {
		visit.URI = arrival.URL.RequestURI()
	}

	var err error
	if visit.Origin, err = e.config.Sites.Resolve(r.Host, r.TLS != nil); err != nil {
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
	case path == registryPath && e.registry != nil && visit.Origin == e.config.Sites.Login():
		e.registry.ServeHTTP(w, arrival.restore(r))
	case strings.HasPrefix(path, portal.Prefix):
		if r := arrival.restore(r); !e.serveOperations(w, r, visit) && !e.serveConsole(w, r, visit) {
			e.portal.Serve(w, r, visit)
		}
	case visit.Origin == e.config.Sites.Login() && e.issuer.serves(path):
		e.issuer.serve(w, arrival.restore(r), visit)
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

// Guard applies one rule to a request, given each path that the request has had.
// If the request may not go on, Guard has answered it. The identity is empty for
// one that goes on anonymously.
func (e *Engine) Guard(w http.ResponseWriter, r *http.Request, visit *site.Visit, rule *gate.Rule, paths ...string) (_ gate.Identity, pass bool) {
	if rule.Preflights && visit.Method == http.MethodOptions && gate.IsPreflight(r) {
		return gate.Identity{}, true
	}
	current, err := e.sessions.Find(r.Context(), visit.Cookie(site.SessionCookie), visit.Origin)
	need := rule.Need(e.config.Now())
	if current != nil {
		need = e.logins.Policy.Need(need, current.Principal)
	}
	verdict := rule.Decide(current, need)
	switch {
	case err == nil && verdict == gate.Admit:
		identity := session.Memo(current, struct{}{}, func() gate.Identity { return gate.IdentityOf(current.Principal) })
		identity.SetHeaders(r.Header)
		return identity, true
	case rule.IsPublic(paths...):
		// A user whom the rule would not admit stays anonymous here, or the
		// application might open a session of its own for them.
		return gate.Identity{}, true
	case err != nil && !errors.Is(err, session.ErrNone):
		e.portal.Unavailable(w, r, visit, err)
	case verdict == gate.Challenge:
		e.portal.Challenge(w, r, visit, need)
	default:
		e.portal.Forbid(w, r, visit, current, rule.Check(delegate.Browser, current.User()))
	}
	return gate.Identity{}, false
}

// ServeFallback answers a request that nothing else on a site has answered.
func (e *Engine) ServeFallback(w http.ResponseWriter, r *http.Request, visit *site.Visit) {
	e.portal.ServeFallback(w, r, visit)
}

// Unavailable answers a request that could not be checked.
func (e *Engine) Unavailable(w http.ResponseWriter, r *http.Request, visit *site.Visit, cause error) {
	e.portal.Unavailable(w, r, visit, cause)
}
