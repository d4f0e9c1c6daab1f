package caddymodule

import (
	"context"
	"net/http"
	"net/url"
	"strings"

	"github.com/caddyserver/caddy/v2/modules/caddyhttp"

	"github.com/gatehouse-auth/gatehouse/internal/web/gate"
)

// maxTries bounds the readings of one request that matchers are tried on. A request
// that was built to have more counts as matching.
const maxTries = 256

// A condition is matchers that decide whether a request is protected. Caddy and the
// application may read a request differently, so they are tried on each reading.
// The zero value matches every request.
type condition struct {
	// matchers err towards protecting. If widened is not set, they say what Caddy's
	// own do of a request with a plain path.
	matchers caddyhttp.MatcherSets
	widened  bool

	reads aspects
	words vocabulary
}

// aspects are the parts of a request that matchers depend on.
type aspects uint8

const (
	readsHost aspects = 1 << iota
	readsPath
	readsMethod
	readsQuery
	readsHeader
	readsConnection
	readsEscapes  // the path as it was encoded
	readsOriginal // the orig_ placeholders

	readsAnything = readsHost | readsPath | readsMethod | readsQuery | readsHeader | readsEscapes
)

// A reading is what an application might take a request for.
type reading struct {
	method, host string
	url          url.URL
}

func readingOf(r *http.Request) reading { return reading{r.Method, r.Host, *r.URL} }

// show changes a request in place, so that placeholders see the reading too.
func (e *entry) show(r *http.Request, as reading) {
	r.Method, r.Host, *r.URL = as.method, as.host, as.url
	e.first.Method, e.first.Host = as.method, as.host
}

// sent returns the request before any rewrite.
func (e *entry) sent(r *http.Request) reading {
	return reading{e.request.Method, r.Host, *e.request.URL}
}

// anyReadingMatches reports whether a request matches as it is now, as it was sent, or
// as the application might read either. One of the mounts may have been stripped since.
func (c *condition) anyReadingMatches(r *http.Request, e *entry, mounts []string) (bool, error) {
	if matches, err := c.matchers.AnyMatchWithError(r); matches || err != nil {
		return matches, err
	}
	now, sent := readingOf(r), e.sent(r)
	if now != sent {
		if matches, err := c.otherReadingMatches(r, e, now, nil); matches || err != nil {
			return matches, err
		}
	}
	return c.otherReadingMatches(r, e, sent, mounts)
}

// hasOneReading is the quick test that nearly every request passes.
func (c *condition) hasOneReading(r *http.Request, e *entry) bool {
	if r.Host != e.request.Origin.Host() || r.URL.RawPath != "" || !gate.IsPlain(r.URL.Path) || c.words.respells(r.URL.Path) {
		return false
	}
	if c.reads&readsMethod != 0 {
		if methods, _ := gate.Methods(r.Method, r.Header, r.URL.RawQuery); len(methods) != 1 {
			return false
		}
	}
	return c.reads&readsQuery == 0 || len(gate.Queries(r.URL.RawQuery)) == 1
}

// otherReadingMatches tries each reading of a request but the one that it has now.
func (c *condition) otherReadingMatches(r *http.Request, e *entry, of reading, mounts []string) (bool, error) {
	now := readingOf(r)
	if of == now && len(mounts) == 0 && c.hasOneReading(r, e) {
		return false, nil
	}
	readings, ok := c.readings(of, r.Header, e.request.Origin.Host())
	if !ok {
		return true, nil
	}
	first := readingOf(e.first)
	defer func() {
		e.show(r, now)
		e.first.Method, e.first.Host = first.method, first.host
	}()
	var original *http.Request
	if c.reads&readsOriginal != 0 && of == e.sent(r) {
		original = new(e.first.Context().Value(caddyhttp.OriginalRequestCtxKey).(http.Request))
		defer e.setContext(e.first.Context())
	}
	for _, as := range readings {
		if original != nil {
			original.Method, original.URL, original.RequestURI = as.method, new(as.url), as.url.RequestURI()
			e.setContext(context.WithValue(e.first.Context(), caddyhttp.OriginalRequestCtxKey, *original))
		}
		for _, path := range withoutMounts(as.url.Path, mounts) {
			if as.url.Path = path; as == now && original == nil {
				continue
			}
			e.show(r, as)
			if matches, err := c.matchers.AnyMatchWithError(r); matches || err != nil {
				return matches, err
			}
		}
	}
	return false, nil
}

func (e *entry) setContext(ctx context.Context) { *e.first = *e.first.WithContext(ctx) }

// readings returns each combination of the ways to read a request's parts. It returns
// false if the request could lead anywhere.
func (c *condition) readings(of reading, header http.Header, usualHost string) ([]reading, bool) {
	all := []reading{of}
	vary := func(values []string, part func(*reading) *string) {
		for _, other := range all {
			for _, value := range values {
				if varied := other; *part(&varied) != value && len(all) <= maxTries {
					*part(&varied) = value
					all = append(all, varied)
				}
			}
		}
	}
	// To Caddy's matcher, "example.com." is another host than "example.com".
	vary([]string{usualHost}, func(as *reading) *string { return &as.host })
	if c.reads == readsHost {
		return all, true
	}
	paths, ok := gate.Paths(&of.url)
	if !ok {
		return nil, false
	}
	vary(c.words.withRespellings(paths), func(as *reading) *string { return &as.url.Path })
	if c.reads&readsEscapes != 0 {
		vary([]string{""}, func(as *reading) *string { return &as.url.RawPath })
	}
	if c.reads&readsQuery != 0 {
		vary(gate.Queries(of.url.RawQuery), func(as *reading) *string { return &as.url.RawQuery })
	}
	if c.reads&readsMethod != 0 {
		var methods []string
		methods, ok = gate.Methods(of.method, header, of.url.RawQuery)
		vary(methods, func(as *reading) *string { return &as.method })
	}
	return all, ok && len(all) <= maxTries
}

// withoutMounts returns a path, and what is left of it within each mount.
func withoutMounts(path string, mounts []string) []string {
	paths := []string{path}
	for _, mount := range mounts {
		// Caddy strips a prefix in any letter case.
		if n := len(mount); len(path) > n && strings.EqualFold(path[:n], mount) {
			paths = append(paths, path[n:])
		}
	}
	return paths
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
