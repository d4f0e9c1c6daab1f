package routes

import (
	"net/http"
	"slices"

	"github.com/caddyserver/caddy/v2"
	"github.com/caddyserver/caddy/v2/modules/caddyhttp"
	"github.com/caddyserver/caddy/v2/modules/caddyhttp/intercept"
	"github.com/caddyserver/caddy/v2/modules/caddyhttp/reverseproxy"

	"github.com/gatehouse-auth/gatehouse/internal/web/gate"
)

// responseHandlersOf returns the handle_response blocks of reverse_proxy, forward_auth or
// intercept. Caddy compiles their routes for each response, so they can still be changed.
func responseHandlersOf(handler caddyhttp.MiddlewareHandler) []caddyhttp.ResponseHandler {
	switch handler := handler.(type) {
	case *reverseproxy.Handler:
		return handler.HandleResponse
	case *intercept.Intercept:
		return handler.HandleResponse
	}
	return nil
}

// encloseResponseRoutes puts the routes of each handle_response that holds a rule into a
// block, where fences can stand.
func encloseResponseRoutes(ctx caddy.Context, all [][]position) error {
	for _, trail := range all {
		last := trail[len(trail)-1]
		blocks := responseHandlersOf(last.handler)
		for i, steps := range last.responses {
			if !slices.ContainsFunc(steps, holdsRule) {
				continue
			}
			enclosed, err := enclose(ctx, blocks[i].Routes)
			if err != nil {
				return err
			}
			blocks[i].Routes = caddyhttp.RouteList{enclosed}
		}
	}
	return nil
}

// addResponseChecks adds a [responseCheck] before each handler that could serve content in
// a handle_response of intercept or forward_auth. Those two may stand before a rule, since
// they usually pass a request on.
func addResponseChecks(ctx caddy.Context, server *caddyhttp.Server, sites []step) error {
	check := responseCheck{&errorRouteCheck{server: server, sites: sites}}
	checked := map[caddyhttp.MiddlewareHandler]bool{} // a named route is on several trails
	for _, trail := range trails(sites) {
		last := trail[len(trail)-1]
		if len(last.responses) == 0 || mayAnswer(last.step) || entranceOfTrail(trail) == nil || checked[last.handler] {
			continue
		}
		checked[last.handler] = true
		for _, block := range responseHandlersOf(last.handler) {
			if err := editHandlers(ctx, block.Routes, check.before); err != nil {
				return err
			}
		}
	}
	return nil
}

// A responseCheck applies the rules that a request would meet if no handle_response took
// it, and keeps a refusal from being replaced with content.
type responseCheck struct{ rules *errorRouteCheck }

func (c responseCheck) before(handler caddyhttp.MiddlewareHandler) []caddyhttp.MiddlewareHandler {
	switch handler.(type) {
	case *reverseproxy.CopyResponseHandler, *reverseproxy.CopyResponseHeadersHandler:
		return nil // these pass on the answer of the server that forward_auth asked
	}
	if servesNothing(handler) {
		return nil
	}
	return []caddyhttp.MiddlewareHandler{c, handler}
}

func (c responseCheck) ServeHTTP(w http.ResponseWriter, r *http.Request, next caddyhttp.Handler) error {
	if state, ok := StateOf(r); ok && state.Decision.Outcome != gate.Undecided && !state.Decision.Outcome.Passes() {
		return nil // intercept then sends the refusal that it has held back
	}
	return c.rules.ServeHTTP(w, r, next)
}
