package routes

import (
	"context"
	"net/http"
	"slices"
	"strings"

	"github.com/caddyserver/caddy/v2"
	"github.com/caddyserver/caddy/v2/modules/caddyhttp"

	"github.com/gatehouse-auth/gatehouse/internal/core/site"
	"github.com/gatehouse-auth/gatehouse/internal/web/gate"
)

// A placedRule is a [Rule] with its server and its trail.
type placedRule struct {
	server *caddyhttp.Server
	trail  []position
	rule   *Rule
}

// RulesAt returns the rules that a plain page load of a target would meet. It
// follows no rewrite but handle_path's, so it serves to list applications and to
// explain a refusal, and never to let a request through.
func (s *Servers) RulesAt(target site.Target) []*gate.Rule {
	var rules []*gate.Rule
	for _, placed := range s.rules {
		if server, known := s.byOrigin[target.Origin]; known && server != placed.server {
			continue
		}
		r, err := http.NewRequestWithContext(context.Background(), http.MethodGet, string(s.Sites.Served(target.Origin))+target.URI, nil)
		if err == nil && placed.isMetBy(caddyhttp.PrepareRequest(r, caddy.NewReplacer(), nil, placed.server)) {
			rules = append(rules, &placed.rule.Rule)
		}
	}
	return rules
}

func (p placedRule) isMetBy(r *http.Request) bool {
	matches := func(matchers caddyhttp.MatcherSets) bool {
		matched, err := matchers.AnyMatchWithError(r)
		return matched && err == nil
	}
	for i, here := range p.trail {
		diverts := func(earlier step) bool {
			return (here.excludes(earlier) || earlier.route != here.route && earlier.route.Terminal) && matches(earlier.route.MatcherSets)
		}
		if !matches(here.route.MatcherSets) || slices.ContainsFunc(here.before, diverts) {
			return false
		}
		r.URL.Path = strings.TrimPrefix(r.URL.Path, mountOf(p.trail[i:i+1]))
	}
	return matches(p.rule.condition.matchers) && !p.rule.IsPublic(r.URL.Path)
}

// RulesOn returns the rules that some request to an origin could meet. It goes by
// hosts alone, so it serves to offer choices, and never to let a request through.
func (s *Servers) RulesOn(origin site.Origin) []*gate.Rule {
	var rules []*gate.Rule
	for _, placed := range s.rules {
		r, err := http.NewRequestWithContext(context.Background(), http.MethodGet, string(s.Sites.Served(origin)), nil)
		if server, known := s.byOrigin[origin]; err != nil || known && server != placed.server {
			continue
		}
		r = caddyhttp.PrepareRequest(r, caddy.NewReplacer(), nil, placed.server)
		if placed.isOnHostOf(r) {
			rules = append(rules, &placed.rule.Rule)
		}
	}
	return rules
}

// isOnHostOf reports whether some request to the same host could meet the protect.
func (p placedRule) isOnHostOf(r *http.Request) bool {
	mayMatch := func(set caddyhttp.MatcherSet) bool {
		return !slices.ContainsFunc(set, func(matcher any) bool {
			host, ok := matcher.(*caddyhttp.MatchHost)
			return ok && !host.Match(r)
		})
	}
	otherHost := func(sets caddyhttp.MatcherSets) bool { return len(sets) > 0 && !slices.ContainsFunc(sets, mayMatch) }
	return !otherHost(p.rule.condition.matchers) && !slices.ContainsFunc(p.trail, func(here position) bool { return otherHost(here.route.MatcherSets) })
}

// RuleHandlers returns the handler of each rule in the sites' ordinary routes.
func (s *Servers) RuleHandlers() []caddyhttp.MiddlewareHandler {
	handlers := make([]caddyhttp.MiddlewareHandler, len(s.rules))
	for i, placed := range s.rules {
		handlers[i] = placed.trail[len(placed.trail)-1].handler
	}
	return handlers
}

// ByOrigin returns the server of each origin that the sites spell out. The caller must not
// change the map.
func (s *Servers) ByOrigin() map[site.Origin]*caddyhttp.Server { return s.byOrigin }
