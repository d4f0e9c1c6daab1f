package routes

import (
	"cmp"
	"net/http"
	"net/netip"

	"github.com/caddyserver/caddy/v2"
	"github.com/caddyserver/caddy/v2/modules/caddyhttp"

	"github.com/gatehouse-auth/gatehouse/internal/core/site"
	"github.com/gatehouse-auth/gatehouse/internal/engine"
	"github.com/gatehouse-auth/gatehouse/internal/web/gate"
)

const stateVar = "gatehouse.state"

// State is what our handlers share while they serve one request.
type State struct {
	Engine   *engine.Engine
	Request  site.Request
	Decision gate.Decision

	// Approved is set once the forward-auth handler has said yes.
	Approved bool

	entrance *Entrance // the one that received the request

	// first is the request that Caddy's placeholders read. Error routes, and some
	// handlers, pass on a copy.
	first *http.Request

	// ownHeaders are those of a response of our own, before the site's directives change them.
	ownHeaders http.Header

	// passesCredentials is set once a rule has let the client's Authorization through.
	passesCredentials bool

	// inCheckedErrorRoute is set while the handlers after an [errorRouteCheck] run.
	inCheckedErrorRoute bool
}

// NewState returns the state of a request that has just reached an entrance.
func NewState(running *engine.Engine, entrance *Entrance, r *http.Request) *State {
	original := r.Context().Value(caddyhttp.OriginalRequestCtxKey).(http.Request)
	client, _ := caddyhttp.GetVar(r.Context(), caddyhttp.ClientIPVarKey).(string)
	address, _ := netip.ParseAddr(client) // none on a Unix socket
	return &State{
		Engine: running, entrance: entrance, first: r,
		Request: site.Request{Method: original.Method, URL: original.URL, URI: original.RequestURI, Address: address},
	}
}

// Attach makes the state available to [StateOf]. Call it once the request is accepted.
func (state *State) Attach(r *http.Request) { caddyhttp.SetVar(r.Context(), stateVar, state) }

// StateOf returns false for a request that has passed no entrance.
func StateOf(r *http.Request) (*State, bool) {
	state, ok := caddyhttp.GetVar(r.Context(), stateVar).(*State)
	return state, ok
}

// ServeOwn serves one of our own pages, if the request is for one and the marked handler
// is the one that serves them in this site. It reports whether it did.
func (state *State) ServeOwn(handler Marker, w http.ResponseWriter, r *http.Request) bool {
	if handler != cmp.Or(state.entrance.pagesAt, MarkEntrance(state.entrance)) {
		return false
	}
	return state.Engine.ServeOwn(state.OwnWriter(w), r, &state.Request)
}

// IdentityHeaders returns the names of all the headers in which the site's rules can send
// an identity.
func (state *State) IdentityHeaders() []string {
	return gate.IdentityHeaders(state.entrance.Headers...)
}

// DefinePlaceholders defines the placeholders http.auth.user.* for the request.
func (state *State) DefinePlaceholders(r *http.Request) { replacerOf(r).Map(state.placeholder) }

const identityPrefix = "http.auth.user."

var identityPlaceholders = map[string]func(*gate.Identity) string{
	identityPrefix + "id":     (*gate.Identity).User,
	identityPrefix + "name":   (*gate.Identity).Name,
	identityPrefix + "email":  (*gate.Identity).Email,
	identityPrefix + "roles":  func(id *gate.Identity) string { return id.Roles },
	identityPrefix + "client": func(id *gate.Identity) string { return id.Client },
}

func replacerOf(r *http.Request) *caddy.Replacer {
	return r.Context().Value(caddy.ReplacerCtxKey).(*caddy.Replacer)
}

// placeholder is a [caddy.ReplacerFunc], which costs a request less than setting each
// value. The values are empty for an anonymous request, because a placeholder that is not
// set would reach the application as literal text.
func (state *State) placeholder(name string) (any, bool) {
	read, ours := identityPlaceholders[name]
	if !ours || state.Decision.Identity == nil {
		return "", ours
	}
	return read(state.Decision.Identity), true
}

// clearUserPlaceholders removes the values that an earlier handler, such as basic_auth,
// has set. They may describe another user.
func clearUserPlaceholders(r *http.Request) { replacerOf(r).DeleteByPrefix(identityPrefix) }
