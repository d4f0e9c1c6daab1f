package caddymodule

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

// A post is a [Protect] with the way to it.
type post struct {
	server  *caddyhttp.Server
	trail   []position
	protect *Protect
}

// rulesAt returns the rules that a plain page load of a target would meet. It
// follows no rewrite but handle_path's, so it serves to list applications and to
// explain a refusal, and never to let a request through.
func (a *App) rulesAt(target site.Target) []*gate.Rule {
	var rules []*gate.Rule
	for _, post := range a.posts {
		if server, known := a.servers[target.Origin]; known && server != post.server {
			continue
		}
		r, err := http.NewRequestWithContext(context.Background(), http.MethodGet, string(target.Origin)+target.URI, nil)
		if err == nil && post.isMetBy(caddyhttp.PrepareRequest(r, caddy.NewReplacer(), nil, post.server)) {
			rules = append(rules, &post.protect.rule)
		}
	}
	return rules
}

func (p post) isMetBy(r *http.Request) bool {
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
	return matches(p.protect.condition.matchers) && !p.protect.rule.IsPublic(r.URL.Path)
}

// rulesOn returns the rules that some request to an origin could meet. It goes by
// hosts alone, so it serves to offer choices, and never to let a request through.
func (a *App) rulesOn(origin site.Origin) []*gate.Rule {
	var rules []*gate.Rule
	for _, post := range a.posts {
		r, err := http.NewRequestWithContext(context.Background(), http.MethodGet, string(origin), nil)
		if server, known := a.servers[origin]; err != nil || known && server != post.server {
			continue
		}
		r = caddyhttp.PrepareRequest(r, caddy.NewReplacer(), nil, post.server)
		if post.isOnHostOf(r) {
			rules = append(rules, &post.protect.rule)
		}
	}
	return rules
}

// isOnHostOf reports whether some request to the same host could meet the protect.
func (p post) isOnHostOf(r *http.Request) bool {
	mayMatch := func(set caddyhttp.MatcherSet) bool {
		return !slices.ContainsFunc(set, func(matcher any) bool {
			host, ok := matcher.(*caddyhttp.MatchHost)
			return ok && !host.Match(r)
		})
	}
	otherHost := func(sets caddyhttp.MatcherSets) bool { return len(sets) > 0 && !slices.ContainsFunc(sets, mayMatch) }
	return !otherHost(p.protect.condition.matchers) && !slices.ContainsFunc(p.trail, func(here position) bool { return otherHost(here.route.MatcherSets) })
}
