package routes

import (
	"encoding/json"
	"errors"
	"fmt"
	"slices"

	"github.com/caddyserver/caddy/v2"
	"github.com/caddyserver/caddy/v2/modules/caddyhttp"

	"github.com/gatehouse-auth/gatehouse/internal/core/site"
)

// PlacementName is that of an internal handler, and of the named route that holds it. The
// handler's Provision must call [Servers.Amend].
const PlacementName = "gatehouse_placement"

var errInternalHandler = errors.New("this handler is internal; remove it from the configuration")

// schedulePlacement adds to every server a named route whose handler calls
// [Servers.Amend]. Caddy provisions named routes after all others, and does so in caddy
// validate too.
func (s *Servers) schedulePlacement(ctx caddy.Context) error {
	if s.http != nil {
		return nil
	}
	httpApp, err := ctx.App("http")
	if err != nil {
		return err
	}
	s.http = httpApp.(*caddyhttp.App)
	s.unamended, s.byOrigin = map[*caddyhttp.Server]bool{}, map[site.Origin]*caddyhttp.Server{}
	for _, server := range s.http.Servers {
		if server.NamedRoutes == nil {
			server.NamedRoutes = map[string]*caddyhttp.Route{}
		}
		server.NamedRoutes[PlacementName] = &caddyhttp.Route{HandlersRaw: []json.RawMessage{json.RawMessage(`{"handler":"` + PlacementName + `"}`)}}
	}
	return nil
}

// Amend checks where our handlers stand in the server that ctx is provisioning, and adds
// the fences, error-route checks and Authorization filters that its rules need.
func (s *Servers) Amend(ctx caddy.Context) error {
	if s.http == nil {
		return errInternalHandler
	}
	server := ctx.Value(caddyhttp.ServerCtxKey).(*caddyhttp.Server)
	if slices.ContainsFunc(server.Routes, unprovisioned) || server.Errors != nil && slices.ContainsFunc(server.Errors.Routes, unprovisioned) {
		return unsupportedCaddy("provisions a server's named routes before its other routes")
	}
	delete(s.unamended, server)
	if err := provisionNamedRoutes(ctx, server); err != nil {
		return err
	}
	errRoutes, err := findErrorRoutes(ctx, server)
	if err != nil {
		return err
	}
	if err := encloseResponseRoutes(ctx, append(trails(stepsOf(server.Routes, server.NamedRoutes)), errRoutes.trails()...)); err != nil {
		return err
	}
	l := layout{server: server, fences: newFencePlan(), blocks: map[*caddyhttp.Subroute]bool{}}
	all := trails(stepsOf(server.Routes, server.NamedRoutes))
	for _, trail := range all {
		noteHeaders(trail)
		switch ours := markerOf(trail[len(trail)-1].handler); {
		case ours.entrance != nil:
			ours.entrance.Last = !slices.ContainsFunc(withinSite(trail), func(p position) bool { return len(p.successors()) > 0 })
		case ours.forwardAuth:
			err = placeForwardAuth(trail)
		case ours.rule != nil:
			s.rules = append(s.rules, placedRule{server, trail, ours.rule})
			err = l.place(ours.rule, trail, entranceOfTrail(trail))
		}
		if err != nil {
			return err
		}
	}
	for _, trail := range errRoutes.trails() {
		if rule := markerOf(trail[len(trail)-1].handler).rule; rule != nil {
			if err := l.place(rule, trail, errRoutes.entrancesFor(trail)...); err != nil {
				return err
			}
		}
	}
	placePages(all)
	if err := s.noteSites(server); err != nil {
		return err
	}
	return l.build(ctx, errRoutes)
}

// provisionNamedRoutes provisions the other named routes now, because Caddy does that in
// no fixed order. Provisioning a route twice does no harm.
func provisionNamedRoutes(ctx caddy.Context, server *caddyhttp.Server) error {
	for name, route := range server.NamedRoutes {
		if name == PlacementName {
			continue
		}
		err := route.Provision(ctx, nil)
		if err == nil && len(route.MatcherSets) > 0 {
			// JSON allows these matchers, and their fences need a block to stand in.
			*route, err = enclose(ctx, caddyhttp.RouteList{*route})
		}
		if err != nil {
			return fmt.Errorf("named route %s: %w", name, err)
		}
	}
	return nil
}

// A layout gathers what a server's rules need of its routes.
type layout struct {
	server *caddyhttp.Server
	fences fencePlan
	blocks map[*caddyhttp.Subroute]bool
}

// place records what the rule at the end of a trail needs. The entrances are those of the
// sites whose requests can reach it.
func (l *layout) place(rule *Rule, trail []position, entrances ...*Entrance) error {
	if len(entrances) == 0 || entrances[0] == nil {
		return rule.Locate(ErrNoEntrance)
	}
	for _, entrance := range entrances {
		if rule.Presentation != nil {
			entrance.Headers = append(entrance.Headers, rule.Presentation.Headers()...)
		}
		if removesAuthorization(&rule.Rule) {
			entrance.authorizationRules = append(entrance.authorizationRules, placedRule{l.server, trail, rule})
		}
	}
	rule.placed = true
	if mount := mountOf(trail); mount != "" && !slices.Contains(rule.mounts, mount) {
		rule.mounts = append(rule.mounts, mount)
	}
	l.fences.add(trail)
	for _, p := range trail {
		if block, ok := p.handler.(*caddyhttp.Subroute); ok {
			l.blocks[block] = true
		}
	}
	if err := checkOrder(withinSite(trail), rule); err != nil {
		return rule.Locate(err)
	}
	return nil
}

// build amends the routes. Trails that were made before it are no longer valid.
func (l *layout) build(ctx caddy.Context, errRoutes *errorRoutes) error {
	if err := l.fences.build(ctx); err != nil {
		return err
	}
	for block := range l.blocks {
		if err := mergeRoutes(ctx, block); err != nil {
			return err
		}
	}
	sites := stepsOf(l.server.Routes, l.server.NamedRoutes) // with fences, and with no handler wrapped
	if err := addAuthorizationFilters(ctx, l.server, errRoutes); err != nil {
		return err
	}
	if err := addResponseChecks(ctx, l.server, sites); err != nil {
		return err
	}
	return errRoutes.addChecks(ctx, sites)
}

// mergeRoutes joins a block's neighbouring unconditional routes, which our directive kept
// Caddy from merging. A block compiles each of its routes for each request, and two more
// of them cost about as much as the gate's decision.
func mergeRoutes(ctx caddy.Context, block *caddyhttp.Subroute) error {
	var routes caddyhttp.RouteList
	for _, route := range block.Routes {
		last := len(routes) - 1
		if last < 0 || !unconditional(&routes[last]) || !unconditional(&route) {
			routes = append(routes, route)
			continue
		}
		routes[last] = caddyhttp.Route{Handlers: slices.Concat(routes[last].Handlers, route.Handlers)}
		if err := routes[last].ProvisionHandlers(ctx, nil); err != nil {
			return err
		}
	}
	block.Routes = routes
	return nil
}

func unconditional(route *caddyhttp.Route) bool {
	return len(route.MatcherSets) == 0 && route.Group == "" && !route.Terminal
}

// CheckAmended returns an error unless [Servers.Amend] has run for every server that has
// an entrance. Call it before serving a request.
func (s *Servers) CheckAmended() error {
	if len(s.unamended) > 0 {
		return unsupportedCaddy("does not provision a named route that nothing invokes")
	}
	return nil
}
