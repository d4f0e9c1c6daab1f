package caddymodule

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

// withheld hides a visitor's Authorization from a handler that may be the application,
// if any rule for that host would take it away. A client that has given its password for
// /dav sends it to /status too, where that rule does not apply.
//
// The entrance cannot do this: matchers, basic_auth and our own pages read the header.
type withheld struct{ caddyhttp.MiddlewareHandler }

func (h withheld) ServeHTTP(w http.ResponseWriter, r *http.Request, next caddyhttp.Handler) error {
	values := r.Header["Authorization"]
	if len(values) == 0 {
		return h.MiddlewareHandler.ServeHTTP(w, r, next)
	}
	entered, ok := entryOf(r)
	if !ok || !entered.withholds(r) {
		return h.MiddlewareHandler.ServeHTTP(w, r, next)
	}
	// What the operator has added stays.
	if r.Header["Authorization"] = slices.DeleteFunc(slices.Clone(values), entered.wasSent); len(r.Header["Authorization"]) == 0 {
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

func (e *entry) wasSent(authorization string) bool { return authorization == e.request.Authorization }

func (e *entry) withholds(r *http.Request) bool {
	sent := e.request.Authorization
	if !slices.Contains(r.Header["Authorization"], sent) || e.passesCredentials || e.decision.Identity.SetsAuthorization() {
		return false
	}
	host := r.Host
	defer func() { r.Host = host }()
	for _, r.Host = range []string{host, e.request.Origin.Host()} {
		if slices.ContainsFunc(e.top.claims, func(p post) bool { return p.protect.rule.Consumes(sent, false) && p.isOnHostOf(r) }) {
			return true
		}
	}
	return false
}

// claimsAuthorization reports whether a rule keeps some Authorization from the application
// even when it has not read it.
func claimsAuthorization(rule *gate.Rule) bool {
	return rule.Basic && !rule.PassCredentials || rule.Presentation.SetsAuthorization()
}

// withholdAuthorization wraps the handlers that the sites with such a rule can reach.
func withholdAuthorization(ctx caddy.Context, server *caddyhttp.Server, failures *errorRoutes) error {
	needed := false
	for _, route := range server.Routes {
		if !hasEntrance(route) || len(route.Handlers[0].(*Entrance).claims) == 0 {
			continue
		}
		needed = true
		// Caddy has compiled this route. If one of its own handlers is the application,
		// as JSON allows, the entrance has to run them.
		rest := caddyhttp.RouteList{{Handlers: route.Handlers[1:]}}
		if err := editHandlers(ctx, rest, withhold); err != nil {
			return err
		}
		if slices.ContainsFunc(rest[0].Handlers, isWithheld) {
			route.Handlers[0].(*Entrance).rest = rest.Compile(nothingMore)
		}
	}
	if !needed {
		return nil
	}
	for name, route := range server.NamedRoutes {
		if name == placementName {
			continue
		}
		named := caddyhttp.RouteList{*route}
		if err := editHandlers(ctx, named, withhold); err != nil {
			return err
		}
		*route = named[0]
	}
	for _, list := range failures.lists {
		if err := editHandlers(ctx, list.Routes, withhold); err != nil {
			return err
		}
	}
	return nil
}

func isWithheld(handler caddyhttp.MiddlewareHandler) bool {
	_, is := handler.(withheld)
	return is
}

func withhold(handler caddyhttp.MiddlewareHandler) []caddyhttp.MiddlewareHandler {
	switch handler := handler.(type) {
	case *Protect, *Entrance, *caddyhttp.Invoke, *caddyauth.Authentication, *encode.Encode:
		return nil
	case *reverseproxy.Handler:
		if isForwardAuth(handler) {
			return nil
		}
	}
	if servesNothing(handler) {
		return nil
	}
	return []caddyhttp.MiddlewareHandler{withheld{handler}}
}
