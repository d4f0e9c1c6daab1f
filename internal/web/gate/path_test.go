package gate

import (
	"net/url"
	"path"
	"slices"
	"strings"
	"testing"
)

func publicRule(t testing.TB, patterns ...string) *Rule {
	rule := new(Rule)
	for _, text := range patterns {
		pattern, err := ParsePattern(text)
		if err != nil {
			t.Fatal(err)
		}
		rule.Public = append(rule.Public, pattern)
	}
	return rule
}

var publicCases = map[string]bool{
	"/pub": true, "/static/": true, "/static/a/b.css": true, "/static/a.css;v=1": true, "/static/caf%C3%A9%20menu.pdf": true,
	"/static/100%25.png": true, "/static/.hidden": true, "/static/a..b": true, "/my%20file": true,

	"/public": false, "/pub/": false, "/pub;x": false, "/PUB": false, "/Static/a": false, "/static": false, "//pub": false,
	"/static/../admin": false, "/static/%2e%2e/admin": false, "/static/..%2fadmin": false, "/static/%252e%252e/admin": false,
	"/static/..;/admin": false, "/static/..%5cadmin": false, "/static/x%5c..%5c..%5cadmin": false, "/static/..%20/admin": false,
	"/static/%c0%ae%c0%ae/admin": false, "/static/..%00/admin": false, "/static/.%09./admin": false, "/static/..": false,
	"/static/..%3f": false, "/admin/../static/a": false, "/admin%3f/static/a": false, "/admin;/static/a": false,
}

func TestPublicPaths(t *testing.T) {
	rule := publicRule(t, "/pub", "/static/*", "/my%20file")
	for raw, want := range publicCases {
		decoded, err := url.PathUnescape(raw)
		if got := rule.IsPublic(decoded); got != want || err != nil {
			t.Errorf("%s: public is %t, want %t (%v)", raw, got, want, err)
		}
	}
	if rule.IsPublic("/pub", "/admin") || rule.IsPublic("/admin", "/pub") || rule.IsPublic() || !rule.IsPublic("/pub", "/static/a") {
		t.Error("a request must be public under each path that it has had")
	}
}

func TestReadingsIncludeWhatServersMakeOfAPath(t *testing.T) {
	for _, given := range []string{"/admin;v=1/x", `/admin\x`, "/;/admin/x", "/%61dmin/x", "/admin./x", "/admin /x", "//admin/x", "/admin/x::$DATA"} {
		if readings, ok := Readings(given); !ok || !slices.Contains(readings, "/admin/x") {
			t.Errorf("%s reads as %q", given, readings)
		}
	}
}

func TestParsePatternRefusesWhatItCouldNotHonour(t *testing.T) {
	for _, text := range []string{"", "*", "*.css", "static/*", "/a/*/b", "/a?x=1", "/a/../b", "/a//b", "/{http.request.host}"} {
		if _, err := ParsePattern(text); err == nil {
			t.Errorf("%q was accepted", text)
		}
	}
}

func FuzzPublicPathStaysInItsFolder(f *testing.F) {
	for raw := range publicCases {
		f.Add(raw)
	}
	rule := publicRule(f, "/static/*")
	f.Fuzz(func(t *testing.T, given string) {
		if !rule.IsPublic(given) {
			return
		}
		for range 3 {
			if resolved := path.Clean(strings.ReplaceAll(given, `\`, "/")) + "/"; !strings.HasPrefix(resolved, "/static/") {
				t.Fatalf("%q is public and leads to %s", given, resolved)
			}
			if decoded, err := url.PathUnescape(given); err == nil {
				given = decoded
			}
		}
	})
}
