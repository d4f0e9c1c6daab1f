package ldapbackend

import (
	"cmp"
	"context"
	"fmt"
	"maps"
	"slices"

	"github.com/gatehouse-auth/gatehouse/delegate"
)

// roleMap is the operator's mapping from groups to roles.
type roleMap struct {
	byGroup map[string][]string // by the key of the DN

	// reserved holds the mapped roles, normalised. Whoever can create a group
	// chooses its name, so a name alone never yields one of these.
	reserved map[string]bool
}

func newRoleMap(mapping map[string][]string) (roleMap, error) {
	m := roleMap{byGroup: map[string][]string{}, reserved: map[string]bool{}}
	for _, text := range slices.Sorted(maps.Keys(mapping)) {
		name, err := parseDN(text)
		if err != nil || len(name) < 2 {
			return m, fmt.Errorf("group %q is not a group's full DN; write one such as cn=staff,ou=groups,dc=example,dc=com", text)
		}
		roles := mapping[text]
		for _, role := range roles {
			m.reserved[delegate.NormalizeName(role)] = true
		}
		if len(roles) == 0 || m.reserved[""] {
			return m, fmt.Errorf("group %s needs one or more roles, none of them empty", text)
		}
		m.byGroup[name.key()] = append(m.byGroup[name.key()], roles...)
	}
	return m, nil
}

func (b *Backend) rolesOf(ctx context.Context, l *layout, u *user, sources []groupSource) ([]string, error) {
	groups, err := l.groupsOf(ctx, u, sources, b.config.GroupFilter)
	if err != nil {
		return nil, err
	}
	var roles []string
	for key, g := range groups {
		if mapped, ok := b.roles.byGroup[key]; ok {
			roles = append(roles, mapped...)
			continue
		}
		if b.config.MappedRolesOnly || !l.withinBases(g) || b.config.GroupFilter != "" && !g.filtered {
			continue
		}
		name := cmp.Or(g.name, namingValue(g.text, l.groupName))
		if name == "" {
			return nil, fmt.Errorf("the group %s has no readable %s; check group_name_attribute, "+
				"or leave the group out with group_base_dn or group_filter", g.text, l.groupName)
		}
		if !b.roles.reserved[delegate.NormalizeName(name)] {
			roles = append(roles, name)
		}
	}
	slices.Sort(roles)
	return slices.Compact(roles), nil
}

func (l *layout) groupSources(s searcher) []groupSource {
	sources := make([]groupSource, len(l.groupRoots))
	for i, root := range l.groupRoots {
		sources[i] = groupSource{s, root}
	}
	return sources
}
