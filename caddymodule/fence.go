package caddymodule

import (
	"net/http"
	"slices"

	"github.com/caddyserver/caddy/v2"
	"github.com/caddyserver/caddy/v2/modules/caddyhttp"

	"github.com/gatehouse-auth/gatehouse/internal/base/messages"
)

// A fence stops a request that Caddy would route around a [Protect] although the
// application might read it as one that belongs there. One stands before a block that
// holds a protect, such as handle /admin/*. Another stands at the start of a route that
// takes requests away from one, such as handle /static/* beside handle { protect }.
type fence struct {
	// protected are the requests that should get to the protect.
	protected condition

	// route has Caddy's own matchers: those of the block, or of the route that takes
	// requests away if diverts is set.
	route   caddyhttp.MatcherSets
	diverts bool

	// also is the other fence of a block that has both. As a handler of its own it would
	// slow every request for that block.
	also *fence
}

func (f *fence) ServeHTTP(w http.ResponseWriter, r *http.Request, next caddyhttp.Handler) error {
	if f.stops(w, r) {
		return nil // An error route might serve the content.
	}
	return next.ServeHTTP(w, r)
}

// stops reports whether it has answered the request.
func (f *fence) stops(w http.ResponseWriter, r *http.Request) bool {
	// In a named route, a request may be for a site that is none of ours.
	entered, ok := entryOf(r)
	if !ok || !f.isAmbiguous(r, entered) && (f.also == nil || !f.also.isAmbiguous(r, entered)) {
		return false
	}
	messages.Error(w, r, messages.New("refusal.ambiguous"), http.StatusBadRequest)
	return true
}

func (f *fence) isAmbiguous(r *http.Request, entered *entry) bool {
	c := &f.protected
	if !c.widened && c.reads&readsOriginal == 0 && c.hasOneReading(r, entered) {
		return false
	}
	// After an error, Caddy sends the request to the error routes.
	if taken, err := f.route.AnyMatchWithError(r); taken != f.diverts || err != nil {
		return false
	}
	if f.diverts {
		// The route's handlers may use what its matchers captured, and not of another reading.
		defer f.route.AnyMatchWithError(r) //nolint:errcheck // It has just matched.
	}
	matches, err := c.matchers.AnyMatchWithError(r)
	if !matches && err == nil {
		matches, err = c.otherReadingMatches(r, entered, readingOf(r), nil)
	}
	if !matches && err == nil && c.reads&readsOriginal != 0 {
		matches, err = c.otherReadingMatches(r, entered, entered.sent(r), nil)
	}
	return matches || err != nil
}

// fencePlan holds the fences to put up. They go up after the walk, which needs the
// routes to stay where they are.
type fencePlan struct {
	before map[*caddyhttp.Subroute][]fencePost

	// within has, for each route that takes requests away, the conditions of the routes
	// that it takes them from.
	within map[*caddyhttp.Route]map[*caddyhttp.Route]bool
}

type fencePost struct{ before, guards *caddyhttp.Route }

func newFencePlan() fencePlan {
	return fencePlan{map[*caddyhttp.Subroute][]fencePost{}, map[*caddyhttp.Route]map[*caddyhttp.Route]bool{}}
}

// add plans a fence for each condition on the way to a protect. It stands in the
// same block as the condition, so as to see the same rewrites.
func (plan fencePlan) add(trail []position) {
	for i, p := range trail[1:] {
		block, ok := trail[i].handler.(*caddyhttp.Subroute)
		if !ok {
			continue
		}
		for _, earlier := range p.before {
			plan.addDiversion(earlier, p)
		}
		if len(p.route.MatcherSets) == 0 {
			continue
		}
		posts := []fencePost{{p.route, p.route}}
		if first := slices.IndexFunc(p.before, p.mayBeDivertedBy); first >= 0 {
			posts = append(posts, fencePost{p.before[first].route, p.route})
		}
		for _, post := range posts {
			if !slices.Contains(plan.before[block], post) {
				plan.before[block] = append(plan.before[block], post)
			}
		}
	}
}

func (p position) mayBeDivertedBy(earlier step) bool {
	return mayAnswer(earlier) || p.excludes(earlier) || earlier.route.Terminal
}

func (plan fencePlan) addDiversion(earlier step, p position) {
	if _, fixedText := earlier.handler.(*caddyhttp.StaticResponse); fixedText || !p.mayBeDivertedBy(earlier) {
		return
	}
	divert := func(route, from *caddyhttp.Route) {
		// A host that Caddy has matched is that host to everyone.
		if onlyHosts(route.MatcherSets) {
			return
		}
		if plan.within[route] == nil {
			plan.within[route] = map[*caddyhttp.Route]bool{}
		}
		plan.within[route][from] = true
	}
	if earlier.route != p.route {
		divert(earlier.route, p.route)
		if p.excludes(earlier) || earlier.route.Terminal || alwaysAnswers(earlier) {
			return
		}
	}
	// What this block does not answer goes on to the protect, perhaps rewritten.
	for _, trail := range trails(earlier.inner) {
		if last := trail[len(trail)-1]; mayAnswer(last.step) {
			divert(last.route, nil)
		}
	}
}

// build relies on a subroute compiling its routes anew for each request.
func (plan fencePlan) build(ctx caddy.Context) error {
	standing := map[*caddyhttp.Route][]caddyhttp.MiddlewareHandler{}
	own := map[*caddyhttp.Route]*fence{}
	for _, posts := range plan.before {
		for _, post := range posts {
			protected, err := newCondition(ctx, post.guards.MatcherSets, nil)
			if err != nil {
				return err
			} else if protected.reads == readsConnection {
				continue
			}
			f := &fence{protected: protected, route: post.guards.MatcherSets}
			if standing[post.before] = append(standing[post.before], f); post.before == post.guards {
				own[post.guards] = f
			}
		}
	}
	for route, from := range plan.within {
		f, err := diversionFence(ctx, route, from)
		switch {
		case f == nil:
		case own[route] != nil:
			own[route].also = f
		default:
			route.Handlers = append([]caddyhttp.MiddlewareHandler{f}, route.Handlers...)
			err = route.ProvisionHandlers(ctx, nil)
		}
		if err != nil {
			return err
		}
	}
	for block := range plan.before {
		var routes caddyhttp.RouteList
		for i := range block.Routes {
			if fences := (caddyhttp.Route{Handlers: standing[&block.Routes[i]]}); len(fences.Handlers) > 0 {
				if err := fences.ProvisionHandlers(ctx, nil); err != nil {
					return err
				}
				routes = append(routes, fences)
			}
			routes = append(routes, block.Routes[i])
		}
		block.Routes = routes
	}
	return nil
}

// diversionFence returns the fence for a route that takes requests away from others, or nil
// if it needs none. A nil route among the others stands for all requests.
func diversionFence(ctx caddy.Context, route *caddyhttp.Route, from map[*caddyhttp.Route]bool) (*fence, error) {
	outside := caddyhttp.MatcherSet{&caddyhttp.MatchNot{MatcherSets: route.MatcherSets}}
	leaves, err := newCondition(ctx, caddyhttp.MatcherSets{outside}, nil)
	if err != nil || leaves.reads == readsConnection {
		return nil, err
	}
	var sets caddyhttp.MatcherSets
	for other := range from {
		if other == nil || len(other.MatcherSets) == 0 {
			return &fence{protected: leaves, route: route.MatcherSets, diverts: true}, nil
		}
		for _, set := range other.MatcherSets {
			sets = append(sets, slices.Concat(outside, set))
		}
	}
	protected, err := newCondition(ctx, sets, nil)
	if err != nil {
		return nil, err
	}
	protected.widened = leaves.widened // the others matter only to a request that leaves this route
	return &fence{protected: protected, route: route.MatcherSets, diverts: true}, nil
}
