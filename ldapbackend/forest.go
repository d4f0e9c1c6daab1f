package ldapbackend

import (
	"cmp"
	"context"
	"crypto/tls"
	"errors"
	"fmt"
	"maps"
	"slices"
	"strings"

	"github.com/go-ldap/ldap/v3"

	"github.com/gatehouse-auth/gatehouse/delegate"
)

// forest names the domains of an Active Directory. Domains go by their DNS
// names, in lower case.
type forest struct {
	shortNames map[string]string // NetBIOS names, by domain

	// home is the domain whose users need no prefix: that of the base, or else
	// the forest's root. It must not depend on which server was asked.
	home string

	// own is the domain of the server that was asked.
	own string

	// whole is set if searches go to a Global Catalog, and so reach every domain.
	whole bool
}

// isBeyondReach is true of a DN in a domain that searches do not reach. The forest may be nil.
func (f *forest) isBeyondReach(name dn) bool {
	return f != nil && !f.whole && f.own != "" && name.domain() != f.own
}

func discoverForest(ctx context.Context, s searcher, rootDSE *ldap.Entry, base dn) (*forest, error) {
	domainOf := func(entry *ldap.Entry, attribute string) string {
		name, _ := parseDN(entry.GetEqualFoldAttributeValue(attribute)) // no DN, no domain
		return name.domain()
	}
	f := &forest{
		shortNames: map[string]string{},
		home:       cmp.Or(base.domain(), domainOf(rootDSE, "rootDomainNamingContext")),
		own:        domainOf(rootDSE, "defaultNamingContext"),
	}
	if configuration := rootDSE.GetEqualFoldAttributeValue("configurationNamingContext"); configuration != "" {
		partitions := "CN=Partitions," + configuration
		entries, err := s.search(ctx, subtreeRequest(partitions, "(nETBIOSName=*)", []string{"nCName", "nETBIOSName"}))
		if code, _ := resultOf(err); err != nil && code != ldap.LDAPResultNoSuchObject {
			return nil, searchError(err, partitions, "bind_dn")
		}
		for _, entry := range entries {
			f.shortNames[domainOf(entry, "nCName")] = strings.ToLower(entry.GetEqualFoldAttributeValue("nETBIOSName"))
		}
	}
	return f, nil
}

// resolve returns the domain that a typed prefix or suffix names.
func (f *forest) resolve(typed string) (domain string, known bool) {
	typed = strings.ToLower(typed)
	if _, known := f.shortNames[typed]; known || typed == f.home {
		return typed, typed != ""
	}
	for domain, short := range f.shortNames {
		if short == typed {
			return domain, true
		}
	}
	return "", false
}

// implicitPrincipal reads account@domain, which Active Directory accepts
// whatever the userPrincipalName is.
func (f *forest) implicitPrincipal(name string) []term {
	account, suffix, _ := strings.Cut(name, "@")
	if domain, known := f.resolve(suffix); known && account != "" {
		return []term{{attribute: accountName, value: account, domain: domain}}
	}
	return nil
}

// qualify makes a name unique in the forest. No account's own name can hold a
// backslash, so a prefixed name is nobody else's.
func (f *forest) qualify(name, domain string) (string, error) {
	if domain == f.home {
		return name, nil
	}
	short := f.shortNames[domain]
	if short == "" {
		return "", fmt.Errorf("the domain %s was not in the forest's list of partitions; reload if it is new", domain)
	}
	return short + `\` + name, nil
}

// controllers are the domain controllers behind a Global Catalog. The catalog finds a
// user, but lacks expiry dates and other domains' global groups, and is read-only. So all
// other requests go to the user's own domain.
type controllers struct {
	byDomain map[string]*replicas
	own      *replicas // the catalog's hosts on their ordinary port, if known
}

// newControllers returns nil unless the endpoints are a catalog.
func newControllers(config *Config, service *serviceAccount, endpoints []endpoint, tlsConfig *tls.Config) (*controllers, error) {
	var own []endpoint
	for _, e := range endpoints {
		if e.isCatalog() {
			e.port = defaultPorts[e.scheme]
			own = append(own, e)
		}
	}
	switch {
	case len(own) == 0 && len(config.Domains) == 0:
		return nil, nil
	case len(own) > 0 && len(own) < len(endpoints):
		return nil, errors.New("some URLs are Global Catalogs (port 3268 or 3269) and some are not; make them all alike")
	case config.UserDN != "":
		return nil, errors.New("a Global Catalog needs a service account; use bind_dn in place of user_dn")
	}

	c := &controllers{byDomain: map[string]*replicas{}}
	if len(own) > 0 {
		c.own = newReplicas(config, service, own)
	}
	for _, domain := range slices.Sorted(maps.Keys(config.Domains)) {
		endpoints, err := config.endpoints(config.Domains[domain], tlsConfig)
		switch {
		case err != nil:
			return nil, fmt.Errorf("domain %s: %w", domain, err)
		case strings.ContainsAny(domain, "=/") || !strings.Contains(domain, "."):
			return nil, fmt.Errorf("domain %q is not a DNS name; write one such as emea.corp.example.com", domain)
		case slices.ContainsFunc(endpoints, endpoint.isCatalog):
			return nil, fmt.Errorf("domain %s: a Global Catalog will not do here; use port 636 or 389", domain)
		}
		c.byDomain[strings.ToLower(domain)] = newReplicas(config, service, endpoints)
	}
	return c, nil
}

func (c *controllers) of(domain string, f *forest) (*replicas, error) {
	if r := c.byDomain[domain]; r != nil {
		return r, nil
	}
	if c.own != nil && domain == f.own {
		return c.own, nil
	}
	return nil, fmt.Errorf("the user is in %s, and a Global Catalog knows only some of that domain's groups; "+
		"name its controllers with `domain %[1]s ldaps://...`", domain)
}

// atHome reads again, from their own domain, a user whom the catalog found.
func (b *Backend) atHome(ctx context.Context, l *layout, u *user) (account, error) {
	domain := u.dn.domain()
	home, err := b.controllers.of(domain, l.forest)
	if err != nil {
		return account{}, err
	}
	// The filter is tried again, since it may name attributes that the catalog lacks.
	filter := allOf(l.userFilter, equals(l.id, principalValue(u.entry, l.id)))
	entries, err := home.search(ctx, entryRequest(u.entry.DN, filter, l.userAttributes))
	if err != nil {
		return account{}, searchError(err, u.entry.DN, "the controllers in `domain "+domain+" ldaps://...`")
	}
	if len(entries) == 0 {
		return account{}, delegate.Refuse(delegate.UnknownUser, "the user does not match user_filter")
	}
	u.entry = entries[0]
	root, err := parseSubtree("DC=" + strings.ReplaceAll(domain, ".", ",DC="))
	sources := append([]groupSource{{home, root}}, l.groupSources(b.servers)...)
	return account{user: u, layout: l, home: home, sources: sources}, err
}

func (c *controllers) close() {
	for _, r := range c.byDomain {
		r.close()
	}
	if c.own != nil {
		c.own.close()
	}
}
