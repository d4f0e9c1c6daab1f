package routes

import (
	"encoding/json"
	"errors"
	"net/http"
	"slices"
	"strings"

	"github.com/caddyserver/caddy/v2"
	"github.com/caddyserver/caddy/v2/caddyconfig"
	"github.com/caddyserver/caddy/v2/modules/caddyhttp"
	"github.com/caddyserver/caddy/v2/modules/caddyhttp/headers"
	"github.com/caddyserver/caddy/v2/modules/caddyhttp/rewrite"

	"github.com/gatehouse-auth/gatehouse/internal/web/portal"
)

// An error skips the rest of a site's handlers, including any rule among them. For
// example, try_files {path} =404 fails before protect has run. An error route could then
// serve the application, so an [errorRouteCheck] goes before each handler there that
// could.

// encloseErrorRoutes puts a server's error routes, which are not yet provisioned, into
// a block. Caddy compiles them before [Servers.Amend] runs, but a block can still be changed.
func encloseErrorRoutes(server *caddyhttp.Server) error {
	if server.Errors == nil || len(server.Errors.Routes) == 0 {
		return nil
	}
	if slices.ContainsFunc(server.Errors.Routes, func(route caddyhttp.Route) bool { return len(route.Handlers) > 0 }) {
		return unsupportedCaddy("provisions a server's error routes before its sites")
	}
	block := caddyconfig.JSONModuleObject(caddyhttp.Subroute{Routes: server.Errors.Routes}, "handler", "subroute", nil)
	server.Errors.Routes = caddyhttp.RouteList{{HandlersRaw: []json.RawMessage{block}}}
	return nil
}

// errorRoutes are those of one server, and of the blocks in it.
type errorRoutes struct {
	server *caddyhttp.Server

	// lists each begin with one route that holds a block.
	lists []*caddyhttp.HTTPErrorConfig
}

func findErrorRoutes(ctx caddy.Context, server *caddyhttp.Server) (*errorRoutes, error) {
	found := &errorRoutes{server: server}
	if !slices.ContainsFunc(server.Routes, hasEntrance) {
		return found, nil
	}
	if server.Errors != nil && len(server.Errors.Routes) > 0 {
		found.lists = append(found.lists, server.Errors)
	}
	// Only JSON can give a block error routes of its own.
	for i := -1; i < len(found.lists); i++ {
		routes := server.Routes
		if i >= 0 {
			routes = found.lists[i].Routes
		}
		for _, trail := range trails(stepsOf(routes, server.NamedRoutes)) {
			block, ok := trail[len(trail)-1].handler.(*caddyhttp.Subroute)
			if !ok || block.Errors == nil || slices.Contains(found.lists, block.Errors) {
				continue
			}
			enclosed, err := enclose(ctx, block.Errors.Routes)
			if err != nil {
				return nil, err
			}
			block.Errors.Routes, found.lists = caddyhttp.RouteList{enclosed}, append(found.lists, block.Errors)
		}
	}
	return found, nil
}

// enclose returns a route that holds provisioned routes in a block.
func enclose(ctx caddy.Context, routes caddyhttp.RouteList) (caddyhttp.Route, error) {
	route := caddyhttp.Route{Handlers: []caddyhttp.MiddlewareHandler{&caddyhttp.Subroute{Routes: routes}}}
	err := route.ProvisionHandlers(ctx, nil)
	return route, err
}

func (e *errorRoutes) trails() (all [][]position) {
	for _, list := range e.lists {
		all = append(all, trails(stepsOf(list.Routes, e.server.NamedRoutes))...)
	}
	return all
}

// entrancesFor returns the entrances of the sites whose errors may take a trail.
func (e *errorRoutes) entrancesFor(trail []position) (entrances []*Entrance) {
	// The Caddyfile gives a site and its error route the same hosts.
	hosts := hostsOf(trail[1].route.MatcherSets)
	routes := e.server.Routes
	if i := slices.IndexFunc(routes, func(route caddyhttp.Route) bool {
		return isSite(&route) && slices.Equal(hostsOf(route.MatcherSets), hosts)
	}); i >= 0 && trail[1].route.Terminal {
		// A wildcard site's error route also takes the errors of other sites.
		if named := len(hosts) > 0 && !strings.Contains(strings.Join(hosts, ""), "*"); named || !hasEntrance(routes[i]) {
			routes = routes[i : i+1]
		}
	}
	for _, route := range routes {
		if hasEntrance(route) {
			entrances = append(entrances, entranceOf(route))
		}
	}
	return entrances
}

// addChecks adds an [errorRouteCheck] before each handler that could serve content. The
// sites are the steps of the server's ordinary routes.
func (e *errorRoutes) addChecks(ctx caddy.Context, sites []step) error {
	check := &errorRouteCheck{server: e.server, sites: sites}
	for _, list := range e.lists {
		err := editHandlers(ctx, list.Routes[0].Handlers[0].(*caddyhttp.Subroute).Routes, func(handler caddyhttp.MiddlewareHandler) []caddyhttp.MiddlewareHandler {
			if servesNothing(handler) {
				return nil
			}
			return []caddyhttp.MiddlewareHandler{check, handler}
		})
		if list != e.server.Errors {
			// What a block's error routes leave unanswered goes on to the handlers after it.
			route := &list.Routes[0]
			route.Handlers = append(route.Handlers, check)
			err = errors.Join(err, route.ProvisionHandlers(ctx, nil))
		}
		if err != nil {
			return err
		}
	}
	return nil
}

// servesNothing reports whether a handler is known to give away no content but fixed text.
func servesNothing(handler caddyhttp.MiddlewareHandler) bool {
	switch handler.(type) {
	case *caddyhttp.StaticResponse, *caddyhttp.StaticError, *caddyhttp.VarsMiddleware, *headers.Handler, *rewrite.Rewrite, *fence:
		return true
	}
	return false
}

// An errorRouteCheck applies, in an error route, the rules that the request would have
// met.
type errorRouteCheck struct {
	server *caddyhttp.Server
	sites  []step
}

func (c *errorRouteCheck) ServeHTTP(w http.ResponseWriter, r *http.Request, next caddyhttp.Handler) error {
	state, ok := StateOf(r)
	if !ok {
		if c.isForOneOfOurs(r) {
			// Caddy refused it before any route, for a long method or the wrong TLS name. It
			// still holds our cookies, and any identity that it claims.
			answerWithError(w, r)
			return nil
		}
		return next.ServeHTTP(w, r)
	}
	if state.inCheckedErrorRoute {
		return next.ServeHTTP(w, r)
	}
	state.inCheckedErrorRoute = true
	defer func() { state.inCheckedErrorRoute = false }() // for the next error, if there is one

	rules := replay{w: w, r: r, state: state}
	// Do not ask for a login if our own page is what failed, or if the client has gone.
	rules.refuses = strings.HasPrefix(state.Request.URL.Path, portal.Prefix) || r.Context().Err() != nil
	defer rules.stopWatching()
	goesOn := rules.run(c.sites)
	if !goesOn {
		return nil
	}
	return next.ServeHTTP(w, r)
}

func (c *errorRouteCheck) isForOneOfOurs(r *http.Request) bool {
	for _, route := range c.server.Routes {
		if matches, err := route.MatcherSets.AnyMatchWithError(r); (matches || err != nil) && (route.Terminal || hasEntrance(route)) {
			return hasEntrance(route)
		}
	}
	return false
}

// answerWithError answers as Caddy does where there is no error route.
func answerWithError(w http.ResponseWriter, r *http.Request) {
	cause, _ := r.Context().Value(caddyhttp.ErrorCtxKey).(error)
	status := http.StatusInternalServerError
	if handlerErr, ok := errors.AsType[caddyhttp.HandlerError](cause); ok && handlerErr.StatusCode >= http.StatusBadRequest {
		status = handlerErr.StatusCode
	}
	w.WriteHeader(status)
}
