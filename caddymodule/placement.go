package caddymodule

import (
	"errors"
	"net/http"
	"slices"
	"strings"

	"github.com/caddyserver/caddy/v2"
	"github.com/caddyserver/caddy/v2/modules/caddyhttp"
	"github.com/caddyserver/caddy/v2/modules/caddyhttp/rewrite"
)

func init() { caddy.RegisterModule(new(placement)) }

const placementName = "gatehouse_placement"

// placement looks at a server once all its routes are provisioned. It tells each
// of our handlers where it stands, and refuses a [Protect] that requests would go
// around. It is a handler only so that Caddy will provision it.
type placement struct{}

func (*placement) CaddyModule() caddy.ModuleInfo {
	return caddy.ModuleInfo{ID: "http.handlers." + placementName, New: func() caddy.Module { return new(placement) }}
}

func (*placement) ServeHTTP(w http.ResponseWriter, r *http.Request, next caddyhttp.Handler) error {
	return next.ServeHTTP(w, r)
}

func (*placement) Provision(ctx caddy.Context) error {
	app, err := appOf(ctx)
	if err != nil {
		return err
	}
	server := ctx.Value(caddyhttp.ServerCtxKey).(*caddyhttp.Server)
	if err := walk(server.Routes, nil, place); err != nil {
		return err
	}
	return app.learnSites(ctx, server)
}

// A step is one handler under the conditions of its route.
type step struct {
	route   *caddyhttp.Route
	handler caddyhttp.MiddlewareHandler
}

// A position is a step among the others of its block.
type position struct {
	step
	before, after []step
}

func stepsOf(routes caddyhttp.RouteList) []step {
	var steps []step
	for i := range routes {
		for _, handler := range routes[i].Handlers {
			steps = append(steps, step{&routes[i], handler})
		}
	}
	return steps
}

// walk visits every handler, with its position in each block from the outermost
// to its own.
func walk(routes caddyhttp.RouteList, outer []position, visit func(trail []position) error) error {
	steps := stepsOf(routes)
	for i, s := range steps {
		trail := append(slices.Clip(outer), position{s, steps[:i], steps[i+1:]})
		err := visit(trail)
		if block, ok := s.handler.(*caddyhttp.Subroute); ok && err == nil {
			err = walk(block.Routes, trail, visit)
		}
		if err != nil {
			return err
		}
	}
	return nil
}

func place(trail []position) error {
	switch handler := trail[len(trail)-1].handler.(type) {
	case *Entrance:
		handler.last = !slices.ContainsFunc(withinSite(trail), func(p position) bool { return len(p.successors()) > 0 })
	case *Protect:
		handler.mount = mountOf(trail)
		addFence(trail)
		if err := checkOrder(withinSite(trail)); err != nil {
			return handler.located(err)
		}
	}
	return nil
}

// withinSite leaves out the other sites, which a terminal route never reaches.
func withinSite(trail []position) []position {
	for i, p := range slices.Backward(trail) {
		if p.route.Terminal {
			other := func(s step) bool { return s.route != p.route }
			p.before = slices.DeleteFunc(slices.Clone(p.before), other)
			p.after = slices.DeleteFunc(slices.Clone(p.after), other)
			return append([]position{p}, trail[i+1:]...)
		}
	}
	return trail
}

// excludes reports whether a request can take only one of two steps, as with
// two handle blocks.
func (s step) excludes(other step) bool {
	return s.route != other.route && s.route.Group != "" && s.route.Group == other.route.Group
}

func (p position) successors() []step { return slices.DeleteFunc(slices.Clone(p.after), p.excludes) }

// mountOf returns the prefix that the handle_path blocks on a trail strip.
func mountOf(trail []position) string {
	var mount string
	for _, p := range trail {
		block, ok := p.handler.(*caddyhttp.Subroute)
		if !ok || len(pathsOf(p.route)) == 0 {
			continue
		}
		if first := stepsOf(block.Routes)[0]; len(first.route.MatcherSets) == 0 {
			if strip, ok := first.handler.(*rewrite.Rewrite); ok {
				mount += strings.TrimSuffix(strip.StripPathPrefix, "/")
			}
		}
	}
	return mount
}

// addFence tells the site's entrance of the outermost path matcher on a trail.
// Those further in may see a stripped path, which the entrance cannot.
func addFence(trail []position) {
	entrance, _ := trail[0].route.Handlers[0].(*Entrance)
	for _, p := range trail {
		if paths := pathsOf(p.route); len(paths) > 0 && entrance != nil {
			entrance.fences = append(entrance.fences, caddyhttp.MatcherSet{&paths})
			return
		}
	}
}

// checkOrder refuses a protect that stands behind a handler which answers the
// requests meant for it. Caddy sorts handle before route, so that is easy to write.
func checkOrder(trail []position) error {
	own := len(trail) - 1
	guarded := own // the innermost block in which something follows for protect to guard
	for guarded >= 0 && !slices.ContainsFunc(trail[guarded].successors(), mayAnswer) {
		guarded--
	}
	for depth, p := range trail {
		// A protect that guards what follows its block is meant for all around it.
		meantForAll := guarded < 0 || depth >= guarded && depth < own
		for _, earlier := range p.before {
			if p.excludes(earlier) || !mayAnswer(earlier) {
				continue
			}
			covers, overlaps := compareConditions(earlier.route, p.route)
			if covers && alwaysAnswers(earlier) || overlaps && meantForAll {
				return errors.New("a handler that runs before this protect answers requests that it should guard " +
					"(handle blocks run before route blocks, and inside route the written order holds); " +
					"move protect to the site level, or to the top of the block that holds the application")
			}
		}
	}
	return nil
}
