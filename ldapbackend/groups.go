package ldapbackend

import (
	"context"
	"fmt"
	"slices"
	"strings"

	"github.com/go-ldap/ldap/v3"
)

const (
	maxGroups = 10_000

	// termsPerSearch keeps a filter within what servers accept.
	termsPerSearch = 200
)

// A groupSource is a place where groups are sought.
type groupSource struct {
	searcher
	root subtree
}

type group struct {
	dn   dn
	text string // the DN as the directory spells it
	name string

	found    bool // a search for members returned it
	filtered bool // it is known to match group_filter
}

// groupWalk collects the groups of one user. It searches for the groups that
// list the user, then for those that list these, one search for each level.
// A memberOf value lets it skip ahead, and shows groups that list nobody.
type groupWalk struct {
	*layout
	sources []groupSource

	groups map[string]*group // by the key of the DN
	asked  []string          // membership filters that have been sent
	queue  []string          // and those that have not
	unread []*group          // named by memberOf
}

// groupsOf returns all of the user's groups, or an error and none.
func (l *layout) groupsOf(ctx context.Context, u *user, sources []groupSource, filter string) (map[string]*group, error) {
	w := &groupWalk{layout: l, sources: sources, groups: map[string]*group{}}
	if err := w.begin(ctx, u); err != nil {
		return nil, err
	}
	for len(w.queue) > 0 || len(w.unread) > 0 {
		step := w.searchLevel
		if len(w.queue) == 0 {
			step = w.readNamed
		}
		if err := step(ctx); err != nil {
			return nil, err
		}
	}
	if filter != "" {
		if err := w.applyFilter(ctx, filter); err != nil {
			return nil, err
		}
	}
	return w.groups, nil
}

func (w *groupWalk) begin(ctx context.Context, u *user) error {
	w.enqueue(u.entry.DN)
	if containsFold(w.members, "memberUid") {
		// As stored, not as typed: memberUid minds letter case.
		for _, uid := range orList(u.entry.GetEqualFoldAttributeValues("uid"), u.entry.GetEqualFoldAttributeValues(w.username)) {
			w.queue = append(w.queue, equals("memberUid", uid))
		}
	}
	if w.forest != nil {
		sid, ok := primaryGroupSID(u.entry)
		if !ok {
			return fmt.Errorf("the primary group of %s is unknown; allow objectSid and primaryGroupID to be read", u.entry.DN)
		}
		w.queue = append(w.queue, equals("objectSid", sid))
	}
	return w.followMemberOf(ctx, w.sources[0], u.entry)
}

// enqueue asks for the groups that list a DN.
func (w *groupWalk) enqueue(member string) {
	for _, attribute := range w.members {
		if !strings.EqualFold(attribute, "memberUid") {
			w.queue = append(w.queue, equals(attribute, member))
		}
	}
}

func (w *groupWalk) searchLevel(ctx context.Context) error {
	level := w.queue
	w.asked, w.queue = append(w.asked, level...), nil
	return w.search(ctx, w.classFilter(), level, func(source groupSource, entry *ldap.Entry) error {
		g, _, err := w.add(entry.DN)
		if err != nil {
			return err
		}
		g.found, g.name = true, principalValue(entry, w.groupName)
		return w.followMemberOf(ctx, source, entry)
	})
}

func (w *groupWalk) classFilter() string {
	classes := make([]string, len(w.groupClasses))
	for i, class := range w.groupClasses {
		classes[i] = equals("objectClass", class)
	}
	return anyOf(classes...)
}

// search visits the entries that match filter and any of the memberships.
func (w *groupWalk) search(ctx context.Context, filter string, memberships []string, visit func(groupSource, *ldap.Entry) error) error {
	for some := range slices.Chunk(memberships, termsPerSearch) {
		for _, source := range w.sources {
			request := subtreeRequest(source.root.text, allOf(filter, anyOf(some...)), []string{w.groupName, w.memberOf})
			entries, err := source.search(ctx, request)
			if err != nil {
				return fmt.Errorf("reading groups: %w", searchError(err, source.root.text, "group_base_dn"))
			}
			for _, entry := range entries {
				if err := visit(source, entry); err != nil {
					return err
				}
			}
		}
	}
	return nil
}

// add meets each group once, which is also what ends a cycle.
func (w *groupWalk) add(text string) (g *group, isNew bool, err error) {
	name, err := parseDN(text)
	if err != nil {
		return nil, false, err
	}
	if g := w.groups[name.key()]; g != nil {
		return g, false, nil
	}
	if len(w.groups) == maxGroups {
		return nil, false, fmt.Errorf("the user is in more than %d groups", maxGroups)
	}
	g = &group{dn: name, text: text}
	w.groups[name.key()] = g
	w.enqueue(text)
	return g, true, nil
}

func (w *groupWalk) followMemberOf(ctx context.Context, s searcher, entry *ldap.Entry) error {
	parents, err := allValues(ctx, s, entry, w.memberOf)
	if err != nil {
		return err
	}
	for _, parent := range parents {
		name, err := parseDN(parent)
		if err != nil {
			return fmt.Errorf("%s of %s: %w", w.memberOf, entry.DN, err)
		}
		if !anyHolds(w.groupRoots, name) {
			continue // such as FreeIPA's access rules
		}
		g, isNew, err := w.add(parent)
		if err != nil {
			return err
		}
		if isNew {
			w.unread = append(w.unread, g)
		}
	}
	return nil
}

// readNamed reads the groups that memberOf named and no search returned.
func (w *groupWalk) readNamed(ctx context.Context) error {
	named := w.unread
	w.unread = nil
	for _, g := range named {
		if g.found {
			continue
		}
		source := w.sourceOf(g)
		entry, err := readEntry(ctx, source, g.text, anyEntry, []string{w.groupName, w.memberOf})
		if err != nil {
			return err
		}
		if entry == nil {
			continue
		}
		g.name = principalValue(entry, w.groupName)
		if err := w.followMemberOf(ctx, source, entry); err != nil {
			return err
		}
	}
	return nil
}

// sourceOf prefers the last source, which in a forest is the catalog.
func (w *groupWalk) sourceOf(g *group) groupSource {
	for _, source := range slices.Backward(w.sources) {
		if g.dn.within(source.root.dn) {
			return source
		}
	}
	return w.sources[0]
}

// applyFilter marks the groups that match, which only the server can tell.
func (w *groupWalk) applyFilter(ctx context.Context, filter string) error {
	for _, g := range w.groups {
		if g.found || !w.withinBases(g) {
			continue
		}
		if g.name == "" {
			return fmt.Errorf("group_filter cannot be applied to %s; allow that group to be read", g.text)
		}
		entry, err := readEntry(ctx, w.sourceOf(g), g.text, filter, noAttributes)
		if err != nil {
			return err
		}
		g.filtered = entry != nil
	}
	return w.search(ctx, filter, w.asked, func(_ groupSource, entry *ldap.Entry) error {
		name, err := parseDN(entry.DN)
		if g := w.groups[name.key()]; g != nil {
			g.filtered = true
		}
		return err
	})
}

func (l *layout) withinBases(g *group) bool {
	return len(l.groupBases) == 0 || anyHolds(l.groupBases, g.dn)
}
