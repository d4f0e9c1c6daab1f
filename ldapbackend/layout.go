package ldapbackend

import (
	"context"
	"errors"
	"fmt"
	"time"

	"github.com/go-ldap/ldap/v3"
)

// layout is the configuration completed by what the directory says of itself.
// It does not change once it is made.
type layout struct {
	profile
	knownMake      *profile // what the server is known to be, or unknownMake
	userAttributes []string
	now            func() time.Time

	base       subtree
	groupRoots []subtree // where groups are sought
	groupBases []subtree // which of them give roles; all, if empty
	otherTrees []subtree // searched too, since they hold mapped groups
	unseen     []subtree // mapped groups whose members no search could find at first

	forest *forest // nil unless the directory has domains
}

var rootDSEAttributes = []string{
	"namingContexts", "defaultNamingContext", "rootDomainNamingContext", "configurationNamingContext",
	"supportedCapabilities", "supportedExtension", "vendorName", "vendorVersion", "objectClass",
}

// layoutFrom returns the layout, and asks the directory for it the first time. Several
// first logins may ask at once, which is harmless, and means that one which hangs does not
// hold up the rest.
func (b *Backend) layoutFrom(ctx context.Context, s searcher) (*layout, error) {
	if l := b.layout.Load(); l != nil {
		return l, nil
	}
	l, err := b.discover(ctx, s)
	if err != nil {
		return nil, err
	}
	b.layout.Store(l)
	return l, nil
}

// readRootDSE returns an empty entry if the server hides it. Then base_dn makes up for that.
func readRootDSE(ctx context.Context, s searcher) (*ldap.Entry, error) {
	entries, err := s.search(ctx, entryRequest("", anyEntry, rootDSEAttributes))
	code, _ := resultOf(err)
	if err != nil && code != ldap.LDAPResultNoSuchObject && code != ldap.LDAPResultInsufficientAccessRights {
		return nil, searchError(err, "", "the URL")
	}
	if len(entries) == 0 {
		return new(ldap.Entry), nil
	}
	return entries[0], nil
}

// newLayout returns a layout that knows the make of the server, and as yet none of its trees.
func (c *Config) newLayout(rootDSE *ldap.Entry) *layout {
	working, known := chooseProfiles(rootDSE, c.Flavor)
	l := &layout{profile: c.adapt(*working), knownMake: known, now: c.Now}
	l.userAttributes = l.attributesOfUser()
	return l
}

func (b *Backend) discover(ctx context.Context, s searcher) (*layout, error) {
	rootDSE, err := readRootDSE(ctx, s)
	if err != nil {
		return nil, err
	}
	l := b.config.newLayout(rootDSE)
	if b.controllers != nil && l.discoverForest == nil {
		return nil, errors.New("a Global Catalog needs Active Directory, and this server is none; check the port and remove any domain option")
	}
	if err := b.findBase(ctx, s, l, rootDSE); err != nil {
		return nil, err
	}
	if err := b.findGroupTrees(ctx, s, l, rootDSE); err != nil {
		return nil, err
	}
	if l.discoverForest != nil {
		l.forest, err = l.discoverForest(ctx, s, rootDSE, l.base.dn)
		if err != nil {
			return nil, err
		}
		l.forest.whole = b.controllers != nil
	}
	if err := b.findMappedGroups(ctx, s, l, rootDSE); err != nil {
		return nil, err
	}
	b.config.Logger.Info("LDAP directory recognised", "flavor", l.flavor, "base_dn", l.base.text)
	return l, nil
}

func (b *Backend) findBase(ctx context.Context, s searcher, l *layout, rootDSE *ldap.Entry) (err error) {
	contexts := rootDSE.GetEqualFoldAttributeValues("namingContexts")
	base := b.config.BaseDN
	switch preferred := rootDSE.GetEqualFoldAttributeValue("defaultNamingContext"); {
	case base != "":
	case b.controllers != nil:
		return nil // the empty base is a catalog's whole forest
	case preferred != "":
		base = l.usersUnder + preferred
	case len(contexts) == 1 && contexts[0] != "":
		base = l.usersUnder + contexts[0]
	case b.template != nil && b.template.parent != "":
		base = b.template.parent
	default:
		return fmt.Errorf("the server does not say which tree holds the users (it lists %q); set base_dn", contexts)
	}
	l.base, err = parseSubtree(base)
	if err != nil || b.template != nil {
		return err // users who bind directly may see no more than their own entry
	}
	entry, err := readEntry(ctx, s, base, anyEntry, noAttributes)
	if err == nil && entry == nil {
		err = fmt.Errorf("%q does not exist, or is hidden from the account that searches; "+
			"check base_dn against the server's trees, %q", base, contexts)
	}
	return err
}

// findGroupTrees seeks groups in the whole tree that holds the users, because
// base_dn often leaves them out and nesting may pass through any of them.
func (b *Backend) findGroupTrees(ctx context.Context, s searcher, l *layout, rootDSE *ldap.Entry) error {
	root := l.base
	if tree, ok := namingContextOf(rootDSE, l.base.dn); ok {
		var err error
		root, err = parseSubtree(l.groupsUnder + tree.text)
		if err != nil {
			return err
		}
	}
	if b.controllers != nil {
		l.groupRoots = []subtree{{}}
	} else if entry, err := readEntry(ctx, s, root.text, anyEntry, noAttributes); err != nil {
		return err
	} else if entry != nil {
		l.groupRoots = []subtree{root}
	}

	for _, text := range b.config.GroupBases {
		entry, err := readEntry(ctx, s, text, anyEntry, noAttributes)
		if err != nil {
			return err
		}
		if entry == nil {
			return fmt.Errorf("%q does not exist, or is hidden from the account that searches; check group_base_dn", text)
		}
		base, err := parseSubtree(text)
		if err != nil {
			return err
		}
		l.groupBases = append(l.groupBases, base)
		if !anyHolds(l.groupRoots, base.dn) {
			l.groupRoots = append(l.groupRoots, base)
		}
	}
	if len(l.groupRoots) == 0 {
		return fmt.Errorf("groups cannot be sought, because %q is hidden from the account that searches; "+
			"let it read there, or set group_base_dn", root.text)
	}
	return nil
}

// namingContextOf returns the nearest of the server's trees that holds a DN.
func namingContextOf(rootDSE *ldap.Entry, name dn) (nearest subtree, found bool) {
	for _, text := range rootDSE.GetEqualFoldAttributeValues("namingContexts") {
		if tree, err := parseSubtree(text); err == nil && name.within(tree.dn) && len(tree.dn) > len(nearest.dn) {
			nearest, found = tree, true
		}
	}
	return nearest, found
}
