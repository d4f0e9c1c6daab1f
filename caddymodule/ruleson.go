package caddymodule

import (
	"context"
	"net/http"
	"slices"

	"github.com/caddyserver/caddy/v2"
	"github.com/caddyserver/caddy/v2/modules/caddyhttp"

	"github.com/gatehouse-auth/gatehouse/internal/gate"
	"github.com/gatehouse-auth/gatehouse/internal/site"
)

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
		otherHost := func(sets caddyhttp.MatcherSets) bool {
			hosts := matchersOf[caddyhttp.MatchHost](sets)
			return len(hosts) > 0 && !slices.ContainsFunc(hosts, func(host *caddyhttp.MatchHost) bool { return host.Match(r) })
		}
		if !otherHost(post.protect.matchers) && !slices.ContainsFunc(post.trail, func(p position) bool { return otherHost(p.route.MatcherSets) }) {
			rules = append(rules, &post.protect.rule)
		}
	}
	return rules
}
