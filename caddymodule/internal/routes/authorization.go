package routes

import (
	"net/http"
	"slices"

	"github.com/caddyserver/caddy/v2"
	"github.com/caddyserver/caddy/v2/modules/caddyhttp"
	"github.com/caddyserver/caddy/v2/modules/caddyhttp/caddyauth"
	"github.com/caddyserver/caddy/v2/modules/caddyhttp/encode"
	"github.com/caddyserver/caddy/v2/modules/caddyhttp/reverseproxy"

	"github.com/gatehouse-auth/gatehouse/internal/web/gate"
)

// An authorizationFilter hides the client's Authorization from a handler that may be the
// application, if any rule for that host would remove it. A client that has given its
// password for /dav sends it to /status too, where that rule does not apply.
//
// The entrance cannot do this: matchers, basic_auth and our own pages read the header.
type authorizationFilter struct{ caddyhttp.MiddlewareHandler }

func (h authorizationFilter) ServeHTTP(w http.ResponseWriter, r *http.Request, next caddyhttp.Handler) error {
	values := r.Header["Authorization"]
	if len(values) == 0 {
		return h.MiddlewareHandler.ServeHTTP(w, r, next)
	}
	state, ok := StateOf(r)
	if !ok || !state.hidesAuthorization(r) {
		return h.MiddlewareHandler.ServeHTTP(w, r, next)
	}
	// What the operator has added stays.
	r.Header["Authorization"] = slices.DeleteFunc(slices.Clone(values), state.wasSent)
	if len(r.Header["Authorization"]) == 0 {
		delete(r.Header, "Authorization")
	}
	var passedOn bool
	err := h.MiddlewareHandler.ServeHTTP(w, r, caddyhttp.HandlerFunc(func(w http.ResponseWriter, r *http.Request) error {
		passedOn, r.Header["Authorization"] = true, values
		return next.ServeHTTP(w, r)
	}))
	if err != nil && !passedOn {
		r.Header["Authorization"] = values // for the error routes
	}
	return err
}

func (state *State) wasSent(authorization string) bool {
	return authorization == state.Request.Authorization
}

func (state *State) hidesAuthorization(r *http.Request) bool {
	sent := state.Request.Authorization
	if !slices.Contains(r.Header["Authorization"], sent) || state.passesCredentials || state.Decision.Identity.SetsAuthorization() {
		return false
	}
	host := r.Host
	defer func() { r.Host = host }()
	for _, r.Host = range []string{host, state.Request.Origin.WithoutFinalDot().Host()} {
		if slices.ContainsFunc(state.entrance.authorizationRules, func(p placedRule) bool { return p.rule.Consumes(sent, false) && p.isOnHostOf(r) }) {
			return true
		}
	}
	return false
}

// removesAuthorization reports whether a rule keeps some Authorization from the application
// even when it has not read it.
func removesAuthorization(rule *gate.Rule) bool {
	return rule.Basic && !rule.PassCredentials || rule.Presentation.SetsAuthorization()
}

// addAuthorizationFilters wraps the handlers that the sites with such a rule can reach.
func addAuthorizationFilters(ctx caddy.Context, server *caddyhttp.Server, errRoutes *errorRoutes) error {
	needed := false
	for _, route := range server.Routes {
		if !hasEntrance(route) || len(entranceOf(route).authorizationRules) == 0 {
			continue
		}
		needed = true
		// Caddy has compiled this route. If one of its own handlers is the application,
		// as JSON allows, the entrance has to run them.
		rest := caddyhttp.RouteList{{Handlers: route.Handlers[1:]}}
		if err := editHandlers(ctx, rest, filterAuthorization); err != nil {
			return err
		}
		if slices.ContainsFunc(rest[0].Handlers, isFiltered) {
			entranceOf(route).Next = rest.Compile(noHandler)
		}
	}
	if !needed {
		return nil
	}
	for name, route := range server.NamedRoutes {
		if name == PlacementName {
			continue
		}
		named := caddyhttp.RouteList{*route}
		if err := editHandlers(ctx, named, filterAuthorization); err != nil {
			return err
		}
		*route = named[0]
	}
	for _, list := range errRoutes.lists {
		if err := editHandlers(ctx, list.Routes, filterAuthorization); err != nil {
			return err
		}
	}
	return nil
}

func isFiltered(handler caddyhttp.MiddlewareHandler) bool {
	_, is := handler.(authorizationFilter)
	return is
}

func filterAuthorization(handler caddyhttp.MiddlewareHandler) []caddyhttp.MiddlewareHandler {
	if ours := markerOf(handler); ours.rule != nil || ours.entrance != nil {
		return nil
	}
	switch handler := handler.(type) {
	case *caddyhttp.Invoke, *caddyauth.Authentication, *encode.Encode:
		return nil
	case *reverseproxy.Handler:
		if isForwardAuth(handler) {
			return nil
		}
	}
	if servesNothing(handler) {
		return nil
	}
	return []caddyhttp.MiddlewareHandler{authorizationFilter{handler}}
}
