package routes

import (
	"encoding/json"
	"errors"
	"net/http"
	"regexp"
	"slices"
	"strings"

	"github.com/caddyserver/caddy/v2"
	"github.com/caddyserver/caddy/v2/modules/caddyhttp"
	"github.com/caddyserver/caddy/v2/modules/caddyhttp/fileserver"
)

// newCondition copies matchers so that they err towards protecting: one that protects
// ignores letter case, and one that exempts, under a not, takes a path literally.
//
// written is the JSON of a rule's own matchers. It is nil for those of a block.
func newCondition(ctx caddy.Context, sets caddyhttp.MatcherSets, written caddyhttp.RawMatcherSets) (condition, error) {
	b := conditionBuilder{ctx: ctx, own: written != nil}
	b.matchers = b.sets(sets, written, true)
	return b.condition, b.err
}

type conditionBuilder struct {
	condition
	ctx caddy.Context
	own bool
	err error
}

func (b *conditionBuilder) sets(sets caddyhttp.MatcherSets, written caddyhttp.RawMatcherSets, protects bool) caddyhttp.MatcherSets {
	copies := make(caddyhttp.MatcherSets, len(sets))
	for i, set := range sets {
		var source caddy.ModuleMap
		if b.own {
			source = written[i]
		}
		for _, matcher := range set {
			b.note(matcher)
			if not, ok := matcher.(*caddyhttp.MatchNot); ok {
				var inner caddyhttp.RawMatcherSets
				b.decode(source["not"], &inner)
				matcher = &caddyhttp.MatchNot{MatcherSets: b.sets(not.MatcherSets, inner, !protects)}
			} else if protects {
				matcher = b.widen(matcher)
			} else {
				matcher = b.narrow(matcher, source)
			}
			copies[i] = append(copies[i], matcher)
		}
	}
	return copies
}

func (b *conditionBuilder) decode(written json.RawMessage, into any) {
	if b.own {
		b.err = errors.Join(b.err, json.Unmarshal(written, into))
	}
}

// note records what a matcher depends on.
func (b *conditionBuilder) note(matcher any) {
	switch m := matcher.(type) {
	case *caddyhttp.MatchNot:
	case *caddyhttp.MatchHost:
		b.reads |= readsHost
	case *caddyhttp.MatchPath, *caddyhttp.MatchPathRE, *fileserver.MatchFile:
		b.reads |= readsPath
	case *caddyhttp.MatchURLPattern:
		b.reads |= readsHost | readsPath | readsQuery
	case *caddyhttp.MatchMethod:
		b.reads |= readsMethod
	case *caddyhttp.MatchQuery:
		b.reads |= readsQuery
	case *caddyhttp.MatchHeader, *caddyhttp.MatchHeaderRE:
		b.reads |= readsHeader
	case *caddyhttp.MatchRemoteIP, *caddyhttp.MatchClientIP, *caddyhttp.MatchProtocol, *caddyhttp.MatchTLS:
		b.reads |= readsConnection
	case *caddyhttp.MatchExpression:
		if asksOnlyOfAnError(m) {
			b.reads |= readsConnection
			break
		}
		b.notePlaceholders(m.Expr)
		b.words.learn(stringLiterals.FindAllString(m.Expr, -1)...)
	case *caddyhttp.VarsMatcher:
		for name, values := range *m {
			b.notePlaceholders(name)
			b.words.learn(values...)
		}
	case *caddyhttp.MatchVarsRE:
		for name := range *m {
			b.notePlaceholders(name)
		}
	default:
		b.reads |= readsAnything
	}
}

// notePlaceholders assumes that a placeholder can depend on any part of the request, since
// the map directive can define one in terms of any other.
func (b *conditionBuilder) notePlaceholders(text string) {
	b.reads |= readsAnything
	if strings.Contains(text, "orig_") {
		b.reads |= readsOriginal
	}
}

// asksOnlyOfAnError recognises the expression that the Caddyfile makes of the statuses in
// handle_errors.
func asksOnlyOfAnError(m *caddyhttp.MatchExpression) bool {
	return strings.Trim(strings.ReplaceAll(m.Expr, "{http.error.status_code}", ""), "0123456789 <>=&|[],in") == ""
}

// widen returns a matcher that also matches the spellings that applications treat as the
// same.
func (b *conditionBuilder) widen(matcher any) any {
	switch m := matcher.(type) {
	case *caddyhttp.MatchPath:
		if b.own {
			return inAnySpelling(withSlashTwins(*m), "")
		}
		return inAnySpelling(m, "")
	case *caddyhttp.MatchPathRE:
		matcher = inAnySpelling(&caddyhttp.MatchPathRE{MatchRegexp: *b.inAnyCase(&m.MatchRegexp)}, b.ifOwn(m.Pattern))
	case *caddyhttp.MatchURLPattern:
		folded := &caddyhttp.MatchURLPattern{Pattern: m.Pattern, BaseURL: m.BaseURL, IgnoreCase: true}
		every := &caddyhttp.MatchURLPattern{Pattern: "/*"}
		b.err = errors.Join(b.err, folded.Provision(b.ctx), every.Provision(b.ctx))
		matcher = orUnreadable(inAnySpelling(folded, b.ifOwn(m.Pattern)), every)
	case *caddyhttp.MatchMethod:
		// A HEAD runs the code of a GET, and gives away its headers.
		if !slices.Contains(*m, http.MethodGet) {
			return m
		}
		matcher = append(slices.Clone(*m), http.MethodHead)
	case *caddyhttp.MatchQuery:
		matcher = queryInAnyCase(*m)
	case *caddyhttp.MatchHeader:
		matcher = headerInAnyCase(*m)
	case *caddyhttp.MatchHeaderRE:
		matcher = caddyhttp.MatchHeaderRE(b.allInAnyCase(*m))
	case *caddyhttp.MatchVarsRE:
		matcher = caddyhttp.MatchVarsRE(b.allInAnyCase(*m))
	default:
		return matcher
	}
	b.widened = true
	return matcher
}

// ifOwn returns "" for a block's matcher, so that it is not tried with and without a final
// slash. A rule can ask for a login at /admin, but a fence could only refuse it.
func (b *conditionBuilder) ifOwn(pattern string) string {
	if b.own {
		return pattern
	}
	return ""
}

// negatedLetters finds a class such as [^a-z], which matches less if case is ignored.
var negatedLetters = regexp.MustCompile(`\[\^(\\.|[^\]\\])*\pL|\\P|\[:\^`)

func (b *conditionBuilder) inAnyCase(m *caddyhttp.MatchRegexp) *caddyhttp.MatchRegexp {
	folded := &caddyhttp.MatchRegexp{Name: m.Name, Pattern: "(?i)" + m.Pattern}
	if negatedLetters.MatchString(m.Pattern) {
		folded.Pattern = "(?:" + m.Pattern + ")|" + folded.Pattern
	}
	b.err = errors.Join(b.err, folded.Provision(b.ctx))
	return folded
}

func (b *conditionBuilder) allInAnyCase(all map[string]*caddyhttp.MatchRegexp) map[string]*caddyhttp.MatchRegexp {
	folded := map[string]*caddyhttp.MatchRegexp{}
	for name, m := range all {
		folded[name] = b.inAnyCase(m)
	}
	return folded
}

// narrow returns a matcher that matches a path only as it is written. Caddy's matchers
// merge doubled slashes first, and its path matcher ignores letter case.
func (b *conditionBuilder) narrow(matcher any, source caddy.ModuleMap) any {
	switch m := matcher.(type) {
	case *caddyhttp.MatchPath:
		patterns := slices.Clone(*m) // in lower case by now
		b.decode(source["path"], &patterns)
		return unmerged(literalPaths(patterns, !b.own), strings.Join(patterns, " "))
	case *caddyhttp.MatchPathRE:
		return unmerged(m, "")
	case *caddyhttp.MatchURLPattern:
		return unmerged(m, strings.Replace(m.Pattern, "://", "", 1))
	}
	return matcher
}
