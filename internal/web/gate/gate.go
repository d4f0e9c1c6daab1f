// Package gate decides whether a request may reach a protected application, and
// tells the application who sent it. Each request meets [Gate.Receive] once, and then
// [Gate.Decide] for each [Rule] that applies to it.
package gate

import (
	"errors"
	"net/http"
	"strings"
	"time"

	"github.com/maypok86/otter/v2"

	"github.com/gatehouse-auth/gatehouse/internal/auth/accesstoken"
	"github.com/gatehouse-auth/gatehouse/internal/auth/admission"
	"github.com/gatehouse-auth/gatehouse/internal/auth/login"
	"github.com/gatehouse-auth/gatehouse/internal/auth/provider"
	"github.com/gatehouse-auth/gatehouse/internal/base/messages"
	"github.com/gatehouse-auth/gatehouse/internal/base/secret"
	"github.com/gatehouse-auth/gatehouse/internal/core/audit"
	"github.com/gatehouse-auth/gatehouse/internal/core/session"
	"github.com/gatehouse-auth/gatehouse/internal/core/site"
	"github.com/gatehouse-auth/gatehouse/oauth"
)

// Config is what a gate works with.
type Config struct {
	Sites     *site.Sites
	Sessions  *session.Manager
	Door      *admission.Door
	Logins    *login.Direct
	Tokens    *accesstoken.Service
	Audit     *audit.Log
	Issuer    *oauth.Issuer // may be nil
	Providers []*provider.Provider
	Pages     Pages
	Key       secret.Key
	Now       func() time.Time

	// AccountFailures is how many wrong passwords the throttle allows for an account.
	AccountFailures int

	// Observe is told the outcome of each decision.
	Observe func(Outcome)
}

// Pages answers the browsers that the gate turns away.
type Pages interface {
	// Challenge sends the user to log in, or to prove more.
	Challenge(w http.ResponseWriter, r *http.Request, req *site.Request, need session.Need)
	// Forbid says that a rule does not allow the request. The session may be nil.
	Forbid(w http.ResponseWriter, r *http.Request, req *site.Request, s *session.Session, why error)
	// Unavailable says that the request could not be checked.
	Unavailable(w http.ResponseWriter, r *http.Request, req *site.Request, cause error)
}

// Gate decides the requests of one configuration.
type Gate struct {
	Config
	callers   authenticator
	presenter presenter
}

// New returns a gate.
func New(config Config) *Gate {
	g := &Gate{Config: config}
	g.callers = authenticator{Config: &g.Config, logins: otter.Must(&otter.Options[claimant, *memory]{MaximumSize: maxCached})}
	g.presenter = presenter{
		issuer: config.Issuer, now: config.Now,
		assertions: otter.Must(&otter.Options[secret.Digest, assertion]{MaximumSize: maxCached}),
	}
	return g
}

// Receive completes req with its origin, its Authorization and our cookies. It removes
// those cookies from r, and any identity that r claims in the default headers or in
// identityHeaders. If it returns false, it has refused the request.
func (g *Gate) Receive(w http.ResponseWriter, r *http.Request, req *site.Request, identityHeaders ...string) bool {
	StripIdentity(r, identityHeaders...)
	req.Authorization = oneAuthorization(r.Header)
	req.TakeCookies(r.Header)
	if !strings.HasPrefix(req.URI, "/") {
		req.URI = req.URL.RequestURI()
	}

	var err error
	req.Origin, err = g.Sites.Resolve(r.Host, r.TLS != nil && !req.Forwarded)
	if req.Forwarded && (err != nil || !g.Sites.IsApplication(req.Origin)) {
		messages.Error(w, r, messages.New("refusal.forwarded_host"), http.StatusForbidden)
		return false
	}
	if err != nil {
		status := http.StatusBadRequest
		if _, plain := errors.AsType[*site.PlainHTTPError](err); plain {
			status = http.StatusForbidden
		}
		http.Error(w, "Gatehouse: "+err.Error(), status)
		return false
	}
	if port := req.Origin.Port(); port != "" && !strings.HasSuffix(r.Host, port) {
		r.Host = req.Origin.Host() // a proxy has dropped the port
	}
	return true
}
