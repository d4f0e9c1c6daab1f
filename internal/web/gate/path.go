package gate

import (
	"fmt"
	"net/url"
	"regexp"
	"slices"
	"strings"
	"unicode"
	"unicode/utf8"
)

// maxReadings bounds the work on a path that was built to have many.
const maxReadings = 32

// Pattern is a public path: exact, or a prefix if it ends in a star. Letter
// case counts, since an application may serve something else in another case.
type Pattern struct {
	text   string
	prefix bool
}

// ParsePattern reads a public path.
func ParsePattern(text string) (Pattern, error) {
	path, prefix := strings.CutSuffix(text, "*")
	if decoded, err := url.PathUnescape(path); err == nil {
		path = decoded
	}
	switch readings, ok := Readings(path); {
	case !strings.HasPrefix(path, "/"):
		return Pattern{}, fmt.Errorf("%q must start with a slash, as in /healthz or /static/*", text)
	case strings.ContainsAny(path, "*{}"):
		return Pattern{}, fmt.Errorf("%q: a public path takes no placeholder, and a * only at its end", text)
	case !ok || len(readings) > 1:
		return Pattern{}, fmt.Errorf("%q is not a plain path; leave out queries, dot segments, doubled slashes, ; and \\", text)
	}
	return Pattern{text: path, prefix: prefix}, nil
}

func (p Pattern) matches(path string) bool {
	return path == p.text || p.prefix && strings.HasPrefix(path, p.text)
}

var (
	pathParameters = regexp.MustCompile(`;[^/]*`)
	doubledSlashes = regexp.MustCompile(`//+`)
	segmentPadding = regexp.MustCompile(`[. ]+(/|$)`)
	percentEscape  = regexp.MustCompile(`%[0-9a-fA-F]{2}`)
)

// reinterpretations are the ways in which servers are known to alter a path.
var reinterpretations = []func(string) string{
	// Windows servers take a backslash for a slash, ignore dots and spaces at
	// the end of a name, and read a file's default stream as the file.
	func(p string) string { return strings.ReplaceAll(p, `\`, "/") },
	func(p string) string { return segmentPadding.ReplaceAllString(p, "$1") },
	func(p string) string { before, _, _ := strings.Cut(p, "::$"); return before },
	// Servlet containers drop parameters from each segment.
	func(p string) string { return pathParameters.ReplaceAllString(p, "") },
	func(p string) string { return doubledSlashes.ReplaceAllString(p, "/") },
	// A proxy further in may decode the path again, or parse it again as a URL.
	func(p string) string {
		return percentEscape.ReplaceAllStringFunc(p, func(escape string) string {
			decoded, _ := url.PathUnescape(escape)
			return decoded
		})
	},
	func(p string) string {
		if i := strings.IndexAny(p, "?#"); i >= 0 {
			return p[:i]
		}
		return p
	},
	func(p string) string {
		if !strings.HasPrefix(p, "//") {
			return p
		}
		_, afterHost, _ := strings.Cut(strings.TrimLeft(p, "/"), "/")
		return "/" + afterHost
	},
}

// Readings returns the ways in which an application might read a decoded path,
// the path itself first. It returns false if the path could lead anywhere:
// browsers resolve dot segments before they send a request, and servers
// disagree on how to resolve the rest.
func Readings(path string) ([]string, bool) {
	readings := []string{path}
	if IsPlain(path) {
		return readings, true
	}
	for i := 0; i < len(readings); i++ {
		if len(readings) > maxReadings || wayward(readings[i]) {
			return nil, false
		}
		for _, reinterpret := range reinterpretations {
			if other := reinterpret(readings[i]); !slices.Contains(readings, other) {
				readings = append(readings, other)
			}
		}
	}
	return readings, true
}

// IsPlain is the quick test that nearly every path passes. One that does is ASCII, and
// has no other reading.
func IsPlain(path string) bool {
	if path == "" || path[0] != '/' {
		return false
	}
	for i := range len(path) {
		switch c := path[i]; c {
		case '\\', ';', '%', '?', '#', '$':
			return false
		case '/', '.', ' ':
			if endsSegment := i+1 == len(path) && c != '/' || i+1 < len(path) && path[i+1] == '/'; endsSegment {
				return false
			}
		default:
			if c < ' ' || c > '~' {
				return false
			}
		}
	}
	return true
}

func wayward(path string) bool {
	// Invalid UTF-8 may be an overlong spelling of a dot or a slash.
	if !strings.HasPrefix(path, "/") || !utf8.ValidString(path) || strings.ContainsFunc(path, unicode.IsControl) {
		return true
	}
	for segment := range strings.SplitSeq(path, "/") {
		if strings.Contains(segment, ".") && strings.Trim(segment, ". ") == "" && strings.Count(segment, ".") <= 2 {
			return true
		}
	}
	return false
}

// SegmentedPath decodes a path but leaves encoded slashes as they are, like routers that
// split a path before they decode it. To them /static%2Fx is a page at the top, and not a
// file in /static/.
func SegmentedPath(u *url.URL) string {
	if u.RawPath == "" {
		return u.Path
	}
	segments := strings.Split(u.EscapedPath(), "/")
	for i, segment := range segments {
		decoded, _ := url.PathUnescape(segment) // EscapedPath is well formed
		segments[i] = strings.ReplaceAll(decoded, "/", "%2F")
	}
	return strings.Join(segments, "/")
}

// Paths returns the [Readings] of a URL's path, whether or not an encoded slash divides it.
func Paths(u *url.URL) ([]string, bool) {
	paths, ok := Readings(u.Path)
	if segmented := SegmentedPath(u); ok && !slices.Contains(paths, segmented) {
		var others []string
		others, ok = Readings(segmented)
		for _, other := range others {
			paths = appendNew(paths, other)
		}
	}
	return paths, ok
}
