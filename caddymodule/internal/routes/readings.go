package routes

import (
	"context"
	"net/http"
	"net/url"
	"regexp"
	"slices"
	"strings"

	"github.com/caddyserver/caddy/v2/modules/caddyhttp"

	"github.com/gatehouse-auth/gatehouse/internal/core/site"
	"github.com/gatehouse-auth/gatehouse/internal/web/gate"
)

// maxTries bounds the readings of one request that matchers are tried on. A request
// that was built to have more counts as matching.
const maxTries = 256

// A condition is matchers that decide whether a request is protected. Caddy and the
// application may read a request differently, so they are tried on each reading.
// The zero value matches every request.
type condition struct {
	// matchers match more than Caddy's own where in doubt. If widened is not set, they give
	// the same result as Caddy's for a request with a plain path.
	matchers caddyhttp.MatcherSets
	widened  bool

	reads aspects
	words literalSet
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

// A reading is one way in which an application might understand a request.
type reading struct {
	method, host string
	url          url.URL
}

func readingOf(r *http.Request) reading { return reading{r.Method, r.Host, *r.URL} }

// setReading changes a request in place, so that placeholders see the reading too.
func (state *State) setReading(r *http.Request, as reading) {
	r.Method, r.Host, *r.URL = as.method, as.host, as.url
	state.first.Method, state.first.Host = as.method, as.host
}

// sent returns the request before any rewrite.
func (state *State) sent(r *http.Request) reading {
	return reading{state.Request.Method, r.Host, *state.Request.URL}
}

// anyReadingMatches reports whether a request matches as it is now, as it was sent, or
// as the application might read either. One of the mounts may have been stripped since.
func (c *condition) anyReadingMatches(r *http.Request, state *State, mounts []string) (bool, error) {
	if matches, err := c.matchers.AnyMatchWithError(r); matches || err != nil {
		return matches, err
	}
	now, sent := readingOf(r), state.sent(r)
	if now != sent {
		if matches, err := c.otherReadingMatches(r, state, now, nil); matches || err != nil {
			return matches, err
		}
	}
	return c.otherReadingMatches(r, state, sent, mounts)
}

// hasOneReading is the quick test that nearly every request passes.
func (c *condition) hasOneReading(r *http.Request, state *State) bool {
	if r.Host != state.Request.Origin.WithoutFinalDot().Host() || r.URL.RawPath != "" || !gate.IsPlain(r.URL.Path) || c.words.respells(r.URL.Path) {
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
func (c *condition) otherReadingMatches(r *http.Request, state *State, of reading, mounts []string) (bool, error) {
	now := readingOf(r)
	if of == now && len(mounts) == 0 && c.hasOneReading(r, state) {
		return false, nil
	}
	readings, ok := c.readings(of, r.Header, state.Request.Origin)
	if !ok {
		return true, nil
	}
	first := readingOf(state.first)
	defer func() {
		state.setReading(r, now)
		state.first.Method, state.first.Host = first.method, first.host
	}()
	var original *http.Request
	if c.reads&readsOriginal != 0 && of == state.sent(r) {
		original = new(state.first.Context().Value(caddyhttp.OriginalRequestCtxKey).(http.Request))
		defer state.setContext(state.first.Context())
	}
	for _, as := range readings {
		if original != nil {
			original.Method, original.URL, original.RequestURI = as.method, new(as.url), as.url.RequestURI()
			state.setContext(context.WithValue(state.first.Context(), caddyhttp.OriginalRequestCtxKey, *original))
		}
		for _, path := range withoutMounts(as.url.Path, mounts) {
			as.url.Path = path
			if as == now && original == nil {
				continue
			}
			state.setReading(r, as)
			if matches, err := c.matchers.AnyMatchWithError(r); matches || err != nil {
				return matches, err
			}
		}
	}
	return false, nil
}

func (state *State) setContext(ctx context.Context) { *state.first = *state.first.WithContext(ctx) }

// readings returns each combination of the ways to read a request's parts. It returns
// false if they cannot be listed, as for a path with dot segments.
func (c *condition) readings(of reading, header http.Header, origin site.Origin) ([]reading, bool) {
	all := []reading{of}
	vary := func(values []string, part func(*reading) *string) {
		for _, other := range all {
			for _, value := range values {
				varied := other
				if *part(&varied) != value && len(all) <= maxTries {
					*part(&varied) = value
					all = append(all, varied)
				}
			}
		}
	}
	// To Caddy's matcher, "example.com." is another host than "example.com".
	vary([]string{origin.Host(), origin.WithoutFinalDot().Host()}, func(as *reading) *string { return &as.host })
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

// A literalSet holds the strings that a CEL expression compares a request with. The
// comparison minds letter case and an application may not, so for the literal "/Admin" a
// request for /ADMIN is also tried as /Admin. Lower-casing the path would miss that.
type literalSet []literal

type literal struct {
	text, lower string
	anyCase     *regexp.Regexp
}

var (
	stringLiterals = regexp.MustCompile(`"(?:[^"\\]|\\.)*"|'(?:[^'\\]|\\.)*'`)
	pathPieces     = regexp.MustCompile(`[\pL\pN/._-]*\pL\pL[\pL\pN/._-]*`)
	methodNames    = regexp.MustCompile(`^(GET|HEAD|POST|PUT|PATCH|DELETE|OPTIONS)$`)
)

func (v *literalSet) learn(texts ...string) {
	for _, text := range texts {
		for _, piece := range pathPieces.FindAllString(text, -1) {
			if !methodNames.MatchString(piece) {
				*v = append(*v, literal{piece, strings.ToLower(piece), regexp.MustCompile("(?i)" + regexp.QuoteMeta(piece))})
			}
		}
	}
}

// respells reports whether an ASCII path holds a word in another letter case.
func (v literalSet) respells(path string) bool {
	if len(v) == 0 {
		return false
	}
	lower := strings.ToLower(path)
	return slices.ContainsFunc(v, func(w literal) bool { return strings.Count(lower, w.lower) != strings.Count(path, w.text) })
}

// withRespellings stops once there are more paths than will be tried.
func (v literalSet) withRespellings(paths []string) []string {
	for i := 0; i < len(paths) && len(paths) <= maxTries; i++ {
		for _, w := range v {
			if other := w.anyCase.ReplaceAllLiteralString(paths[i], w.text); !slices.Contains(paths, other) {
				paths = append(paths, other)
			}
		}
	}
	return paths
}
