package routes

import (
	"errors"
	"slices"
	"strings"

	"github.com/caddyserver/caddy/v2"
	"github.com/caddyserver/caddy/v2/modules/caddyhttp"
	"github.com/caddyserver/caddy/v2/modules/caddyhttp/fileserver"
	"github.com/caddyserver/caddy/v2/modules/caddyhttp/intercept"
	"github.com/caddyserver/caddy/v2/modules/caddyhttp/templates"
)

// An Entrance is what [Servers.Amend] works out for a gatehouse handler. All but Last is
// set only for the entrance at the top of a site.
type Entrance struct {
	// Last is set if no handler after this one could answer.
	Last bool

	// Headers are the identity headers that the site's rules set.
	Headers []string

	// ForwardAuth is the site's forward-auth handler, if it has one.
	ForwardAuth caddyhttp.MiddlewareHandler

	// Next, if set, is to be called in place of the handlers after the entrance. It runs
	// the same handlers, behind Authorization filters.
	Next caddyhttp.Handler

	// authorizationRules are the site's rules that keep Authorization from the application.
	authorizationRules []placedRule

	siteHeaders siteHeaders

	// pagesAt marks the handler further down that serves our pages. If it is zero, the
	// entrance serves them.
	pagesAt Marker
}

// CheckServerHasEntrance refuses a rule in a named route or an error route of a server
// that has no entrance. Caddy provisions those routes after it has compiled the sites,
// which is too late to add one.
func CheckServerHasEntrance(ctx caddy.Context) error {
	server, ok := ctx.Value(caddyhttp.ServerCtxKey).(*caddyhttp.Server)
	if ok && !slices.ContainsFunc(server.Routes, unprovisioned) && !slices.ContainsFunc(server.Routes, hasEntrance) {
		return ErrNoEntrance
	}
	return nil
}

// entranceOf returns the entrance that a route begins with, or nil.
func entranceOf(route caddyhttp.Route) *Entrance {
	if len(route.Handlers) == 0 {
		return nil
	}
	return markerOf(route.Handlers[0]).entrance
}

func hasEntrance(route caddyhttp.Route) bool { return entranceOf(route) != nil }

// AddEntrance puts an [Entrance] at the top of the site whose handlers are being
// provisioned. A Caddyfile directive can only add routes to its own block, and a
// login page must be reachable from outside a block such as handle /admin/*.
func (s *Servers) AddEntrance(ctx caddy.Context) error {
	server, ok := ctx.Value(caddyhttp.ServerCtxKey).(*caddyhttp.Server)
	if !ok {
		return errors.New("this handler works only in the routes of an HTTP server")
	}
	i := slices.IndexFunc(server.Routes, unprovisioned)
	if i < 0 {
		// The handler is in a named route or an error route, or the whole server already has
		// an entrance.
		return nil
	}
	if err := s.schedulePlacement(ctx); err != nil {
		return err
	}
	s.unamended[server] = true
	if !slices.ContainsFunc(server.Routes, hasEntrance) {
		if err := encloseErrorRoutes(server); err != nil {
			return err
		}
	}

	entrance := s.NewEntrance()
	if route := &server.Routes[i]; isSite(route) {
		// Caddy appends the route's own handlers once they are provisioned.
		route.Handlers = []caddyhttp.MiddlewareHandler{entrance}
		return nil
	}
	// The subroute shares the array that Caddy is still working through.
	whole := caddyhttp.Route{Handlers: []caddyhttp.MiddlewareHandler{entrance, &caddyhttp.Subroute{Routes: server.Routes}}}
	if err := whole.ProvisionHandlers(ctx, nil); err != nil {
		return err
	}
	server.Routes = caddyhttp.RouteList{whole}
	return nil
}

// entranceOfTrail returns the entrance at the top of a trail's site, or nil.
func entranceOfTrail(trail []position) *Entrance { return entranceOf(*trail[0].route) }

// placePages has each site's pages served by the first of our handlers that the operator
// wrote, in place of the entrance at the top, provided that every request reaches that
// handler. The site's own headers, address rules and rate limits then apply to the pages.
func placePages(all [][]position) {
	for _, trail := range all {
		ours := markerOf(trail[len(trail)-1].handler)
		entrance := entranceOfTrail(trail)
		if entrance == nil || entrance.pagesAt != (Marker{}) || ours.entrance == entrance || ours.rule == nil && ours.entrance == nil {
			continue
		}
		inTheWay := func(p position) bool {
			return len(p.route.MatcherSets) > 0 || len(p.responses) > 0 || slices.ContainsFunc(p.before, interferesWithPages)
		}
		if len(trail[0].responses) == 0 && !slices.ContainsFunc(trail[1:], inTheWay) {
			entrance.pagesAt = ours
		}
	}
}

// unprovisioned relies on Caddy provisioning routes in order, and clearing each
// one's JSON afterwards.
func unprovisioned(route caddyhttp.Route) bool { return len(route.HandlersRaw) > 0 }

// isSite reports whether a route takes all the requests for its hosts.
func isSite(route *caddyhttp.Route) bool {
	return route.Terminal && onlyHosts(route.MatcherSets)
}

// interferesWithPages reports whether a step could answer in place of our pages, or would
// run a user's text in them as a template. A step that only blocks some requests does not
// count, since the operator may want it to apply to our pages.
func interferesWithPages(s step) bool {
	const forbidden, tooManyRequests = "403", "429"
	for _, files := range matchersOf[fileserver.MatchFile](s.route.MatcherSets) {
		// With try_files {path} =404, our pages would be treated as missing files.
		if slices.ContainsFunc(files.TryFiles, func(name string) bool { return strings.HasPrefix(name, "=") }) {
			return true
		}
	}
	switch handler := s.handler.(type) {
	case *caddyhttp.StaticResponse:
		return !handler.Abort && handler.StatusCode != forbidden && handler.StatusCode != tooManyRequests || len(s.route.MatcherSets) == 0
	case *caddyhttp.StaticError:
		return handler.StatusCode != forbidden || len(s.route.MatcherSets) == 0
	case *templates.Templates, *intercept.Intercept:
		return true
	}
	return markerOf(s.handler).rule != nil || len(s.inner) == 0 && mayAnswer(s) || slices.ContainsFunc(s.inner, interferesWithPages)
}

// placeForwardAuth tells the site's entrance of the forward-auth handler at the end of a
// trail.
func placeForwardAuth(trail []position) error {
	entrance := entranceOfTrail(trail)
	if entrance == nil || entrance.ForwardAuth != nil || slices.ContainsFunc(withinSite(trail), func(p position) bool { return slices.ContainsFunc(p.before, mayAnswer) }) {
		return errors.New("gatehouse_forward_auth must be the only handler that answers in its site; write it once, outside any block, with protect beside it")
	}
	entrance.ForwardAuth = trail[len(trail)-1].handler
	return nil
}
