package ldapbackend

import (
	"context"
	"errors"
	"slices"
	"strings"
	"time"

	"github.com/go-ldap/ldap/v3"

	"github.com/gatehouse-auth/gatehouse/delegate"
)

// A doubt describes groups whose membership cannot be known: one entry, or all that a
// filter finds. Their roles are reported as unknown.
type doubt struct {
	entry  *ldap.Entry
	filter string
	cause  string
}

func (w *groupWalk) doubt(group *ldap.Entry, cause string) {
	w.doubts = append(w.doubts, doubt{entry: group, cause: group.DN + ": " + cause})
}

func (w *groupWalk) doubtAll(cause string) {
	w.unbounded, w.causes = true, append(w.causes, cause)
}

// isTooLong reports whether a list of groups met the server's limit, or ours.
func isTooLong(err error) bool {
	code, _ := resultOf(err)
	return code == ldap.LDAPResultSizeLimitExceeded || code == ldap.LDAPResultAdminLimitExceeded || errors.Is(err, errTooManyGroups)
}

// walkDoubts adds the groups in doubt, and their parents. It runs after all certain groups
// are known, so every group that it adds is in doubt.
func (w *groupWalk) walkDoubts(ctx context.Context) error {
	w.doubting = true
	err := w.joinDoubts(ctx)
	if isTooLong(err) {
		w.doubtAll("too many groups are in doubt to list them; correct the other causes that are logged")
		return nil
	}
	return err
}

func (w *groupWalk) joinDoubts(ctx context.Context) error {
	for len(w.doubts) > 0 { // the walk may add more
		doubts := w.doubts
		w.doubts = nil
		for _, d := range doubts {
			before := len(w.groups)
			if d.entry == nil {
				w.queue = append(w.queue, d.filter)
			} else if err := w.joinUnlisted(ctx, d.entry); err != nil {
				return err
			}
			if len(w.groups) > before || d.entry == nil {
				w.causes = append(w.causes, d.cause)
			}
		}
		if err := w.walk(ctx); err != nil {
			return err
		}
	}
	return nil
}

// reportDoubts logs each cause once, since every re-check meets it again.
func (b *Backend) reportDoubts(ctx context.Context, causes []string) {
	for _, cause := range causes {
		delegate.Note(ctx, "group in doubt", cause)
		if _, seen := b.reported.LoadOrStore(cause, true); !seen {
			b.config.Logger.Warn("LDAP group membership cannot be known", "cause", cause)
		}
	}
}

// visibility says whether searches can tell who is in a group.
type visibility int

const (
	shown     visibility = iota
	hidden               // or absent, which looks the same
	elsewhere            // on another server, or in a tree that is not searched
)

// findMappedGroups extends the search to the trees of mapped groups, and notes
// those groups that it still cannot see into.
func (b *Backend) findMappedGroups(ctx context.Context, s searcher, l *layout, rootDSE *ldap.Entry) error {
	if b.controllers != nil {
		return nil // a catalog holds every tree, but not every group's members
	}
	for _, group := range b.roles.groups {
		if tree, ok := namingContextOf(rootDSE, group.dn); ok && !l.searches(group.dn) {
			entry, err := readEntry(ctx, s, tree.text, anyEntry, noAttributes)
			if err != nil {
				return err
			}
			if entry != nil {
				l.otherTrees = append(l.otherTrees, tree)
			}
		}
		seen, err := l.visibilityOf(ctx, s, group)
		if err != nil {
			return err
		}
		// Users who bind directly are often shown only the groups that they are in.
		if seen == elsewhere || seen == hidden && b.template == nil {
			l.unseen = append(l.unseen, group)
		}
	}
	return nil
}

func (l *layout) searches(name dn) bool {
	return anyHolds(l.groupRoots, name) || anyHolds(l.otherTrees, name)
}

func (l *layout) visibilityOf(ctx context.Context, s searcher, group subtree) (visibility, error) {
	if !l.searches(group.dn) {
		return elsewhere, nil
	}
	filter := allOf(l.classFilter(), l.membersShown())
	entries, err := s.search(ctx, entryRequest(group.text, filter, noAttributes))
	switch code, _ := resultOf(err); {
	case isServerFault(err):
		return hidden, searchError(err, group.text, "group")
	case code == ldap.LDAPResultReferral:
		return elsewhere, nil
	case len(entries) == 0:
		return hidden, nil
	}
	return shown, nil
}

// doubtUnseen checks again the mapped groups whose members could not be seen at first, so
// that a right granted since takes effect, and puts those that still cannot in doubt. A
// hidden group is not in doubt if memberOf lists the user's groups, as it would be listed
// there.
func (w *groupWalk) doubtUnseen(ctx context.Context, namedByMemberOf bool) error {
	listed := namedByMemberOf || !strings.EqualFold(w.memberOf, defaultMemberOf)
	for _, group := range w.unseen {
		switch seen, err := w.visibilityOf(ctx, w.sources[0], group); {
		case err != nil:
			return err
		case seen == elsewhere:
			w.doubt(&ldap.Entry{DN: group.text}, "a group line names it, and it is in no tree that is searched on this server; "+
				"check the DN, and add its tree to group_base_dn or use a Global Catalog")
		case seen == hidden && !listed:
			w.doubt(&ldap.Entry{DN: group.text}, "a group line names it, and it is absent, hidden or not of group_classes; "+
				"check the DN, and allow it and its members to be read")
		}
	}
	return nil
}

const (
	maxInspected = 1000 // groups in each tree
	maxOpaque    = 100  // with more opaque groups than this, any role is in doubt

	inspectionLifetime = time.Minute
)

// An inspection looks for opaque groups: those that can be listed, but whose members are
// hidden. A search for members skips them with no error. No filter finds them, since a
// filter on a hidden attribute matches nothing, and neither does its negation. So the list
// of all groups is compared with the list of those whose members are visible.
type inspection struct {
	among, clear string // filters
	cause        string

	// byMembers is set if it is the members that are hidden, in which case the users'
	// memberOf may still show them.
	byMembers bool
}

type opaqueGroups struct {
	entries []*ldap.Entry
	more    bool // there may be others
	expires time.Time
}

// membersShown returns a filter for groups whose members a search would find. An empty
// group matches if it visibly lacks the member attribute of its class.
func (l *layout) membersShown() string {
	shown := []string{equals("objectClass", dynamicClass)}
	var absent, classes, ownAbsent []string
	for _, attribute := range l.members {
		shown, absent = append(shown, "("+attribute+"=*)"), append(absent, "(!("+attribute+"=*))")
	}
	for _, kind := range [][2]string{{"groupOfNames", "member"}, {"groupOfUniqueNames", "uniqueMember"}, {"posixGroup", "memberUid"}} {
		if class := equals("objectClass", kind[0]); containsFold(l.members, kind[1]) {
			classes, ownAbsent = append(classes, class), append(ownAbsent, anyOf("(!"+class+")", "(!("+kind[1]+"=*))"))
		}
	}
	if len(classes) > 0 {
		shown = append(shown, allOf(append(ownAbsent, anyOf(classes...))...))
	}
	return anyOf(append(shown, allOf(absent...))...)
}

// doubtOpaque puts in doubt the groups whose members are hidden. It runs after the certain
// groups are known.
func (b *Backend) doubtOpaque(ctx context.Context, w *groupWalk, u *user) error {
	// Users who bind directly are often shown the members of their own groups alone.
	if w.hiddenLooksAbsent || b.template != nil && len(w.groups) > 0 {
		return nil
	}
	inspections := []inspection{{
		among: w.classFilter(), clear: w.membersShown(), byMembers: true,
		cause: "its members are hidden; allow them to be searched",
	}}
	if u.entry.GetEqualFoldAttributeValue("gidNumber") != "" {
		inspections = append(inspections, inspection{
			among: allOf(w.classFilter(), posixGroups), clear: "(gidNumber=*)",
			cause: "its gidNumber is hidden; allow that to be searched",
		})
	}
	for _, i := range inspections {
		opaque, err := b.recentlyOpaque(ctx, w, i)
		if err != nil {
			return err
		}
		if opaque.more {
			w.doubtAll(opaque.entries[0].DN + ", among many: " + i.cause)
			return nil
		}
		for _, entry := range opaque.entries {
			w.doubt(entry, i.cause)
		}
	}
	return nil
}

// recentlyOpaque caches an inspection's result for all logins, except with direct binds,
// where each user sees a different directory.
func (b *Backend) recentlyOpaque(ctx context.Context, w *groupWalk, i inspection) (opaqueGroups, error) {
	now := b.config.Now()
	if stored, ok := b.inspected.Load(i); ok {
		if opaque, _ := stored.(opaqueGroups); now.Before(opaque.expires) {
			return opaque, nil
		}
	}
	opaque, err := w.inspect(ctx, i)
	if err == nil && b.template == nil {
		opaque.expires = now.Add(inspectionLifetime)
		b.inspected.Store(i, opaque)
	}
	return opaque, err
}

func (w *groupWalk) inspect(ctx context.Context, i inspection) (opaque opaqueGroups, _ error) {
	partial := false
	for _, source := range w.sources {
		all, cut, err := firstEntries(ctx, source, source.root, i.among, maxInspected, w.groupAttributes())
		if err != nil {
			return opaque, err
		}
		// Entries come in the server's own order, so this list reaches at least as far.
		shown, _, err := firstEntries(ctx, source, source.root, allOf(i.among, i.clear), maxInspected, noAttributes)
		if err != nil {
			return opaque, err
		}
		isClear := map[string]bool{}
		for _, entry := range shown {
			isClear[entry.DN] = true
		}
		opaque.entries = append(opaque.entries, slices.DeleteFunc(all, func(entry *ldap.Entry) bool { return isClear[entry.DN] })...)
		partial = partial || cut
	}
	if i.byMembers {
		if covered, err := w.memberOfNames(ctx, opaque.entries); err != nil {
			return opaque, err
		} else if covered {
			opaque.entries = slices.DeleteFunc(opaque.entries, listsByDN)
		}
	}
	opaque.more = partial && len(opaque.entries) > 0 || len(opaque.entries) > maxOpaque
	return opaque, nil
}

// memberOfNames reports whether some user's memberOf shows one of the groups, and
// so whether the server keeps it up for such groups.
func (w *groupWalk) memberOfNames(ctx context.Context, groups []*ldap.Entry) (bool, error) {
	var terms []string
	for _, group := range groups[:min(len(groups), termsPerSearch)] {
		terms = append(terms, equals(w.memberOf, group.DN))
	}
	if len(terms) == 0 {
		return false, nil
	}
	users, _, err := firstEntries(ctx, w.sources[0], w.base, allOf(w.userFilter, anyOf(terms...)), 1, []string{w.memberOf})
	return len(users) > 0 && users[0].GetEqualFoldAttributeValue(w.memberOf) != "", err
}

// listsByDN reports whether a group is of a kind that memberOf can cover.
func listsByDN(group *ldap.Entry) bool {
	classes := group.GetEqualFoldAttributeValues("objectClass")
	return !containsFold(classes, "posixGroup") || containsFold(classes, "groupOfNames") ||
		containsFold(classes, "groupOfUniqueNames") || containsFold(classes, "groupOfMembers")
}

// firstEntries returns as much of a list as the server will give.
func firstEntries(ctx context.Context, s searcher, root subtree, filter string, limit int, attributes []string) (_ []*ldap.Entry, cut bool, _ error) {
	request := subtreeRequest(root.text, filter, attributes)
	request.SizeLimit = limit
	entries, err := s.search(ctx, request)
	if isServerFault(err) {
		return nil, false, searchError(err, root.text, "group_base_dn")
	}
	return entries, err != nil, nil
}
