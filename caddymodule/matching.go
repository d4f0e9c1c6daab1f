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
// was sent, or as the application might read either. The mount is the prefix that
// has been stripped since.
func anyReadingMatches(matchers caddyhttp.MatcherSets, r *http.Request, mount string, original *url.URL) (bool, error) {
	if matches, err := matchers.AnyMatchWithError(r); matches || err != nil {
		return matches, err
	}
	if matches, err := otherReadingMatches(matchers, r, "", *r.URL); matches || err != nil {
		return matches, err
	}
	return otherReadingMatches(matchers, r, mount, *original)
}

// otherReadingMatches tries matchers that do not match a request as it is on each
// reading of a URL, with and without the mount.
func otherReadingMatches(matchers caddyhttp.MatcherSets, r *http.Request, mount string, u url.URL) (bool, error) {
	// The request is changed in place, so that placeholders in matchers see it too.
	current, host := *r.URL, r.Host
	defer func() { *r.URL, r.Host = current, host }()
	r.Host = withoutFinalDot(host)
	if onlyHosts(matchers) {
		return matchers.AnyMatchWithError(r)
	}
	readings, ok := gate.Readings(u.Path)
	if !ok {
		return true, nil
	}
	for _, reading := range readings {
		// Caddy strips a prefix in any letter case.
		if n := len(mount); n > 0 && len(reading) > n && strings.EqualFold(reading[:n], mount) {
			readings = append(readings, reading[n:])
		}
	}
	for _, reading := range readings {
		if reading == current.Path && u.RawQuery == current.RawQuery && r.Host == host {
			continue
		}
		*r.URL = u
		r.URL.Path = reading
		if matches, err := matchers.AnyMatchWithError(r); matches || err != nil {
			return matches, err
		}
	}
	return false, nil
}

// withoutFinalDot returns a Host header as most applications read it. To Caddy's
// matcher, "example.com." is another host than "example.com".
func withoutFinalDot(host string) string {
	return strings.TrimSuffix(strings.Replace(host, ".:", ":", 1), ".")
}

func onlyHosts(sets caddyhttp.MatcherSets) bool {
	for _, set := range sets {
		for _, matcher := range set {
			if _, ok := matcher.(*caddyhttp.MatchHost); !ok {
				return false
			}
		}
	}
	return true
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
