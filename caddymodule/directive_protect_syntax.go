package caddymodule

import (
	"cmp"
	"fmt"
	"strings"

	"github.com/caddyserver/caddy/v2/caddyconfig/caddyfile"
	"github.com/caddyserver/caddy/v2/caddyconfig/httpcaddyfile"
	"github.com/caddyserver/caddy/v2/modules/caddyhttp"

	"github.com/gatehouse-auth/gatehouse/caddymodule/internal/syntax"
	"github.com/gatehouse-auth/gatehouse/internal/base/dn"
	"github.com/gatehouse-auth/gatehouse/internal/web/gate"
)

func init() {
	// After rewrites, so that none can turn a path that we allowed into one that
	// we would not have.
	httpcaddyfile.RegisterDirective("protect", parseProtect)
	httpcaddyfile.RegisterDirectiveOrder("protect", httpcaddyfile.Before, "basic_auth")
}

// parseProtect reads:
//
//	protect [<matcher>] {
//		allow role|user|client|scope <name>...
//		deny role|user|client|scope <name>...
//		public <path>...
//		backends <name>...
//		domains <name>...
//		disable_services browser|basic...
//		second_factor [totp|passkey|sms...]
//		max_age <duration>
//		allow_preflight
//		basic
//		bearer [<provider>] { ... }
//		pass_credentials
//		identity [<preset>] { ... }
//	}
func parseProtect(h httpcaddyfile.Helper) ([]httpcaddyfile.ConfigValue, error) {
	if err := cmp.Or(syntax.CheckUTF8(h.Dispenser), beginDirective(h)); err != nil {
		return nil, err
	}
	p := &Protect{DefinedAt: fmt.Sprintf("%s:%d", h.File(), h.Line())}
	matcher, err := h.ExtractMatcherSet()
	if err != nil {
		return nil, fmt.Errorf("%w; define it in this site, at %s", err, p.DefinedAt)
	}
	if matcher != nil {
		p.MatcherSetsRaw = caddyhttp.RawMatcherSets{matcher}
	}
	h.Next()
	if h.NextArg() {
		if strings.HasPrefix(h.Val(), "/") {
			return nil, h.Err("protect takes one path; for more, write `@name path <path>...` and `protect @name`")
		}
		h.Prev()
	}
	err = syntax.Block{
		"allow":            people(&p.Allow),
		"deny":             people(&p.Deny),
		"public":           syntax.List(&p.Public, syntax.UnlessPlaceholder(checkPublicPath)),
		"second_factor":    syntax.Once(p.parseSecondFactor),
		"backends":         syntax.List(&p.Backends, nil),
		"domains":          syntax.List(&p.Domains, nil),
		"disable_services": syntax.List(&p.DisableServices, checkService(applicationServices...)),
		"max_age":          syntax.Duration(&p.MaxAge),
		"basic":            syntax.Flag(&p.Basic),
		"bearer":           p.parseBearer,
		"pass_credentials": syntax.Flag(&p.PassCredentials),
		"identity":         syntax.Once(p.parseIdentity),
		"allow_preflight":  syntax.Flag(&p.AllowPreflight),
	}.Parse(h.Dispenser, "protect")
	return append(h.NewRoute(nil, p), routeSeparator), err
}

// routeSeparator is a route that does nothing and merges with no other. Caddy merges
// neighbouring routes, and if that leaves a named route with a single one, it keeps only
// the first handler, which would drop protect or the application.
var routeSeparator = httpcaddyfile.ConfigValue{Class: "route", Value: caddyhttp.Route{MatcherSetsRaw: caddyhttp.RawMatcherSets{}}}

func (p *Protect) parseSecondFactor(d *caddyfile.Dispenser) error {
	p.SecondFactor = true
	if d.CountRemainingArgs() == 0 {
		return nil
	}
	return syntax.List(&p.Factors, checkFactor)(d)
}

func checkPublicPath(path string) error {
	_, err := gate.ParsePattern(path)
	return err
}

func people(dst **People) syntax.Option {
	return func(d *caddyfile.Dispenser) error {
		verb := d.Val()
		if *dst == nil {
			*dst = new(People)
		}
		var names *[]string
		if d.NextArg() {
			names = map[string]*[]string{
				"user": &(*dst).Users, "role": &(*dst).Roles, "client": &(*dst).Clients, "scope": &(*dst).Scopes,
			}[d.Val()]
		}
		if names == nil || d.CountRemainingArgs() == 0 {
			return d.Errf("write %[1]s role <name>... or %[1]s user <name>...; for tokens, client or scope", verb)
		}
		for d.NextArg() {
			isGroup := names == &(*dst).Roles && isWholeDN(d.Val())
			// "deny role a,b" would otherwise deny nobody, and say nothing.
			if strings.TrimSpace(d.Val()) == "" || strings.Contains(d.Val(), ",") && !d.Token().Quoted() && !isGroup {
				return d.Errf("%s: %q is not a name; separate names with spaces, and put one that holds a comma in double quotes", verb, d.Val())
			}
			*names = append(*names, d.Val())
		}
		return nil
	}
}

// isWholeDN is false for the pieces of an unquoted DN with spaces: the first piece lacks
// the final dc=, and the last begins in the middle of a name.
func isWholeDN(text string) bool {
	parts, err := dn.Components(text)
	return err == nil && len(parts) > 1 && !strings.HasPrefix(parts[0], "dc=") && strings.HasPrefix(parts[len(parts)-1], "dc=")
}
