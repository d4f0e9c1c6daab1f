package delegate

import (
	"fmt"
	"slices"
	"strings"
)

// Source is a backend with the name under which its accounts are stored.
type Source struct {
	Name    string
	Backend Backend

	// Indirect leaves the backend out of the order in which backends are asked. It is
	// reached only through [Use] or [Backends].
	Indirect bool
}

// Domain pairs sources of passwords with a source of roles. The same name in two
// domains is two people.
type Domain struct {
	// Name must be normalised. Only the default domain's may be empty.
	Name string

	// Sources check passwords, and each belongs to one domain at most. One is
	// asked only if those before it do not know the name, so an outage never
	// hands a name to another.
	Sources []string

	// RoleSource, if set, names the [RoleSource] whose roles replace theirs.
	RoleSource string

	// Provider makes this the domain of another identity provider, which has no Sources and
	// no passwords. The source that [Pipeline.Accept] takes for its users is the domain's
	// name.
	Provider bool
}

func (p *Pipeline) domains() []Domain {
	if len(p.Domains) > 0 {
		return p.Domains
	}
	only := Domain{Sources: make([]string, len(p.Sources))}
	for i, source := range p.Sources {
		only.Sources[i] = source.Name
	}
	return []Domain{only}
}

// domain returns the domain of a name, which is the default one for "".
func (p *Pipeline) domain(name string) (Domain, bool) {
	name = NormalizeName(name)
	for _, domain := range p.domains() {
		if name == "" || name == domain.Name {
			return domain, true
		}
	}
	return Domain{}, false
}

func (p *Pipeline) domainOf(source string) (Domain, bool) {
	for _, domain := range p.domains() {
		if slices.Contains(domain.Sources, source) || domain.Provider && domain.Name == source {
			return domain, true
		}
	}
	return Domain{}, false
}

func (p *Pipeline) source(name string) (Source, bool) {
	for _, source := range p.Sources {
		if source.Name == name {
			return source, true
		}
	}
	return Source{}, false
}

// route works out an attempt's domain. A domain in the name overrides the one that was
// picked. A prefix or suffix that is not a domain stays in the name.
func (p *Pipeline) route(attempt Attempt) (Attempt, error) {
	if name, domain, ok := p.splitName(attempt.Username); ok {
		attempt.Username, attempt.Domain = name, domain
	}
	domain, ok := p.domain(attempt.Domain)
	if !ok {
		return attempt, Refuse(InvalidUsername, "there is no domain %q", oneLine(attempt.Domain))
	}
	attempt.Domain = domain.Name
	return attempt, nil
}

// splitName reads DOMAIN\name and name@domain.
func (p *Pipeline) splitName(typed string) (name, domain string, _ bool) {
	isDomain := func(text string) bool {
		_, ok := p.domain(text)
		return ok && NormalizeName(text) != ""
	}
	if prefix, rest, ok := strings.Cut(typed, `\`); ok && isDomain(prefix) {
		return rest, NormalizeName(prefix), true
	}
	if i := strings.LastIndexByte(typed, '@'); i >= 0 && isDomain(typed[i+1:]) {
		return typed[:i], NormalizeName(typed[i+1:]), true
	}
	return "", "", false
}

// qualify returns the name that applications receive: name@domain, or the bare
// name in the default domain.
func (p *Pipeline) qualify(domain, username string) (string, error) {
	if domain != p.domains()[0].Name {
		return strings.TrimSuffix(username, "@"+domain) + "@" + domain, nil
	}
	if _, other, ok := p.splitName(username); ok && other != domain {
		return "", Refuse(InvalidUsername, "the name %q would pass for a user of the domain %s", username, other)
	}
	return username, nil
}

// unqualified undoes [Pipeline.qualify] for a result's name.
func (p *Pipeline) unqualified(result Result) string {
	if result.Domain == "" || result.Domain == p.domains()[0].Name {
		return result.Username
	}
	return strings.TrimSuffix(result.Username, "@"+result.Domain)
}

// AccountName returns the name under which a source's user reaches applications, unless a
// hook changes it. A source that checks no passwords counts as a domain of its own.
func (p *Pipeline) AccountName(source, username string) (string, error) {
	domain, ok := p.domainOf(source)
	if !ok {
		domain.Name = NormalizeName(source)
	}
	return p.qualify(domain.Name, NormalizeName(username))
}

// NameAt returns the name that a source is asked about when a user types a name, with or
// without a domain. It fails if the name has a domain whose logins never reach the source.
func (p *Pipeline) NameAt(source, typed string) (string, error) {
	name, written, ok := p.splitName(strings.TrimSpace(typed))
	own, checksPasswords := p.domainOf(source)
	switch domain, _ := p.domain(written); {
	case !ok && !checksPasswords:
		return strings.TrimSuffix(NormalizeName(typed), "@"+source), nil // as AccountName writes it
	case !ok:
		return typed, nil
	case domain.RoleSource == source && !checksPasswords, checksPasswords && own.Name == written:
		return name, nil
	}
	return "", fmt.Errorf("the domain %s does not take passwords from backend %s", written, source)
}

// TypedName returns an attempt's name and domain in a canonical form, however they were
// written.
func (p *Pipeline) TypedName(attempt Attempt) string {
	attempt, err := p.route(attempt)
	if name := NormalizeName(attempt.Username); err != nil || attempt.Domain == p.domains()[0].Name {
		return name
	}
	return NormalizeName(attempt.Username) + "@" + attempt.Domain
}

// SourceNames lists the backends and then the providers.
func (p *Pipeline) SourceNames() []string {
	names := p.Backends().Names()
	for _, domain := range p.Domains {
		if domain.Provider {
			names = append(names, domain.Name)
		}
	}
	return names
}

// Check returns what is wrong with the way that sources and domains are set up.
func (p *Pipeline) Check() error {
	var domains, claimed []string
	for i, domain := range p.domains() {
		switch name := domain.Name; {
		case name == "" && i > 0, name != NormalizeName(name), strings.ContainsAny(name, `@\ `):
			return fmt.Errorf(`the domain name %q must be in lower case, with no space, @ or \`, name)
		case slices.Contains(domains, name):
			return fmt.Errorf("the domain %s is defined twice", name)
		}
		domains = append(domains, domain.Name)
		if _, taken := p.source(domain.Name); domain.Provider && (taken || len(domain.Sources) > 0) {
			return fmt.Errorf("the provider %s needs a name that no backend has, and takes no passwords", domain.Name)
		}
		for _, name := range domain.Sources {
			if _, ok := p.source(name); !ok {
				return fmt.Errorf("the domain %s takes passwords from %s, and no backend has that name", domain.Name, name)
			}
			if slices.Contains(claimed, name) {
				return fmt.Errorf("the backend %s checks passwords for two domains; define it again under another name", name)
			}
			claimed = append(claimed, name)
		}
		if _, err := ability[RoleSource](p, domain.RoleSource); domain.RoleSource != "" && err != nil {
			return fmt.Errorf("the domain %s takes roles from %s, which is not a backend that can supply them", domain.Name, domain.RoleSource)
		}
	}
	for _, hooks := range p.Hooks {
		if hooks.Authenticate != nil && (hooks.Name == "" || slices.Contains(p.SourceNames(), hooks.Name)) {
			return fmt.Errorf("hooks that settle logins need a name that no backend has, and %q will not do; set one", hooks.Name)
		}
	}
	return nil
}
