package gate

import (
	"net/url"
	"slices"
	"strings"
)

// SegmentedPath returns a decoded path in which an encoded slash divides nothing,
// as routers have it that split a path before they decode it. To them /static%2Fx
// is a page at the top, and no file in /static/.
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
