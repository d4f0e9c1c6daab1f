package caddymodule

import (
	"net/http"
	"net/url"
	"slices"
	"strings"

	"github.com/caddyserver/caddy/v2/modules/caddyhttp"

	"github.com/gatehouse-auth/gatehouse/internal/gate"
)

// anyReadingMatches reports whether matchers match a request as it is now, as it
// was sent, or as the application might read either.
func anyReadingMatches(matchers caddyhttp.MatcherSets, r *http.Request, original *url.URL) (bool, error) {
	if matches, err := matchers.AnyMatchWithError(r); matches || err != nil {
		return matches, err
	}
	// The URL is changed in place, so that placeholders in matchers see it too.
	current := *r.URL
	defer func() { *r.URL = current }()
	for _, u := range [...]url.URL{current, *original} {
		readings, ok := gate.Readings(u.Path)
		if !ok {
			return true, nil
		}
		for _, reading := range readings {
			if reading == current.Path && u.RawQuery == current.RawQuery {
				continue
			}
			*r.URL = u
			r.URL.Path = reading
			if matches, err := matchers.AnyMatchWithError(r); matches || err != nil {
				return matches, err
			}
		}
	}
	return false, nil
}

// withSlashTwins makes /admin/* cover /admin, and /admin cover /admin/, since
// most applications serve the same page at both.
func withSlashTwins(patterns caddyhttp.MatchPath) caddyhttp.MatchPath {
	all := slices.Clone(patterns)
	for _, pattern := range patterns {
		bare, hadSlash := strings.CutSuffix(strings.TrimSuffix(pattern, "*"), "/")
		switch {
		case hadSlash && bare != "":
			all = append(all, bare)
		case !hadSlash && !strings.HasSuffix(pattern, "*"):
			all = append(all, pattern+"/")
		}
	}
	return all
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
