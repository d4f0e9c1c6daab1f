package routes

import (
	"maps"
	"net/http"
	"slices"

	"github.com/caddyserver/caddy/v2/modules/caddyhttp"
	"github.com/caddyserver/caddy/v2/modules/caddyhttp/rewrite"
)

// A replay takes a request through a server's routes as if no handler had failed. It
// runs our own handlers, and of the others only those that steer a request.
type replay struct {
	w     http.ResponseWriter
	r     *http.Request
	state *State

	// refuses is set if a request that meets a rule is answered with its error, and is not
	// asked to log in.
	refuses bool

	groups   map[string]bool
	rewrites bool // whether to follow those that do more than strip a prefix
	rewrote  bool
	answered bool

	// stops end the watches of the rules that admitted the caller.
	stops []func()
}

// run reports whether the request may go on. If not, it has been answered.
func (p *replay) run(sites []step) bool {
	now, uri := readingOf(p.r), p.r.RequestURI
	vars := p.r.Context().Value(caddyhttp.VarsCtxKey).(map[string]any)
	before := maps.Clone(vars)
	defer func() {
		p.state.setReading(p.r, now)
		p.r.RequestURI = uri
		clear(vars)
		maps.Copy(vars, before)
	}()
	// Caddy undoes rewrites before an error route, which may or may not repeat them. So the
	// request is tried both with and without them.
	for _, rewrites := range []bool{true, false} {
		p.rewrites, p.groups = rewrites, map[string]bool{}
		p.state.setReading(p.r, p.state.sent(p.r))
		p.walk(sites)
		if p.answered || !p.rewrote {
			break
		}
	}
	return !p.answered
}

func (p *replay) stopWatching() {
	for _, stop := range p.stops {
		stop()
	}
}

// walk reports whether the request ends among some steps.
func (p *replay) walk(steps []step) (ends bool) {
	for len(steps) > 0 {
		route := steps[0].route
		n := slices.IndexFunc(steps, func(s step) bool { return s.route != route })
		if n < 0 {
			n = len(steps)
		}
		taken := p.takes(route, steps[:n])
		if taken {
			ended := p.follow(steps[:n])
			if ended || route.Terminal {
				return true
			}
		}
		steps = steps[n:]
	}
	return false
}

func (p *replay) takes(route *caddyhttp.Route, steps []step) bool {
	if p.groups[route.Group] {
		return false
	}
	matches, err := route.MatcherSets.AnyMatchWithError(p.r)
	if err != nil {
		// It is unknown whether the request would have taken this route, so it must meet the
		// rules both inside it and after it.
		if slices.ContainsFunc(steps, holdsRule) {
			return p.detour(p.follow, steps)
		}
		return false
	}
	if matches && route.Group != "" {
		p.groups[route.Group] = true
	}
	return matches
}

// detour applies the rules among some steps, and then undoes their rewrites.
func (p *replay) detour(take func([]step) bool, steps []step) (answered bool) {
	defer p.state.setReading(p.r, readingOf(p.r))
	take(steps)
	return p.answered
}

// follow takes steps in turn, and reports whether the request ends at one of them.
func (p *replay) follow(steps []step) (ends bool) {
	for i := 0; i < len(steps) && !ends; i++ {
		ends = p.endsAt(steps[i])
	}
	return ends
}

func holdsRule(s step) bool {
	return markerOf(s.handler).rule != nil || slices.ContainsFunc(s.inner, holdsRule) || slices.ContainsFunc(slices.Concat(s.responses...), holdsRule)
}

func (p *replay) endsAt(s step) bool {
	if p.answered {
		return true
	}
	switch handler := s.handler.(type) {
	case *caddyhttp.Subroute, *caddyhttp.Invoke:
		return p.walk(s.inner)
	case *rewrite.Rewrite:
		if stripsPrefix := handler.StripPathPrefix != ""; stripsPrefix || p.rewrites {
			changed := handler.Rewrite(p.r, replacerOf(p.r))
			p.rewrote = p.rewrote || changed && !stripsPrefix
			p.state.setReading(p.r, readingOf(p.r))
		}
	case *caddyhttp.VarsMiddleware:
		_ = handler.ServeHTTP(p.w, p.r, noHandler) // only the next handler could fail
	case *fence:
		p.answered = handler.stops(p.w, p.r)
	default:
		rule := markerOf(handler).rule
		if rule == nil {
			// It is unknown which response would have come, so the rules for each apply.
			for _, block := range s.responses {
				p.detour(p.walk, block)
			}
			return p.answered || alwaysAnswers(s)
		}
		p.meet(rule)
	}
	return p.answered
}

func (p *replay) meet(rule *Rule) {
	if p.refuses {
		answerWithError(p.w, p.r)
		p.answered = true
		return
	}
	goesOn, identified := rule.check(p.w, p.r, p.state)
	p.answered = !goesOn
	if goesOn && identified {
		p.stops = append(p.stops, rule.watch(p.r, p.state))
	}
}
