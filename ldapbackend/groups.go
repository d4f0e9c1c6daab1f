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

var errTooManyGroups = fmt.Errorf("the user is in more than %d groups", maxGroups)

// A groupSource is a place where groups are sought.
type groupSource struct {
	searcher
	root subtree
}

type group struct {
	dn      dn
	text    string // the DN as the directory spells it
	name    string
	aliases []string // its other names

	inDoubt  bool // the user may or may not be in it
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

	soughtSID string // of the primary group, until it is found

	doubts    []doubt
	doubting  bool     // the certain groups are all known
	unbounded bool     // the user may be in groups whose names are unknown too
	causes    []string // of the doubts that remained
}

// groupsOf returns a finished walk, or an error and no groups.
func (b *Backend) groupsOf(ctx context.Context, l *layout, u *user, sources []groupSource) (*groupWalk, error) {
	w := &groupWalk{layout: l, sources: sources, groups: map[string]*group{}}
	if err := w.begin(ctx, u); err != nil {
		return nil, err
	}
	if err := w.walk(ctx); err != nil {
		return nil, err
	}
	// A group in doubt gives no role, so it is simply taken to match.
	if b.config.GroupFilter != "" {
		if err := w.applyFilter(ctx, b.config.GroupFilter); err != nil {
			return nil, err
		}
	}
	w.doubtHiddenPrimaryGroup(u)
	if err := b.doubtOpaque(ctx, w, u); err != nil {
		return nil, err
	}
	if err := w.walkDoubts(ctx); err != nil {
		return nil, err
	}
	return w, nil
}

func (w *groupWalk) begin(ctx context.Context, u *user) error {
	w.enqueue(u.entry.DN)
	if containsFold(w.members, "memberUid") {
		if err := w.enqueueUIDs(ctx, u); err != nil {
			return err
		}
	}
	if err := w.followMemberOf(ctx, w.sources[0], u.entry); err != nil {
		return err
	}
	if err := w.doubtUnseen(ctx, len(w.groups) > 0); err != nil {
		return err
	}
	return w.joinImplicit(w, ctx, u)
}

func (w *groupWalk) walk(ctx context.Context) error {
	for len(w.queue) > 0 || len(w.unread) > 0 {
		step := w.searchLevel
		if len(w.queue) == 0 {
			step = w.readNamed
		}
		if err := step(ctx); err != nil {
			return err
		}
	}
	return nil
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
		return w.join(ctx, source, entry)
	})
}

// join adds a group that a search for members returned.
func (w *groupWalk) join(ctx context.Context, source groupSource, entry *ldap.Entry) error {
	g, _, err := w.add(entry.DN)
	if err != nil {
		return err
	}
	g.found = true
	if entry.GetEqualFoldAttributeValue("objectSid") == w.soughtSID {
		w.soughtSID = ""
	}
	return w.describe(ctx, source, g, entry)
}

// joinUnlisted adds a group that no such search would return.
func (w *groupWalk) joinUnlisted(ctx context.Context, entry *ldap.Entry) error {
	g, isNew, err := w.add(entry.DN)
	if err != nil || !isNew {
		return err
	}
	return w.describe(ctx, w.sourceOf(g), g, entry)
}

// describe takes a group's names and parents from its entry.
func (w *groupWalk) describe(ctx context.Context, s searcher, g *group, entry *ldap.Entry) error {
	g.name = principalValue(entry, w.groupName)
	g.aliases = slices.DeleteFunc(slices.Clone(entry.GetEqualFoldAttributeValues(w.groupName)),
		func(name string) bool { return name == g.name })
	return w.followMemberOf(ctx, s, entry)
}

func (l *layout) groupAttributes() []string {
	return append([]string{l.groupName, l.memberOf}, l.alsoOfGroup...)
}

func (l *layout) classFilter() string {
	classes := make([]string, len(l.groupClasses))
	for i, class := range l.groupClasses {
		classes[i] = equals("objectClass", class)
	}
	return anyOf(classes...)
}

// search visits the entries that match filter and any of the memberships.
func (w *groupWalk) search(ctx context.Context, filter string, memberships []string, visit func(groupSource, *ldap.Entry) error) error {
	for some := range slices.Chunk(memberships, termsPerSearch) {
		for _, source := range w.sources {
			request := subtreeRequest(source.root.text, allOf(filter, anyOf(some...)), w.groupAttributes())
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

// add records a group unless it is known already, which also ends a cycle of nested
// groups.
func (w *groupWalk) add(text string) (g *group, isNew bool, err error) {
	name, err := parseDN(text)
	if err != nil {
		return nil, false, err
	}
	if g := w.groups[name.key()]; g != nil {
		return g, false, nil
	}
	if len(w.groups) == maxGroups {
		return nil, false, errTooManyGroups
	}
	g = &group{dn: name, text: text, inDoubt: w.doubting}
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
		if w.forest.isBeyondReach(name) {
			// Only a controller that is also a catalog names it, and roles must not depend on which one answers.
			w.doubt(&ldap.Entry{DN: parent}, "it is in another domain; to have such groups count, use a Global Catalog (port 3269)")
			continue
		}
		searched := w.searches(name)
		if !searched && w.groupsUnder != "" {
			continue // such as FreeIPA's access rules
		}
		g, isNew, err := w.add(parent)
		if err != nil {
			return err
		}
		if isNew && searched {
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
		if err := w.describe(ctx, source, g, entry); err != nil {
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

// applyFilter asks the server which of the groups match group_filter, and marks them.
func (w *groupWalk) applyFilter(ctx context.Context, filter string) error {
	for _, g := range w.groups {
		if g.found || !w.withinBases(g) {
			continue
		}
		if g.name == "" {
			if anyHolds(w.groupRoots, g.dn) {
				w.causes = append(w.causes, g.text+": group_filter cannot be applied to it; allow it to be read, or remove it from "+w.memberOf)
			}
			g.filtered = true // it may match
			continue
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
