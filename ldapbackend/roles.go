package ldapbackend

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"maps"
	"slices"
	"strings"

	"github.com/gatehouse-auth/gatehouse/delegate"
)

// roleMap is the operator's mapping from groups to roles.
type roleMap struct {
	byGroup map[string][]string // by the key of the DN
	groups  []subtree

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
		m.groups = append(m.groups, subtree{text, name})
		m.byGroup[name.key()] = append(m.byGroup[name.key()], roles...)
	}
	return m, nil
}

// membership holds the roles and groups of one user.
type membership struct {
	roles  []string
	groups []string // the DNs of all of them

	// The roles and DNs that the user may or may not have.
	rolesInDoubt, groupsInDoubt []string

	// otherNames are names of the user's groups that give no role, but that a deny rule
	// might use.
	otherNames []string

	// unbounded says that the user may have any role.
	unbounded bool
}

// maxRoleBytes is the longest role that a pipeline accepts.
const maxRoleBytes = 1024

// unknown returns the roles and groups that a rule must not assume the user lacks.
func (m membership) unknown() []string {
	names := m.lacking(slices.Concat(m.rolesInDoubt, m.groupsInDoubt, m.otherNames))
	// A pipeline would fail the login on such a list, so one group's bad entry could keep
	// everybody out. Report that any role is unknown instead.
	if m.unbounded || len(names) > maxGroups || slices.ContainsFunc(names, func(name string) bool {
		return name == delegate.AnyRole || len(name) > maxRoleBytes || !isText(name)
	}) {
		return []string{delegate.AnyRole}
	}
	return names
}

// lacking returns the names that are not among the roles, sorted.
func (m membership) lacking(names []string) []string {
	return slices.DeleteFunc(slices.Compact(slices.Sorted(slices.Values(names))), func(name string) bool {
		_, certain := slices.BinarySearch(m.roles, name)
		return certain
	})
}

func (b *Backend) membershipOf(ctx context.Context, l *layout, u *user, sources []groupSource) (m membership, _ error) {
	w, err := b.groupsOf(ctx, l, u, sources)
	if err != nil {
		return membership{}, err
	}
	b.reportDoubts(ctx, w.causes)
	m.unbounded = w.unbounded
	for _, g := range w.groups {
		roles, otherNames, err := b.rolesOf(l, g)
		if err != nil {
			return membership{}, err
		}
		m.otherNames = append(m.otherNames, otherNames...)
		if g.inDoubt {
			m.rolesInDoubt, m.groupsInDoubt = append(m.rolesInDoubt, roles...), append(m.groupsInDoubt, g.text)
		} else {
			m.roles, m.groups = append(m.roles, roles...), append(m.groups, g.text)
		}
	}
	slices.Sort(m.groups)
	m.roles = slices.Compact(slices.Sorted(slices.Values(m.roles)))
	return m, nil
}

// rolesOf returns the roles that a group gives, and its names that give none.
func (b *Backend) rolesOf(l *layout, g *group) (roles, otherNames []string, _ error) {
	if mapped, ok := b.roles.byGroup[g.dn.key()]; ok {
		return mapped, nil, nil
	}
	if b.config.MappedRolesOnly || !l.withinBases(g) || b.config.GroupFilter != "" && !g.filtered && !g.inDoubt {
		return nil, nil, nil
	}
	name := cmp.Or(g.name, namingValue(g.text, l.groupName))
	switch {
	case !anyHolds(l.groupRoots, g.dn):
		// Whoever runs another tree must not be able to hand out roles by naming groups.
		return nil, b.roles.unreserved(name), nil
	case g.name == "" && b.config.GroupFilter != "" && name != "":
		// The group is hidden, or was deleted, so nothing says that it matches the filter.
		return nil, b.roles.unreserved(name), nil
	case l.conflictMark != "" && strings.Contains(name, l.conflictMark):
		intended, _, _ := strings.Cut(name, l.conflictMark)
		return nil, b.roles.unreserved(intended), nil
	case name == "" && !g.inDoubt:
		return nil, nil, fmt.Errorf("the group %s has no readable %s; check group_name_attribute, "+
			"or leave the group out with group_base_dn or group_filter", g.text, l.groupName)
	}
	return b.roles.unreserved(name), b.roles.unreserved(g.aliases...), nil
}

func (m roleMap) unreserved(names ...string) []string {
	return slices.DeleteFunc(slices.Clone(names), func(name string) bool {
		return name == "" || m.reserved[delegate.NormalizeName(name)]
	})
}

// Roles is the roles of [Backend.Membership]. It fails if one of them is in doubt.
func (b *Backend) Roles(ctx context.Context, user delegate.Properties) ([]string, error) {
	m, err := b.membershipByName(ctx, user.Username)
	if m.unbounded {
		return nil, errors.New("some of the user's groups are unknown; the log says why")
	}
	if doubtful := m.lacking(m.rolesInDoubt); len(doubtful) > 0 {
		return nil, fmt.Errorf("whether the user has the role %q is unknown; the log says why", doubtful[0])
	}
	return m.roles, err
}

// Membership returns the groups of the entry that has the user's name, for a user
// whom another backend authenticated. It refuses if that entry is disabled or expired.
// With [Config.UserDN] it returns [delegate.ErrUnsupported].
func (b *Backend) Membership(ctx context.Context, user delegate.Properties) (delegate.Membership, error) {
	m, err := b.membershipByName(ctx, user.Username)
	return delegate.Membership{Roles: m.roles, Groups: m.groups, UnknownRoles: m.unknown()}, err
}

func (b *Backend) membershipByName(ctx context.Context, username string) (membership, error) {
	name, err := cleanName(username)
	if err != nil {
		return membership{}, err
	}
	a, err := b.locateInForce(ctx, (*layout).userByOwnName, name)
	if err != nil {
		return membership{}, err
	}
	return b.membershipOf(ctx, a.layout, a.user, a.sources)
}

// userByOwnName is stricter than a login, since no password confirms that the entry is the
// right one. It accepts no alias such as mail, and no other spelling, because the other
// backend may treat that as a different user.
func (l *layout) userByOwnName(ctx context.Context, s searcher, name string) (*user, error) {
	narrow := *l
	narrow.loginAttributes = []string{l.username}
	if containsFold(l.loginAttributes, l.principalName) {
		narrow.loginAttributes = append(narrow.loginAttributes, l.principalName)
	}
	narrow.states = nil // so that a former user's name stays ambiguous, and gets no successor's roles
	u, err := narrow.userByName(ctx, s, name)
	if err != nil {
		return nil, err
	}
	names := []string{u.username}
	for _, attribute := range narrow.loginAttributes[1:] {
		names = append(names, delegate.NormalizeName(principalValue(u.entry, attribute)))
	}
	if !slices.Contains(names, delegate.NormalizeName(name)) {
		return nil, delegate.Refuse(delegate.UnknownUser, "no user has exactly that name")
	}
	return u, nil
}

func (l *layout) groupSources(s searcher) (sources []groupSource) {
	for _, root := range slices.Concat(l.groupRoots, l.otherTrees) {
		sources = append(sources, groupSource{s, root})
	}
	return sources
}
