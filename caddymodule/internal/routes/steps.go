package routes

import (
	"maps"
	"net/http"
	"slices"
	"strings"

	"github.com/caddyserver/caddy/v2"
	"github.com/caddyserver/caddy/v2/modules/caddyhttp"
	"github.com/caddyserver/caddy/v2/modules/caddyhttp/rewrite"
)

// A step is one handler, with the route whose matchers lead to it.
type step struct {
	route   *caddyhttp.Route
	handler caddyhttp.MiddlewareHandler

	// inner are the steps of a block, or of the named route that is invoked.
	inner []step

	// responses are the steps of each of the handler's handle_response blocks.
	responses [][]step
}

// A position is a step among the others of its block.
type position struct {
	step
	before, after []step
}

func stepsOf(routes caddyhttp.RouteList, named map[string]*caddyhttp.Route) []step {
	var steps []step
	for i := range routes {
		route := &routes[i]
		for _, handler := range route.Handlers {
			s := step{route: route, handler: handler, inner: stepsWithin(handler, named)}
			for _, block := range responseHandlersOf(handler) {
				s.responses = append(s.responses, stepsOf(block.Routes, named))
			}
			steps = append(steps, s)
		}
	}
	return steps
}

func stepsWithin(handler caddyhttp.MiddlewareHandler, named map[string]*caddyhttp.Route) []step {
	switch handler := handler.(type) {
	case *caddyhttp.Subroute:
		return stepsOf(handler.Routes, named)
	case *caddyhttp.Invoke:
		if route := named[handler.Name]; route != nil {
			others := maps.Clone(named) // a route may invoke itself
			delete(others, handler.Name)
			return stepsOf(caddyhttp.RouteList{*route}, others)
		}
	}
	return nil
}

// trails returns a trail for every step, at any depth. A trail is the way to a step: its
// position in each block, from the outermost to its own.
func trails(steps []step) [][]position {
	var all [][]position
	for i, s := range steps {
		here := []position{{s, steps[:i], steps[i+1:]}}
		all = append(all, here)
		for _, block := range append([][]step{s.inner}, s.responses...) {
			for _, rest := range trails(block) {
				all = append(all, slices.Concat(here, rest))
			}
		}
	}
	return all
}

// excludes reports whether a request can take only one of two steps, as with
// two handle blocks.
func (s step) excludes(other step) bool {
	return s.route != other.route && s.route.Group != "" && s.route.Group == other.route.Group
}

func (p position) successors() []step { return slices.DeleteFunc(slices.Clone(p.after), p.excludes) }

// editHandlers replaces each handler in some routes, and in their blocks, by those that
// edit returns for it, if any. The routes must not have been compiled yet.
func editHandlers(ctx caddy.Context, routes caddyhttp.RouteList, edit func(caddyhttp.MiddlewareHandler) []caddyhttp.MiddlewareHandler) error {
	for i := range routes {
		route := &routes[i]
		var handlers []caddyhttp.MiddlewareHandler
		changed := false
		for _, handler := range route.Handlers {
			for _, block := range responseHandlersOf(handler) {
				if err := editHandlers(ctx, block.Routes, edit); err != nil {
					return err
				}
			}
			if block, ok := handler.(*caddyhttp.Subroute); ok {
				if err := editHandlers(ctx, block.Routes, edit); err != nil {
					return err
				}
			} else if edited := edit(handler); edited != nil {
				handlers, changed = append(handlers, edited...), true
				continue
			}
			handlers = append(handlers, handler)
		}
		if changed {
			route.Handlers = handlers
			if err := route.ProvisionHandlers(ctx, nil); err != nil {
				return err
			}
		}
	}
	return nil
}

// withinSite returns the part of a trail that lies in its own site, without the steps of
// other sites.
func withinSite(trail []position) []position {
	for i, p := range slices.Backward(trail) {
		if p.route.Terminal {
			p.before = slices.DeleteFunc(slices.Clone(p.before), func(s step) bool { return s.route != p.route && s.route.Terminal })
			p.after = slices.DeleteFunc(slices.Clone(p.after), func(s step) bool { return s.route != p.route })
			return append([]position{p}, trail[i+1:]...)
		}
	}
	return trail
}

// mountOf returns the prefix that the handle_path blocks on a trail strip.
func mountOf(trail []position) string {
	var mount string
	for _, p := range trail {
		if len(p.inner) == 0 || len(pathsOf(p.route.MatcherSets)) == 0 {
			continue
		}
		if first := p.inner[0]; len(first.route.MatcherSets) == 0 {
			if strip, ok := first.handler.(*rewrite.Rewrite); ok {
				mount += strings.TrimSuffix(strip.StripPathPrefix, "/")
			}
		}
	}
	return mount
}

// hostsOf returns the hosts that matchers name, sorted.
func hostsOf(sets caddyhttp.MatcherSets) (hosts []string) {
	replacer := caddy.NewReplacer()
	for _, matcher := range matchersOf[caddyhttp.MatchHost](sets) {
		for _, host := range *matcher {
			hosts = append(hosts, replacer.ReplaceKnown(host, ""))
		}
	}
	slices.Sort(hosts)
	return slices.Compact(hosts)
}

func onlyHosts(sets caddyhttp.MatcherSets) bool {
	for _, set := range sets {
		for _, matcher := range set {
			if _, ok := matcher.(*caddyhttp.MatchHost); !ok {
				return false
			}
		}
	}
	return true
}

// matchersOf returns the matchers of one type, leaving out negated ones.
func matchersOf[T any](sets caddyhttp.MatcherSets) []*T {
	var found []*T
	for _, set := range sets {
		for _, matcher := range set {
			if typed, ok := matcher.(*T); ok {
				found = append(found, typed)
			}
		}
	}
	return found
}

// pathsOf returns the paths to which matchers confine a request, or nil if they
// do not.
func pathsOf(sets caddyhttp.MatcherSets) caddyhttp.MatchPath {
	var paths caddyhttp.MatchPath
	for i := range sets {
		matchers := matchersOf[caddyhttp.MatchPath](sets[i : i+1])
		if len(matchers) == 0 {
			return nil
		}
		paths = append(paths, *matchers[0]...)
	}
	return paths
}

var noHandler = caddyhttp.HandlerFunc(func(http.ResponseWriter, *http.Request) error { return nil })
