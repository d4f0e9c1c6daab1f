package caddymodule

import (
	"errors"
	"fmt"
	"slices"
	"strings"

	"github.com/caddyserver/caddy/v2/caddyconfig/caddyfile"

	"github.com/gatehouse-auth/gatehouse/caddymodule/internal/placeholder"
	"github.com/gatehouse-auth/gatehouse/caddymodule/internal/syntax"
	"github.com/gatehouse-auth/gatehouse/delegate"
)

// Domain pairs sources of passwords with a source of roles. Its users are called
// name@domain, unless it is the default one.
type Domain struct {
	// In any letter case, with no space, @ or \.
	Name string `json:"name"`

	// The backends that check passwords, asked in order.
	Passwords []string `json:"passwords,omitempty"`

	// The backend whose roles replace theirs. Default: none.
	RolesFrom string `json:"roles_from,omitempty"`

	// Makes this the domain of names that give none. Default: the backends that
	// no domain names, if there are any, and otherwise the first domain.
	Default bool `json:"default,omitempty"`
}

func (a *App) parseDomain(d *caddyfile.Dispenser) error {
	if !d.NextArg() {
		return d.Err("domain needs a name, as in: domain partners { passwords ldap }")
	}
	start, domain := d.Token(), Domain{Name: d.Val()}
	err := syntax.Block{
		"passwords":  syntax.List(&domain.Passwords, nil),
		"roles_from": syntax.Text(&domain.RolesFrom),
		"default":    syntax.Flag(&domain.Default),
	}.Parse(d, "domain")
	if err != nil {
		return err
	}
	if err := domain.check(a.Domains); err != nil {
		return syntax.ErrorAt(start, err)
	}
	a.Domains = append(a.Domains, domain)
	return nil
}

func (d Domain) check(earlier []Domain) error {
	switch {
	case strings.TrimSpace(d.Name) == "" || strings.ContainsAny(d.Name, `@\ `):
		return fmt.Errorf(`the domain name %q must not be empty or hold a space, @ or \`, d.Name)
	case len(d.Passwords) == 0:
		return fmt.Errorf("the domain %s needs `passwords <backend>...`", d.Name)
	case slices.ContainsFunc(earlier, func(e Domain) bool { return strings.EqualFold(e.Name, d.Name) }):
		return fmt.Errorf("the domain %s is defined twice", d.Name)
	case d.Default && slices.ContainsFunc(earlier, func(e Domain) bool { return e.Default }):
		return errors.New("only one domain can be the default")
	}
	return nil
}

// arrangeDomains returns the domains with the default one first, given the names
// of the backends.
func arrangeDomains(configured []Domain, backends []string) ([]delegate.Domain, error) {
	if len(configured) == 0 {
		return nil, nil
	}
	var domains []delegate.Domain
	unassigned, hasDefault := slices.Clone(backends), false
	for i, c := range configured {
		if err := c.check(configured[:i]); err != nil {
			return nil, err
		}
		uses := slices.DeleteFunc(append([]string{c.RolesFrom}, c.Passwords...), func(name string) bool { return name == "" })
		for _, name := range uses {
			if !slices.Contains(backends, name) {
				return nil, fmt.Errorf("the domain %s names the backend %s; the backends are %s", c.Name, name, strings.Join(backends, ", "))
			}
		}
		unassigned = slices.DeleteFunc(unassigned, func(name string) bool { return slices.Contains(uses, name) })
		domain := delegate.Domain{Name: delegate.NormalizeName(c.Name), Sources: c.Passwords, RoleSource: c.RolesFrom}
		hasDefault = hasDefault || c.Default
		if c.Default {
			domains = slices.Insert(domains, 0, domain)
		} else {
			domains = append(domains, domain)
		}
	}
	switch {
	case len(unassigned) == 0:
		return domains, nil
	case hasDefault:
		return nil, fmt.Errorf("the backend %s is in no domain; add it to the passwords of one", unassigned[0])
	}
	return slices.Insert(domains, 0, delegate.Domain{Sources: unassigned}), nil
}

func (a *App) provisionDomains() (err error) {
	a.config.Domains, err = arrangeDomains(a.Domains, a.config.Backends().Names())
	if err != nil {
		return err
	}
	a.config.Roles, err = placeholder.ExpandAll("roles", a.Roles)
	if err != nil {
		return err
	}
	a.config.PublicRoles, err = placeholder.ExpandAll("public_roles", a.PublicRoles)
	if err != nil {
		return err
	}
	a.noteWarner("domains", roleSources{&a.config.Pipeline})
	return a.config.Check()
}

// domainsNamed returns the names normalised, if each is a domain's.
func (a *App) domainsNamed(names []string) ([]string, error) {
	var domains []string
	for _, name := range names {
		name = delegate.NormalizeName(name)
		if name == "" || !slices.ContainsFunc(a.config.Domains, func(d delegate.Domain) bool { return d.Name == name }) {
			return nil, fmt.Errorf("no domain is named %q; define it in the gatehouse options", name)
		}
		domains = append(domains, name)
	}
	return domains, nil
}
