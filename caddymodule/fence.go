package caddymodule

import (
	"net/http"
	"slices"

	"github.com/caddyserver/caddy/v2"
	"github.com/caddyserver/caddy/v2/modules/caddyhttp"
)

// A fence stands before a block that holds a [Protect], such as handle /admin/*.
// It stops a request that Caddy would route around the block although the
// application might read it as being inside.
type fence struct{ matchers caddyhttp.MatcherSets }

func (f fence) ServeHTTP(w http.ResponseWriter, r *http.Request, next caddyhttp.Handler) error {
	if inside, err := f.matchers.AnyMatchWithError(r); !inside || err != nil {
		if mayBeInside, err := otherReadingMatches(f.matchers, r, "", *r.URL); mayBeInside || err != nil {
			http.Error(w, "Gatehouse: the address is ambiguous.", http.StatusBadRequest)
			return nil //nolint:nilerr // An error route might serve the content.
		}
	}
	return next.ServeHTTP(w, r)
}

// fencePlan holds, for each block, the fences to put up in it. They go up after
// the walk, which needs the routes to stay where they are.
type fencePlan map[*caddyhttp.Subroute][]fencePost

type fencePost struct{ before, guards *caddyhttp.Route }

// add plans a fence for each condition on the way to a protect. It stands in the
// same block as the condition, so as to see the same rewrites.
func (plan fencePlan) add(trail []position) {
	for i, p := range trail[1:] {
		block, ok := trail[i].handler.(*caddyhttp.Subroute)
		if !ok || len(p.route.MatcherSets) == 0 {
			continue
		}
		posts := []fencePost{{p.route, p.route}}
		if first := slices.IndexFunc(p.before, mayAnswer); first >= 0 {
			posts = append(posts, fencePost{p.before[first].route, p.route})
		}
		for _, post := range posts {
			if !slices.Contains(plan[block], post) {
				plan[block] = append(plan[block], post)
			}
		}
	}
}

// build relies on a subroute compiling its routes anew for each request.
func (plan fencePlan) build(ctx caddy.Context) error {
	for block, posts := range plan {
		var routes caddyhttp.RouteList
		for i := range block.Routes {
			for _, post := range posts {
				if post.before != &block.Routes[i] {
					continue
				}
				route := caddyhttp.Route{Handlers: []caddyhttp.MiddlewareHandler{fence{post.guards.MatcherSets}}}
				if err := route.ProvisionHandlers(ctx, nil); err != nil {
					return err
				}
				routes = append(routes, route)
			}
			routes = append(routes, block.Routes[i])
		}
		block.Routes = routes
	}
	return nil
}
