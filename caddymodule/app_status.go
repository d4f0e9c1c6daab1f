package caddymodule

import (
	"context"
	"crypto/x509"
	"maps"
	"slices"
	"strings"
	"time"

	"github.com/caddyserver/caddy/v2/modules/caddytls"

	"github.com/gatehouse-auth/gatehouse/caddymodule/internal/placeholder"
	"github.com/gatehouse-auth/gatehouse/delegate"
	"github.com/gatehouse-auth/gatehouse/internal/admin"
	"github.com/gatehouse-auth/gatehouse/internal/auth/local"
	"github.com/gatehouse-auth/gatehouse/internal/auth/provider"
	"github.com/gatehouse-auth/gatehouse/internal/base/dn"
)

// namedRoles are the roles that one option names.
type namedRoles struct {
	option string
	roles  []string

	// restricts is set for an option, such as deny, that also sees the roles which the
	// option roles leaves out.
	restricts bool
}

func (a *App) rolesInUse() []namedRoles {
	named := []namedRoles{{"second_factor roles", a.config.Policy.Roles, true}}
	for _, client := range a.config.Issuer.Clients {
		named = append(named, namedRoles{"the roles of client " + client.ID, client.Roles, false})
	}
	for _, handler := range a.servers.RuleHandlers() {
		protect := handler.(*Protect)
		for option, people := range map[string]*People{"allow": protect.Allow, "deny": protect.Deny} {
			if people != nil {
				roles, _ := placeholder.ExpandAll(option, people.Roles) // provisioning has checked them
				named = append(named, namedRoles{strings.TrimSuffix(option+" at "+protect.DefinedAt, " at "), roles, option == "deny"})
			}
		}
	}
	return named
}

// examineRules warns of the roles that a rule names and no user can ever have.
func (a *App) examineRules(context.Context) (parts []admin.Part) {
	for _, named := range a.rolesInUse() {
		for _, role := range named.roles {
			if why := a.whyNobodyHas(role, named.restricts); why != "" {
				parts = append(parts, admin.Part{
					Kind: admin.RulePart, Name: named.option + ": " + role, Condition: admin.Warning, Detail: "can never match: " + why,
				})
			}
		}
	}
	slices.SortFunc(parts, func(x, y admin.Part) int { return strings.Compare(x.Name, y.Name) })
	return slices.Compact(parts)
}

// whyNobodyHas says why no user can ever have a role. It returns "" unless that is
// certain.
func (a *App) whyNobodyHas(role string, restricts bool) string {
	c := &a.config
	isRole := func(other string) bool {
		return delegate.NormalizeName(other) == delegate.NormalizeName(role) || delegate.NormalizeName(dn.Name(other)) == delegate.NormalizeName(role)
	}
	changesRoles := func(h delegate.Hooks) bool { return h.AfterBackend != nil || h.AfterProperties != nil }
	settles := slices.ContainsFunc(c.Hooks, func(h delegate.Hooks) bool { return h.Authenticate != nil })
	fromProvider := slices.ContainsFunc(c.Providers, func(p *provider.Provider) bool {
		return slices.ContainsFunc(p.Roles, func(rule provider.RoleRule) bool { return slices.ContainsFunc(rule.Roles, isRole) })
	})
	onlyLocal := !slices.ContainsFunc(c.Sources, func(s delegate.Source) bool { return s.Name != local.Name })
	switch isDN := dn.Key(role) != ""; {
	case !isDN && strings.Contains(strings.ToLower(role), ",dc="):
		return "it is a part of a DN, or a mistyped one; put a DN that has spaces in quotes"
	case slices.ContainsFunc(c.PublicRoles, isRole) || slices.ContainsFunc(c.Hooks, changesRoles):
		return ""
	case isDN && onlyLocal && !settles && !fromProvider:
		return "it is a group's DN, and there is no directory; name a role"
	case !isDN && !restricts && len(c.Roles) > 0 && !slices.ContainsFunc(c.Roles, isRole):
		return "the option roles does not list it; add it there"
	case len(c.Sources) == 0 && !settles && !fromProvider:
		return "no provider has a role line that gives it; add one"
	}
	return ""
}

func (a *App) warnOfRules() {
	for _, part := range a.examineRules(a.ctx) {
		a.logger.Warn("a rule "+part.Detail, "rule", part.Name)
	}
}

// examineSites reports on the certificates that this server shows for our sites.
func (a *App) examineSites(context.Context) (parts []admin.Part) {
	servers := a.servers.ByOrigin()
	for _, origin := range slices.Sorted(maps.Keys(servers)) {
		if !origin.HTTPS() || len(servers[origin].TLSConnPolicies) == 0 {
			continue
		}
		var latest *x509.Certificate
		for _, certificate := range caddytls.AllMatchingCertificates(origin.Hostname()) {
			if latest == nil || certificate.Leaf.NotAfter.After(latest.NotAfter) {
				latest = certificate.Leaf
			}
		}
		if latest != nil {
			parts = append(parts, admin.Certificate(string(origin), time.Now(), latest))
			continue
		}
		parts = append(parts, admin.Part{
			Kind: admin.CertificatePart, Name: string(origin), Condition: admin.Warning,
			Detail: "Caddy holds none yet; if that lasts, its log says why",
		})
	}
	return parts
}
