package caddymodule

import (
	"slices"
	"strings"

	"github.com/caddyserver/caddy/v2/modules/caddyhttp"
	"github.com/caddyserver/caddy/v2/modules/caddyhttp/fileserver"
	"github.com/caddyserver/caddy/v2/modules/caddyhttp/reverseproxy"
)

// mayAnswer reports whether a step can end a request with content. Redirects and
// aborts have none to give away, and what other plug-ins do is not known.
func mayAnswer(s step) bool {
	switch handler := s.handler.(type) {
	case *caddyhttp.Subroute:
		return slices.ContainsFunc(stepsOf(handler.Routes), mayAnswer)
	case *caddyhttp.StaticResponse:
		return !handler.Abort && handler.Headers.Get("Location") == ""
	case *fileserver.FileServer, *reverseproxy.Handler:
		return true
	}
	return false
}

// alwaysAnswers reports whether a step ends every request that reaches it.
func alwaysAnswers(s step) bool {
	switch handler := s.handler.(type) {
	case *caddyhttp.Subroute:
		return slices.ContainsFunc(stepsOf(handler.Routes), func(inner step) bool {
			return len(inner.route.MatcherSets) == 0 && alwaysAnswers(inner)
		})
	case *fileserver.FileServer:
		return !handler.PassThru
	case *reverseproxy.Handler:
		return len(handler.HandleResponse) == 0 // forward_auth passes requests on
	}
	return mayAnswer(s)
}

func pathsOf(route *caddyhttp.Route) caddyhttp.MatchPath {
	var paths caddyhttp.MatchPath
	for _, matcher := range matchersOf[caddyhttp.MatchPath](route.MatcherSets) {
		paths = append(paths, *matcher...)
	}
	return paths
}

// compareConditions reports whether the first route surely takes every request
// of the second, and whether it may take some. It reasons about paths only.
func compareConditions(first, second *caddyhttp.Route) (covers, overlaps bool) {
	if first == second || len(first.MatcherSets) == 0 {
		return true, true
	}
	firstPaths, secondPaths := pathsOf(first), pathsOf(second)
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
