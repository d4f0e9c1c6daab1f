package e2e

import (
	"net/http"
	"strings"
	"testing"
)

func TestNoSpellingTurnsAProtectedPathPublic(t *testing.T) {
	t.Parallel()
	const rule = `protect { | public /pub /static/* | } | `
	s := start(t, caddyfile("backend local", protectedWiki))
	for name, directives := range map[string]string{
		"plain":   rule,
		"rewrite": rule + `rewrite /secret /static/x | rewrite /static/old /secret | `,
		"uri":     rule + `uri strip_prefix /secret | uri replace /static/old /secret | `,
	} {
		t.Run(name, func(t *testing.T) {
			s := s.in(t)
			must(t, s.reload(caddyfile("backend local", inWiki(directives+`reverse_proxy $APP`))))
			for _, path := range []string{"/pub", "/pub?x=/../secret", "/static/a.css", "/static/caf%C3%A9%20x.png"} {
				s.passes("GET " + path)
			}
			if name != "plain" {
				s.refuses("GET /static/old")
			}
			for _, target := range []string{
				"/secret", "/secret/pub", "/public", "/pub/", "/pub/x", "/PUB", "/Static/x", "/static",
				"/secret?/pub", "/secret?x=/static/a", "/secret#/pub", "/secret#/../pub", "/secret%3F/../pub", "/secret%23/../static/x",
				"/static/../secret", "/static/%2e%2e/secret", "/static/.%2E/secret", "/static/..%2fsecret", "/static%2f..%2fsecret",
				"/static/%252e%252e/secret", `/static/..\secret`, "/static/..%5csecret", "/static/..;/secret", "/static/..%20/secret",
				"/static/%c0%ae%c0%ae/secret", "/static/x%00", "/secret/../static/x", "/secret;/static/x", "//static/x", "//secret/pub",
				wiki + "/secret", wiki + "/static/../secret", "/.gatehouse/../secret", "/.gatehouse/static/../../secret",
			} {
				s.refuses("GET " + target)
			}
		})
	}
}

func TestNoSpellingGoesAroundAProtectedPath(t *testing.T) {
	t.Parallel()
	const guarded = `{ | protect | reverse_proxy $APP | } | `
	s := start(t, caddyfile("backend local", protectedWiki))
	for _, c := range []struct{ name, prefix, directives, named string }{
		{name: "matcher", directives: `protect /admin/*`},
		{name: "regular expression", directives: `@admin path_regexp (?i)^/admin/ | protect @admin`},
		{name: "handle", directives: `handle /admin/* ` + guarded},
		{name: "handle_path", directives: `handle_path /admin/* ` + guarded},
		{name: "route", directives: `handle /pub/* { | reverse_proxy $APP | } | route /admin/* ` + guarded},
		{name: "handle with a regular expression", directives: `@admin path_regexp (?i)^/admin/ | handle @admin ` + guarded},
		{name: "handle in handle", prefix: "/app", directives: `handle /app/* { | handle /app/admin/* ` + guarded + `}`},
		{name: "handle in handle_path", prefix: "/app", directives: `handle_path /app/* { | handle /admin/* ` + guarded + `}`},
		{name: "handle behind uri", prefix: "/app", directives: `uri strip_prefix /app | handle /admin/* ` + guarded},
		{name: "matcher in handle_path", prefix: "/app", directives: `handle_path /app/* { | protect /admin/* | }`},
		{name: "handle around a named route", named: `&(guarded) ` + guarded, directives: `gatehouse | handle /admin/* { | invoke guarded | }`},
	} {
		t.Run(c.name, func(t *testing.T) {
			s := s.in(t)
			must(t, s.reload(caddyfile("backend local", lines(c.named)+inWiki(c.directives+` | reverse_proxy $APP`))))
			for _, path := range []string{"/other", "/administrator", "/other;v=1/x", "/a%20b/100%25"} {
				s.passes("GET " + c.prefix + path)
			}
			for _, path := range []string{
				"/admin/x", "/ADMIN/x", "//admin/x", "/pub/../admin/x", "/./admin/x", "/%61dmin/x", "/admin%2Fx", "/%2561dmin/x",
				"/admin;v=1/x", "/;/admin/x", "/pub/..;/admin/x", `/admin\x`, "/admin%5Cx", "/admin./x", "/admin%20/x", "/admin/x?y=/../../pub",
			} {
				s.refuses("GET " + c.prefix + path)
			}
		})
	}
}

func TestAMatcherCoversItsPathWithAndWithoutTheSlash(t *testing.T) {
	t.Parallel()
	s := start(t, caddyfile("backend local", inWiki(`protect /admin/* | protect /report | reverse_proxy $APP`)))
	for _, path := range []string{"/admin", "/admin/", "/report", "/report/", "/admin/../pub"} {
		s.refuses("GET " + path)
	}
	s.passes("GET /reports")
}

func TestEverySpellingOfAHostMeetsTheSameRule(t *testing.T) {
	t.Parallel()
	s := start(t, caddyfile("backend local", protectedWiki))
	s.addUser("alice")
	cookie := s.cookieLine(s.logIn(wiki, "alice"))
	for name, directives := range map[string]string{
		"site level": `protect`,
		"matcher":    `@wiki host wiki.localhost | protect @wiki`,
		"handle":     `@wiki host wiki.localhost | handle @wiki { | protect | }`,
	} {
		t.Run(name, func(t *testing.T) {
			s := s.in(t)
			must(t, s.reload(caddyfile("backend local", lines(`:$PORT { | `+directives+` | reverse_proxy $APP | }`))))
			for _, host := range []string{"wiki.localhost:$PORT", "WIKI.LocalHost:$PORT", "wiki.localhost", "wiki.localhost:1", "wiki.localhost.:$PORT", "wiki.localhost."} {
				s.refuses("GET /", "Host: "+host)
			}
			s.refuses("GET "+wiki+"/", "Host: other.localhost:$PORT")
			s.passes("GET /", "Host: WIKI.LocalHost:$PORT", cookie)
			if name != "site level" {
				s.passes("GET /", "Host: other.localhost:$PORT")
			}
		})
	}
}

func TestASessionOpensOnlyTheHostThatItWasGivenTo(t *testing.T) {
	t.Parallel()
	s := start(t, caddyfile("backend local", "http://other.localhost:$PORT, "+protectedWiki))
	s.addUser("alice")
	cookie := s.cookieLine(s.logIn(wiki, "alice"))
	s.passes("GET /", cookie)
	if got := s.refuses("GET /", "Host: other.localhost:$PORT", cookie); got.status != http.StatusUnauthorized || strings.Contains(got.body, "alice") {
		t.Errorf("got %d %q, want an anonymous 401", got.status, got.body)
	}
}
