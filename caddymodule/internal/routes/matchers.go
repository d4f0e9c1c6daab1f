package routes

import (
	"net/http"
	"reflect"
	"regexp"
	"slices"
	"strings"
	"unicode"

	"github.com/caddyserver/caddy/v2/modules/caddyhttp"
	"golang.org/x/text/unicode/norm"
)

// These wrap Caddy's matchers for [newCondition].

type matcherFunc func(*http.Request) (bool, error)

func (f matcherFunc) MatchWithError(r *http.Request) (bool, error) { return f(r) }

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

// inAnySpelling also tries a path as macOS and Java compare names, to which ſ is s and
// an accent is the same in one code point or two. Given the matcher's pattern, it tries
// the path without its final slash too, or with one if the pattern names that folder.
func inAnySpelling(m caddyhttp.RequestMatcherWithError, pattern string) matcherFunc {
	pattern = strings.ToLower(pattern)
	return func(r *http.Request) (bool, error) {
		if matches, err := m.MatchWithError(r); matches || err != nil {
			return matches, err
		}
		path := r.URL.Path
		defer func() { r.URL.Path = path }()
		if strings.ContainsFunc(path, func(c rune) bool { return c > unicode.MaxASCII }) {
			r.URL.Path = strings.ToLower(strings.ToUpper(norm.NFC.String(path)))
			if matches, err := m.MatchWithError(r); matches || err != nil {
				return matches, err
			}
		}
		if pattern == "" || len(path) < 2 {
			return false, nil
		}
		if bare, hadSlash := strings.CutSuffix(r.URL.Path, "/"); hadSlash {
			r.URL.Path = bare
		} else if namesFolder(pattern, strings.ToLower(bare[strings.LastIndexByte(bare, '/')+1:])) {
			r.URL.Path += "/"
		} else {
			return false, nil
		}
		return m.MatchWithError(r)
	}
}

// namesFolder reports whether a name stands in a pattern as a word, escaped or not.
func namesFolder(pattern, name string) bool {
	for piece := range strings.FieldsFuncSeq(strings.ReplaceAll(pattern, `\`, ""), func(c rune) bool { return strings.ContainsRune("/|(){}^$?:*", c) }) {
		if piece == name {
			return true
		}
	}
	return false
}

// orUnreadable also takes a request that not even a pattern for every URL matches. To
// url_pattern a host such as wiki.1 is malformed, and then no path matches.
func orUnreadable(m matcherFunc, every *caddyhttp.MatchURLPattern) matcherFunc {
	return func(r *http.Request) (bool, error) {
		if matches, err := m(r); matches || err != nil || !doubtfulHost.MatchString(r.Host) {
			return matches, err
		}
		readable, err := every.MatchWithError(r)
		return !readable, err
	}
}

// doubtfulHost finds a last label that begins as a number does, or any in Punycode.
var doubtfulHost = regexp.MustCompile(`(?i)(^|\.)\d[^.]*\.*(:\d*)?$|xn--`)

func queryInAnyCase(m caddyhttp.MatchQuery) matcherFunc {
	lower := caddyhttp.MatchQuery{}
	for name, values := range m {
		lower[lowerPattern(name)] = mapTexts(values, lowerPattern)
	}
	wasLower := reflect.DeepEqual(m, lower)
	return func(r *http.Request) (bool, error) {
		query, folded := r.URL.RawQuery, strings.ToLower(r.URL.RawQuery)
		if matches, err := m.MatchWithError(r); matches || err != nil || wasLower && folded == query {
			return matches, err
		}
		defer func() { r.URL.RawQuery = query }()
		r.URL.RawQuery = folded
		return lower.MatchWithError(r)
	}
}

// headerInAnyCase is for values such as Upgrade: WebSocket.
func headerInAnyCase(m caddyhttp.MatchHeader) matcherFunc {
	lower := caddyhttp.MatchHeader{}
	for name, values := range m {
		lower[http.CanonicalHeaderKey(name)] = mapTexts(values, lowerPattern)
	}
	return func(r *http.Request) (bool, error) {
		if matches, err := m.MatchWithError(r); matches || err != nil {
			return matches, err
		}
		var header http.Header
		for name := range lower {
			if values := r.Header[name]; values != nil {
				if header == nil {
					header = http.Header{}
				}
				header[name] = mapTexts(values, strings.ToLower)
			}
		}
		if header == nil {
			return false, nil
		}
		folded := *r
		folded.Header = header
		return lower.MatchWithError(&folded)
	}
}

// lowerPattern leaves the names of placeholders as they are.
func lowerPattern(pattern string) string {
	if strings.Contains(pattern, "{") {
		return pattern
	}
	return strings.ToLower(pattern)
}

// mapTexts keeps nil apart from empty, as the header matcher does.
func mapTexts(texts []string, change func(string) string) []string {
	texts = slices.Clone(texts)
	for i, text := range texts {
		texts[i] = change(text)
	}
	return texts
}

// wildcards are the parts of a path matcher's pattern that do not stand for themselves.
var wildcards = regexp.MustCompile(`\{[^}]*\}|\[[^\]]*\]|%[0-9a-fA-F]{2}|%\*|\\.|[*?]`)

// literalPaths matches as Caddy's path matcher does, if the path also holds the text of
// the pattern as it stands.
func literalPaths(patterns []string, anyCase bool) matcherFunc {
	var all caddyhttp.MatchPath
	var literals []*regexp.Regexp
	for _, pattern := range patterns {
		source := "(?s)^" + strings.Join(mapTexts(wildcards.Split(pattern, -1), regexp.QuoteMeta), ".*") + "$"
		if anyCase {
			source = "(?i)" + source
		}
		literal, lower := regexp.MustCompile(source), lowerPattern(pattern)
		all, literals = append(all, lower), append(literals, literal)
		// This is for the reading in which an encoded slash is text, and not a separator.
		if strings.Contains(lower, "%2f") {
			all, literals = append(all, strings.ReplaceAll(lower, "%2f", "%252f")), append(literals, literal)
		}
	}
	return func(r *http.Request) (bool, error) {
		if matches, err := all.MatchWithError(r); !matches || err != nil {
			return false, err
		}
		for i, literal := range literals {
			if literal.MatchString(r.URL.Path) && (len(all) == 1 || all[i:i+1].Match(r)) {
				return true, nil
			}
		}
		return false, nil
	}
}

// unmerged matches a path with doubled slashes only if it also would with something
// between them. Caddy merges them first, unless the pattern holds some.
func unmerged(m caddyhttp.RequestMatcherWithError, pattern string) caddyhttp.RequestMatcherWithError {
	if strings.Contains(pattern, "//") {
		return m
	}
	return matcherFunc(func(r *http.Request) (bool, error) {
		path := r.URL.Path
		if matches, err := m.MatchWithError(r); !matches || err != nil || !strings.Contains(path, "//") {
			return matches, err
		}
		defer func() { r.URL.Path = path }()
		r.URL.Path = strings.ReplaceAll(path, "//", "/\x00/")
		return m.MatchWithError(r)
	})
}
