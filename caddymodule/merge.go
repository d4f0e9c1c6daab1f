package caddymodule

import (
	"slices"

	"github.com/caddyserver/caddy/v2"
	"github.com/caddyserver/caddy/v2/modules/caddyhttp"
)

// mergeRoutes joins a block's neighbouring routes that every request takes, as Caddy
// would have done but for the [spacer]. A block compiles each of its routes anew for
// each request, and two more of them cost about as much as the decision itself.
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
