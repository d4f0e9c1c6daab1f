package ldapbackend

import (
	"cmp"
	"context"
	"slices"
	"strings"
	"time"

	"github.com/go-ldap/ldap/v3"
)

// A profile holds all that differs between makes of directory. Each is in a file of its
// own. A function that may be nil says so.
type profile struct {
	// flavor is the name in the configuration, and title the one for people.
	flavor, title string

	recognises func(rootDSE *ldap.Entry) bool

	// The defaults that an operator can override, and the attributes that are read.
	schema

	// discoverForest is nil where there are no domains.
	discoverForest func(ctx context.Context, s searcher, rootDSE *ldap.Entry, base dn) (*forest, error)

	// terms lists the ways in which a typed name can match, the highest priority first.
	terms func(l *layout, name string) []term

	// ownName picks an entry's name among an attribute's values. The rest are aliases.
	ownName func(entry *ldap.Entry, attribute string) string

	// isCopy, which may be nil, is true of an entry that looks like a user's and is only a
	// by-product of the server's, such as the loser of a replication conflict.
	isCopy func(u *user, base dn) bool

	// conflictMark, if set, follows the name of the later of two groups that were given one DN
	// on different replicas.
	conflictMark string

	// states are the ways in which an entry can say that it may not log in. The first that
	// applies gives the reason.
	states []state

	// requiredState names an attribute that every user has. If it is hidden, so is
	// whether the user is disabled.
	requiredState string

	// passwordChanged returns when the password was last set, or zero.
	passwordChanged func(entry *ldap.Entry) time.Time

	// joinImplicit adds the groups that do not list the user, such as the primary one.
	joinImplicit func(w *groupWalk, ctx context.Context, u *user) error

	// hiddenLooksAbsent is set if a filter takes a hidden attribute for an absent one, so
	// that groups with hidden members cannot be told from empty ones.
	hiddenLooksAbsent bool

	// urlAttributesIgnored is set if a memberURL that names attributes still defines a group.
	urlAttributesIgnored bool

	// readBind and readChange, which may be nil, classify a failed bind and a failed change
	// of password that are in this make's own words. For any other they return nil.
	readBind, readChange func(r reply) error

	// provesPassword is true of a failed bind that this make answers only to a password
	// that is right but expired. It is nil if there is no such answer.
	provesPassword func(r reply) bool

	// changeAsUser changes a password on its owner's connection. changeAsService does so on
	// the service account's, after a reply that satisfied provesPassword.
	changeAsUser, changeAsService func(client *ldap.Conn, change passwordChange) error

	// lockouts reads the rules by which wrong passwords lock an account.
	lockouts func(ctx context.Context, s searcher, rootDSE *ldap.Entry) ([]Lockout, error)
}

// profiles are in the order of recognition: FreeIPA is built on 389, so it comes before.
var profiles = []*profile{activeDirectory, freeIPA, directory389, openLDAP}

// unknownMake stands for a server that is not recognised. No failed bind proves a password there.
var unknownMake = new(profile)

// profileNamed returns nil for an unknown flavor.
func profileNamed(flavor string) *profile {
	return firstProfile(func(p *profile) bool { return p.flavor == flavor })
}

func firstProfile(wanted func(*profile) bool) *profile {
	if i := slices.IndexFunc(profiles, wanted); i >= 0 {
		return profiles[i]
	}
	return nil
}

func flavorNames() string {
	var names []string
	for _, p := range profiles {
		names = append(names, p.flavor)
	}
	return strings.Join(slices.Sorted(slices.Values(names)), ", ")
}

// chooseProfiles returns the profile to work by, and that of the make which the server is
// known to be. They differ if the server is not recognised, or the operator has named
// another flavor as the nearest.
func chooseProfiles(rootDSE *ldap.Entry, flavor string) (working, known *profile) {
	configured := profileNamed(flavor)
	recognised := firstProfile(func(p *profile) bool { return p.recognises(rootDSE) })
	working = cmp.Or(configured, recognised, openLDAP)
	anonymous := rootDSE.GetEqualFoldAttributeValue("vendorName") == "" && rootDSE.GetEqualFoldAttributeValue("vendorVersion") == ""
	switch {
	case configured != nil && configured.provesPassword == nil:
		return working, configured // the more cautious of the two
	case recognised != nil:
		return working, recognised
	case anonymous && configured != nil:
		return working, configured
	}
	return working, unknownMake
}

// inAnyWords classifies a reply by the words of every make, since the server may be a proxy
// for another, and the service account binds before the make is known.
func inAnyWords(r reply, reader func(*profile) func(reply) error) error {
	for _, p := range profiles {
		if read := reader(p); read != nil {
			if outcome := read(r); outcome != nil {
				return outcome
			}
		}
	}
	return nil
}

const defaultMemberOf = "memberOf"

// schema says where a directory keeps what a login needs.
type schema struct {
	// usersUnder and groupsUnder go in front of the naming context.
	usersUnder, groupsUnder string

	userFilter      string
	loginAttributes []string
	principalName   string // the login attribute that holds name@realm, if there is one
	id, username    string
	fullName        []string // the first that has a value
	email           string
	described       descriptiveAttributes

	// alsoOfUser and alsoOfGroup are what the profile's functions read, beside its states.
	alsoOfUser, alsoOfGroup []string

	groupClasses []string
	groupName    string
	members      []string
	memberOf     string
}

// standardSchema is that of RFC 4519 and RFC 2307, with a server's own attribute as the id.
func standardSchema(id string, alsoOfUser ...string) schema {
	return schema{
		userFilter:      "(|(objectClass=person)(objectClass=nsPerson)(objectClass=account)(objectClass=posixAccount))",
		loginAttributes: []string{"uid"},
		id:              id,
		username:        "uid",
		alsoOfUser:      append(alsoOfUser, "x500UniqueIdentifier"),
		alsoOfGroup:     []string{"objectClass"},
		groupClasses:    []string{"groupOfNames", "groupOfUniqueNames", "groupOfMembers", "groupOfURLs", "posixGroup"},
		members:         []string{"member", "uniqueMember", "memberUid"},
	}
}

// adapt lays the operator's choices over a profile's.
func (c *Config) adapt(p profile) profile {
	p.userFilter = cmp.Or(c.UserFilter, p.userFilter)
	p.id = cmp.Or(c.IDAttribute, p.id)
	p.username = cmp.Or(c.UsernameAttribute, p.username)
	p.fullName = orList(optional(c.NameAttribute), []string{"displayName", "cn"})
	p.email = cmp.Or(c.EmailAttribute, "mail")
	p.described = c.descriptiveAttributes()
	p.groupClasses = orList(c.GroupClasses, p.groupClasses)
	p.groupName = cmp.Or(c.GroupNameAttribute, "cn")
	p.members = orList(c.MemberAttributes, p.members)
	p.memberOf = cmp.Or(c.MemberOfAttribute, defaultMemberOf)
	// Mail comes last: people can often set their own.
	p.loginAttributes = orList(c.LoginAttributes, distinct([]string{p.username}, p.loginAttributes, []string{p.email}))
	return p
}

// attributesOfUser names each attribute, since a server sends operational ones only on request.
func (p *profile) attributesOfUser() []string {
	names := distinct(p.loginAttributes, p.fullName, p.described.names(), p.alsoOfUser,
		[]string{p.id, p.username, p.email, p.memberOf, "uid", "sn", "gidNumber", "objectClass"})
	for _, s := range p.states {
		names = distinct(names, s.attributes)
	}
	return names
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
