package routes

import (
	"net/http"
	"slices"

	"github.com/caddyserver/caddy/v2"
	"github.com/caddyserver/caddy/v2/modules/caddyhttp"

	"github.com/gatehouse-auth/gatehouse/internal/base/messages"
)

// A fence is a handler that refuses an ambiguous request: one that Caddy would route
// around a [Rule], although the application might read it as one that the rule is for. One
// kind of fence goes before a block that holds a rule, such as handle /admin/*. The other
// goes at the start of a route that diverts requests from a rule, such as handle /static/*
// beside handle { protect }.
type fence struct {
	// protected are the requests that should get to the protect.
	protected condition

	// route has Caddy's own matchers: those of the block, or of the route that takes
	// requests away if diverts is set.
	route   caddyhttp.MatcherSets
	diverts bool

	// also is the second fence of a block that needs both kinds. As a separate handler it
	// would slow every request for that block.
	also *fence
}

func (f *fence) ServeHTTP(w http.ResponseWriter, r *http.Request, next caddyhttp.Handler) error {
	answered := f.stops(w, r)
	if answered {
		return nil // An error route might serve the content.
	}
	return next.ServeHTTP(w, r)
}

// stops reports whether it has answered the request.
func (f *fence) stops(w http.ResponseWriter, r *http.Request) bool {
	// In a named route, a request may be for a site that is none of ours.
	state, ok := StateOf(r)
	if !ok || !f.isAmbiguous(r, state) && (f.also == nil || !f.also.isAmbiguous(r, state)) {
		return false
	}
	messages.Error(w, r, messages.New("refusal.ambiguous"), http.StatusBadRequest)
	return true
}

func (f *fence) isAmbiguous(r *http.Request, state *State) bool {
	c := &f.protected
	if !c.widened && c.reads&readsOriginal == 0 && c.hasOneReading(r, state) {
		return false
	}
	// After an error, Caddy sends the request to the error routes.
	if taken, err := f.route.AnyMatchWithError(r); taken != f.diverts || err != nil {
		return false
	}
	if f.diverts {
		// Match the real request again afterwards, since the route's handlers may use what
		// the matchers captured.
		defer f.route.AnyMatchWithError(r) //nolint:errcheck // It has just matched.
	}
	matches, err := c.matchers.AnyMatchWithError(r)
	if !matches && err == nil {
		matches, err = c.otherReadingMatches(r, state, readingOf(r), nil)
	}
	if !matches && err == nil && c.reads&readsOriginal != 0 {
		matches, err = c.otherReadingMatches(r, state, state.sent(r), nil)
	}
	return matches || err != nil
}

// fencePlan collects the fences that are needed. They are added only after all trails have
// been walked, because adding one moves the routes.
type fencePlan struct {
	before map[*caddyhttp.Subroute][]plannedFence

	// within has, for each route that takes requests away, the conditions of the routes
	// that it takes them from.
	within map[*caddyhttp.Route]map[*caddyhttp.Route]bool
}

type plannedFence struct{ before, protects *caddyhttp.Route }

func newFencePlan() fencePlan {
	return fencePlan{map[*caddyhttp.Subroute][]plannedFence{}, map[*caddyhttp.Route]map[*caddyhttp.Route]bool{}}
}

// add plans a fence for each route with matchers on the way to a rule. The fence goes in
// the same block as that route, so that it sees the same rewrites.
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
		fences := []plannedFence{{p.route, p.route}}
		if first := slices.IndexFunc(p.before, p.mayBeDivertedBy); first >= 0 {
			fences = append(fences, plannedFence{p.before[first].route, p.route})
		}
		for _, planned := range fences {
			if !slices.Contains(plan.before[block], planned) {
				plan.before[block] = append(plan.before[block], planned)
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
		// A host matcher is not ambiguous: the application sees the host that Caddy matched.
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

// build adds the fences. It relies on a subroute compiling its routes for each request,
// which [CheckCaddy] tests.
func (plan fencePlan) build(ctx caddy.Context) error {
	standing := map[*caddyhttp.Route][]caddyhttp.MiddlewareHandler{}
	own := map[*caddyhttp.Route]*fence{}
	for _, fences := range plan.before {
		for _, planned := range fences {
			protected, err := newCondition(ctx, planned.protects.MatcherSets, nil)
			if err != nil {
				return err
			} else if protected.reads == readsConnection {
				continue
			}
			f := &fence{protected: protected, route: planned.protects.MatcherSets}
			standing[planned.before] = append(standing[planned.before], f)
			if planned.before == planned.protects {
				own[planned.protects] = f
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

// diversionFence returns the fence for a route that takes requests away from the routes in
// from, or nil if it needs none. A nil key in from is a route that matches every request.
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
