package ldapbackend

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"slices"
	"strings"

	"github.com/go-ldap/ldap/v3"
)

// layout is the configuration completed by what the directory says of itself.
// It does not change once it is made.
type layout struct {
	schema
	product        product
	userAttributes []string

	base       subtree
	groupRoots []subtree // where groups are sought
	groupBases []subtree // which of them give roles; all, if empty
	otherTrees []subtree // searched too, since they hold mapped groups
	unseen     []subtree // mapped groups whose members no search could find at first

	forest *forest // nil unless this is Active Directory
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

func (b *Backend) discover(ctx context.Context, s searcher) (*layout, error) {
	entries, err := s.search(ctx, entryRequest("", anyEntry, rootDSEAttributes))
	code, _ := resultOf(err)
	if err != nil && code != ldap.LDAPResultNoSuchObject && code != ldap.LDAPResultInsufficientAccessRights {
		return nil, searchError(err, "", "the URL")
	}
	rootDSE := new(ldap.Entry) // some servers hide it, and base_dn makes up for that
	if len(entries) > 0 {
		rootDSE = entries[0]
	}

	flavor := cmp.Or(b.config.Flavor, detectFlavor(rootDSE))
	l := &layout{schema: b.config.schemaFor(flavor), product: identifyProduct(rootDSE, b.config.Flavor)}
	l.userAttributes = l.attributesOfUser()
	if b.controllers != nil && flavor != activeDirectory {
		return nil, errors.New("a Global Catalog needs Active Directory, and this server is none; check the port and remove any domain option")
	}
	if err := b.findBase(ctx, s, l, rootDSE); err != nil {
		return nil, err
	}
	if err := b.findGroupTrees(ctx, s, l, rootDSE); err != nil {
		return nil, err
	}
	if flavor == activeDirectory {
		l.forest, err = discoverForest(ctx, s, rootDSE, l.base.dn)
		if err != nil {
			return nil, err
		}
	}
	if err := b.findMappedGroups(ctx, s, l, rootDSE); err != nil {
		return nil, err
	}
	b.config.Logger.Info("LDAP directory recognised", "flavor", flavor, "base_dn", l.base.text)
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

const (
	activeDirectory = "active_directory"
	openLDAP        = "openldap"
	directory389    = "389"
	freeIPA         = "freeipa"

	accountName   = "sAMAccountName"
	principalName = "userPrincipalName"

	defaultMemberOf = "memberOf"
)

// schema says where a directory keeps what a login needs.
type schema struct {
	// usersUnder and groupsUnder go in front of the naming context.
	usersUnder, groupsUnder string

	userFilter      string
	loginAttributes []string
	id, username    string
	fullName        []string // the first that has a value
	email           string
	profile         profile
	state           []string // operational for the most part, so asked for by name
	passwordTimes   []string // the first that an entry has counts

	groupClasses []string
	groupName    string
	members      []string
	memberOf     string
}

var flavors = map[string]schema{
	activeDirectory: {
		userFilter:      "(&(objectCategory=person)(objectClass=user))",
		loginAttributes: []string{accountName, principalName},
		id:              "objectGUID",
		username:        accountName,
		state:           []string{"userAccountControl", "accountExpires", "objectSid", "primaryGroupID"},
		passwordTimes:   []string{replicationMetadata, "pwdLastSet"},
		groupClasses:    []string{"group"},
		members:         []string{"member"},
	},
	openLDAP:     standardSchema("entryUUID", "pwdChangedTime"),
	directory389: standardSchema("nsUniqueId", "pwdUpdateTime"),
	freeIPA: {
		// A search from the root would meet everyone again under cn=compat.
		usersUnder:      "cn=users,cn=accounts,",
		groupsUnder:     "cn=groups,cn=accounts,",
		userFilter:      "(objectClass=person)",
		loginAttributes: []string{"uid", "krbPrincipalName"},
		id:              "ipaUniqueID",
		username:        "uid",
		state:           []string{"nsAccountLock", "krbPrincipalExpiration", "krbPasswordExpiration"},
		passwordTimes:   []string{"krbLastPwdChange"},
		groupClasses:    []string{"groupOfNames"},
		members:         []string{"member"},
	},
}

func standardSchema(id, passwordTime string) schema {
	return schema{
		userFilter:      "(|(objectClass=person)(objectClass=nsPerson)(objectClass=account)(objectClass=posixAccount))",
		loginAttributes: []string{"uid"},
		id:              id,
		username:        "uid",
		state:           []string{"nsAccountLock", "pwdAccountLockedTime", "pwdStartTime", "pwdEndTime", "shadowExpire"},
		passwordTimes:   []string{passwordTime, "createTimestamp"},
		groupClasses:    []string{"groupOfNames", "groupOfUniqueNames", "groupOfMembers", "groupOfURLs", "posixGroup"},
		members:         []string{"member", "uniqueMember", "memberUid"},
	}
}

func detectFlavor(rootDSE *ldap.Entry) string {
	const activeDirectoryCapability, freeIPAArc = "1.2.840.113556.1.4.800", "2.16.840.1.113730.3.8."
	isFreeIPA := func(oid string) bool { return strings.HasPrefix(oid, freeIPAArc) }
	switch {
	case slices.Contains(rootDSE.GetEqualFoldAttributeValues("supportedCapabilities"), activeDirectoryCapability):
		return activeDirectory
	case slices.ContainsFunc(rootDSE.GetEqualFoldAttributeValues("supportedExtension"), isFreeIPA):
		return freeIPA
	case strings.Contains(rootDSE.GetEqualFoldAttributeValue("vendorVersion"), "389-Directory"):
		return directory389
	}
	return openLDAP
}

// schemaFor lays the operator's choices over a flavor's.
func (c *Config) schemaFor(flavor string) schema {
	s := flavors[flavor]
	s.userFilter = cmp.Or(c.UserFilter, s.userFilter)
	s.id = cmp.Or(c.IDAttribute, s.id)
	s.username = cmp.Or(c.UsernameAttribute, s.username)
	s.fullName = orList(optional(c.NameAttribute), []string{"displayName", "cn"})
	s.email = cmp.Or(c.EmailAttribute, "mail")
	s.profile = c.profile()
	s.groupClasses = orList(c.GroupClasses, s.groupClasses)
	s.groupName = cmp.Or(c.GroupNameAttribute, "cn")
	s.members = orList(c.MemberAttributes, s.members)
	s.memberOf = cmp.Or(c.MemberOfAttribute, defaultMemberOf)
	// Mail comes last: people can often set their own.
	s.loginAttributes = orList(c.LoginAttributes, distinct([]string{s.username}, s.loginAttributes, []string{s.email}))
	return s
}

func (s *schema) attributesOfUser() []string {
	return distinct(s.loginAttributes, s.fullName, s.profile.attributes(), s.state, s.passwordTimes,
		[]string{s.id, s.username, s.email, s.memberOf, "uid", "gidNumber", "objectClass"})
}

func orList(chosen, fallback []string) []string {
	if len(chosen) > 0 {
		return chosen
	}
	return fallback
}

// distinct joins lists of attribute names, keeping the first of each.
func distinct(lists ...[]string) []string {
	var names []string
	for _, name := range slices.Concat(lists...) {
		if !containsFold(names, name) {
			names = append(names, name)
		}
	}
	return names
}

func containsFold(names []string, name string) bool {
	return slices.ContainsFunc(names, func(other string) bool { return strings.EqualFold(other, name) })
}
