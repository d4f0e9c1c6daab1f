package routes_test

import (
	"net/url"
	"path"
	"regexp"
	"slices"
	"strings"
)

// This is the reference for TestNoReadingOfARequestGoesAroundAMatcher: what applications
// make of a request, and what each matcher means to them. It shares no code with the product.

// A probe is a request as the user sends it.
type probe struct {
	Method, Host, Path, Query string
	Override, Mode            string // X-HTTP-Method-Override and X-Mode
	Address                   string
}

// A view is what one application takes a probe for.
type view struct {
	method, host, path, do, mode, address string

	// anyCase is set if it ignores letter case, and inBlock if the matcher is a block's.
	anyCase, inBlock bool
}

func (p probe) views(inBlock bool) (views []view) {
	host := strings.NewReplacer("\u00ad", "", ".:80", "", ":80", "").Replace(strings.ToLower(strings.TrimSuffix(p.Host, ".")))
	methods := []string{p.Method, strings.ToUpper(p.Method)}
	for _, override := range append(parameters(p.Query, "_method"), p.Override) {
		if override != "" {
			methods = append(methods, strings.ToUpper(override))
		}
	}
	for _, path := range routedPaths(p.Path) {
		for _, method := range unique(methods) {
			for _, do := range parameters(p.Query, "do") {
				for _, anyCase := range []bool{false, true} {
					views = append(views, view{method, host, path, do, p.Mode, strings.TrimPrefix(p.Address, "::ffff:"), anyCase, inBlock})
				}
			}
		}
	}
	return views
}

func unique(texts []string) []string { return slices.Compact(slices.Sorted(slices.Values(texts))) }

func replacing(pattern, with string) func(string) string {
	compiled := regexp.MustCompile(pattern)
	return func(text string) string { return compiled.ReplaceAllString(text, with) }
}

func decoded(text string) string {
	if plain, err := url.PathUnescape(text); err == nil {
		return plain
	}
	return text
}

func resolved(p string) string {
	if clean := path.Clean(p); clean == "/" || !strings.HasSuffix(p, "/") {
		return clean
	}
	return path.Clean(p) + "/"
}

// habits are what some servers do to a path that they have decoded, and others do not.
var habits = []func(string) string{
	decoded,                       // a second proxy
	replacing(`[?#].*`, ""),       // which parses it again
	replacing(`\\`, "/"),          // Windows
	replacing(`^//+[^/]*/?`, "/"), // new URL(path, base)
	replacing(`;[^/]*`, ""),       // servlet containers
	replacing(`::\$DATA$`, ""),    // NTFS
	replacing(`([^./])[. ]+(/|$)`, "$1$2"),
	replacing(`//+`, "/"),
	resolved,
}

var keepingSlashes = replacing(`%2[fF]`, "%252F")

func routedPaths(sent string) []string {
	paths := []string{decoded(sent), decoded(keepingSlashes(sent))}
	for _, habit := range habits {
		for _, p := range paths {
			paths = append(paths, habit(p))
		}
		paths = unique(paths)
	}
	return paths
}

// parameters returns each value that some parser gives a parameter, or "" for none.
func parameters(query, name string) (values []string) {
	beforeFragment, _, _ := strings.Cut(query, "#")
	for _, query := range []string{query, beforeFragment} {
		for _, separators := range []string{"&", "&;"} {
			var found []string
			for _, pair := range strings.FieldsFunc(query, func(c rune) bool { return strings.ContainsRune(separators, c) }) {
				if key, value, _ := strings.Cut(pair, "="); decoded(key) == name {
					found = append(found, decoded(value))
				}
			}
			if found == nil {
				found = []string{""}
			}
			values = append(values, found[0], found[len(found)-1])
		}
	}
	return unique(values)
}

// A clause is a matcher as the Caddyfile has it, and what it means.
type clause struct {
	text  string
	holds func(view) bool
}

func (t clause) kind() string { return strings.Fields(t.text)[0] }

// like returns a test of a part of a view, in any letter case if the application has it so.
func like(pattern string, part func(view) string) func(view) bool {
	exact, folded := regexp.MustCompile(pattern), regexp.MustCompile("(?i)"+pattern)
	return func(v view) bool { return exact.MatchString(part(v)) || v.anyCase && folded.MatchString(part(v)) }
}

func pathLike(pattern string) func(view) bool {
	return like(pattern, func(v view) string { return v.path })
}

// caddyPath is for the path matcher, which in a block ignores case even where it exempts.
func caddyPath(pattern string) func(view) bool {
	holds := pathLike(pattern)
	return func(v view) bool {
		v.anyCase = v.anyCase || v.inBlock
		return holds(v)
	}
}

func fromOffice(v view) bool { return strings.HasPrefix(v.address, "192.0.2.") }
func isPost(v view) bool     { return v.method == "POST" }
func isWiki(v view) bool     { return v.host == "wiki.localhost" }

// theFile is the one file under {$PROBED_ROOT}.
const theFile = "/admin/x"

var clauses = []clause{
	{`path /admin/*`, caddyPath(`^/admin/`)},
	{`path /Docs/* /pub`, caddyPath(`^/Docs/|^/pub$`)},
	{`path *.php`, caddyPath(`\.php$`)},
	{`path /*/edit`, caddyPath(`^/[^/]+/edit$`)},
	{`path_regexp ^/admin/`, pathLike(`^/admin/`)},
	{`path_regexp ^/Docs/[a-z]+$`, pathLike(`^/Docs/[a-z]+$`)},
	{`url_pattern /admin/:page`, pathLike(`^/admin/[^/]+$`)},
	{`method POST`, isPost},
	{`method GET`, func(v view) bool { return v.method == "GET" }},
	{`query do=delete`, like(`^delete$`, func(v view) string { return v.do })},
	{`header X-Mode edit`, like(`^edit$`, func(v view) string { return v.mode })},
	{`header_regexp X-Mode ^edit`, like(`^edit`, func(v view) string { return v.mode })},
	{`host wiki.localhost`, isWiki},
	{`protocol http`, func(view) bool { return true }},
	{`tls early_data`, func(view) bool { return false }},
	{`remote_ip 192.0.2.0/24`, fromOffice},
	{`client_ip 192.0.2.0/24`, fromOffice},
	{"file {\nroot {$PROBED_ROOT}\n}", func(v view) bool { return path.Clean(v.path) == theFile && !strings.HasSuffix(v.path, "/") }},
	{`vars {method} POST`, isPost},
	{`vars {path} /Docs/x`, pathLike(`^/Docs/x$`)},
	{`vars_regexp {path} ^/admin/`, pathLike(`^/admin/`)},
	{"expression `{path}.startsWith('/Docs/')`", pathLike(`^/Docs/`)},
	{"expression `{uri}.startsWith('/admin/')`", pathLike(`^/admin/`)},
	{"expression `{query.do} == 'delete'`", func(v view) bool { return v.do == "delete" }},
	{"expression `{host} == 'wiki.localhost' && {method} != 'GET'`", func(v view) bool { return isWiki(v) && v.method != "GET" }},
}

func allOf(parts []clause) clause {
	var text string
	for _, part := range parts {
		text += part.text + "\n"
	}
	return clause{"{\n" + text + "}", func(v view) bool { return !slices.ContainsFunc(parts, func(t clause) bool { return !t.holds(v) }) }}
}

func negated(t clause) clause {
	return clause{"not " + t.text, func(v view) bool { return !t.holds(v) }}
}
