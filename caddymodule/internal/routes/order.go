package routes

import (
	"errors"
	"net/http"
	"slices"
	"strings"

	"github.com/caddyserver/caddy/v2/modules/caddyhttp"
	"github.com/caddyserver/caddy/v2/modules/caddyhttp/fileserver"
	"github.com/caddyserver/caddy/v2/modules/caddyhttp/reverseproxy"
	"github.com/caddyserver/caddy/v2/modules/metrics"
)

// mayAnswer reports whether a step can end a request with content. Redirects and
// aborts have none to give away, and what other plug-ins do is not known.
func mayAnswer(s step) bool {
	switch handler := s.handler.(type) {
	case *caddyhttp.StaticResponse:
		return !handler.Abort && handler.Headers.Get("Location") == ""
	case *reverseproxy.Handler:
		return !isForwardAuth(handler)
	case *fileserver.FileServer, *metrics.Metrics:
		return true
	}
	return markerOf(s.handler).forwardAuth || slices.ContainsFunc(s.inner, mayAnswer)
}

// isForwardAuth recognises what the forward_auth directive expands to: a proxy
// that only asks another server, and then passes the request on.
func isForwardAuth(proxy *reverseproxy.Handler) bool {
	return proxy.Rewrite != nil && proxy.Rewrite.Method == http.MethodGet && len(proxy.HandleResponse) > 0 &&
		proxy.Headers != nil && proxy.Headers.Request != nil && proxy.Headers.Request.Set["X-Forwarded-Method"] != nil
}

// alwaysAnswers reports whether a step ends every request that reaches it.
func alwaysAnswers(s step) bool {
	if files, ok := s.handler.(*fileserver.FileServer); ok {
		return !files.PassThru
	}
	if len(s.inner) == 0 {
		return mayAnswer(s)
	}
	return slices.ContainsFunc(s.inner, func(inner step) bool { return len(inner.route.MatcherSets) == 0 && alwaysAnswers(inner) })
}

// compareConditions reports whether the first route surely takes every request
// for some paths of the second, and whether it may take some. It reasons about
// paths only.
func compareConditions(first, second *caddyhttp.Route, secondPaths caddyhttp.MatchPath) (covers, overlaps bool) {
	if first == second || len(first.MatcherSets) == 0 {
		return true, true
	}
	firstPaths := pathsOf(first.MatcherSets)
	if len(firstPaths) == 0 || len(secondPaths) == 0 {
		return false, true
	}
	covers = len(slices.Concat(first.MatcherSets...)) == 1
	for _, b := range secondPaths {
		covered := false
		for _, a := range firstPaths {
			stemA, restA, wildA := strings.Cut(a, "*")
			stemB, _, wildB := strings.Cut(b, "*")
			covered = covered || a == b || wildA && restA == "" && strings.HasPrefix(b, stemA)
			overlaps = overlaps || a == b || wildA && strings.HasPrefix(stemB, stemA) || wildB && strings.HasPrefix(stemA, stemB)
		}
		covers = covers && covered
	}
	return covers, overlaps
}

// checkOrder refuses a protect that stands behind a handler which answers the
// requests meant for it. Caddy sorts handle before route, so that is easy to write.
func checkOrder(trail []position, rule *Rule) error {
	own := len(trail) - 1
	innermost := own // the innermost block in which a handler that answers follows the rule
	for innermost >= 0 && !slices.ContainsFunc(trail[innermost].successors(), mayAnswer) {
		innermost--
	}
	for depth, p := range trail {
		// A rule that is last in its block protects what follows that block, so it is meant
		// for every request in the enclosing blocks.
		meantForAll := innermost < 0 || depth >= innermost && depth < own
		for _, earlier := range p.before {
			if p.excludes(earlier) || !mayAnswer(earlier) {
				continue
			}
			covers, overlaps := compareConditions(earlier.route, p.route, pathsMeant(trail[depth:], rule))
			if covers && alwaysAnswers(earlier) || overlaps && meantForAll {
				return errors.New("a handler that runs before this protect answers requests that it should guard " +
					"(handle blocks run before route blocks, and inside route the written order holds); " +
					"move protect to the site level, or to the top of the block that holds the application")
			}
		}
	}
	return nil
}

// pathsMeant returns the paths of the first path matcher on the way to the rule at the end
// of a trail, or the rule's own. It returns nil if any path may get there.
func pathsMeant(trail []position, rule *Rule) caddyhttp.MatchPath {
	for _, p := range trail {
		if paths := pathsOf(p.route.MatcherSets); len(paths) > 0 {
			return paths
		}
	}
	return rule.paths
}
