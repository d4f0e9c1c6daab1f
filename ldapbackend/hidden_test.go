package ldapbackend

import (
	"fmt"
	"slices"
	"strings"
	"testing"

	"github.com/go-ldap/ldap/v3"

	"github.com/gatehouse-auth/gatehouse/delegate"
	"github.com/gatehouse-auth/gatehouse/internal/testenv"
)

func mapping(group, role string) func(*Config) {
	return func(c *Config) { c.Roles = map[string][]string{group: {role}} }
}

func wantUnknown(t *testing.T, user delegate.Properties, want ...string) {
	t.Helper()
	if slices.Sort(want); !slices.Equal(user.UnknownRoles, want) {
		t.Errorf("%s may have %q, want %q", user.Username, user.UnknownRoles, want)
	}
}

func TestAGroupInAnotherTreeGivesItsDNAndMappedRolesOnly(t *testing.T) {
	server := testenv.Shared389(t)
	d := server.Directory
	name, tree := addUser(t, d), "o="+unique("partners")
	inner, outer := "cn=agency,"+tree, "cn=outsiders,"+tree
	server.AddTree(t, tree, "organization")
	d.Add(t, inner, testenv.Attributes{"objectClass": {"groupOfNames"}, "member": {d.UserDN(name)}})
	d.Add(t, outer, testenv.Attributes{"objectClass": {"groupOfNames"}, "member": {inner}})

	b := open(t, configFor(d), mapping(outer, "contractors"))
	user := logIn(t, b, name)
	wantRoles(t, user, "contractors")
	if wantUnknown(t, user, "agency"); !slices.Equal(user.Groups, []string{inner, outer}) {
		t.Errorf("mapped: got %q", user.Groups)
	}
	wantUnknown(t, logIn(t, b, "bob"))
	d.Admin(t, func(conn *ldap.Conn) error { return conn.Del(ldap.NewDelRequest(outer, nil)) })
	wantRoles(t, logIn(t, b, name))

	d.AddValues(t, d.UserDN(name), "objectClass", "nsMemberOf")
	d.Set(t, d.UserDN(name), "memberOf", inner)
	for _, filter := range []string{"", "(cn=*)"} {
		user = logIn(t, open(t, configFor(d), func(c *Config) { c.GroupFilter = filter }), name)
		wantRoles(t, user)
		if wantUnknown(t, user, "agency"); !slices.Equal(user.Groups, []string{inner}) {
			t.Errorf("named by memberOf: got %q", user.Groups)
		}
	}
}

func TestAMappedGroupIsInDoubtUntilItIsSeen(t *testing.T) {
	onEach(t, func(t *testing.T, d *testenv.Directory) {
		const nowhere = "cn=gone,o=nowhere"
		wantUnknown(t, logIn(t, open(t, configFor(d), mapping(nowhere, "guests")), "bob"), "guests", nowhere)

		name, group := addUser(t, d), unique("later")
		b := open(t, configFor(d), mapping(d.GroupDN(group), "guests"))
		wantUnknown(t, logIn(t, b, name), "guests", d.GroupDN(group))
		d.AddGroup(t, group)
		wantUnknown(t, logIn(t, b, name))
	})
}

func TestAMappedGroupThatHidesItsMembersIsInDoubt(t *testing.T) {
	onStandardHiding(t, "member", func(t *testing.T, d *testenv.Directory) {
		user := logIn(t, open(t, configFor(d), mapping(d.GroupDN("staff"), "guests")), "bob")
		wantRoles(t, user)
		if !slices.Contains(user.UnknownRoles, "guests") || !slices.Contains(user.UnknownRoles, d.GroupDN("staff")) {
			t.Errorf("got %q", user.UnknownRoles)
		}
	})
	t.Run("unless memberOf tells", func(t *testing.T) {
		d := testenv.StartOpenLDAP(t, "access to attrs=member by * none", "overlay memberof").Directory
		b := open(t, configFor(d), mapping(d.GroupDN("engineers"), "guests"))
		wantRoles(t, logIn(t, b, "alice"), "guests", "staff")
		wantUnknown(t, logIn(t, b, "bob"))
	})
}

func TestAMappedGroupBehindAReferralIsInDoubt(t *testing.T) {
	d := testenv.StartOpenLDAP(t, "overlay memberof").Directory
	branch := "ou=branch," + d.BaseDN
	d.Add(t, branch, testenv.Attributes{"objectClass": {"referral", "extensibleObject"}, "ref": {d.PlainURL + "/ou=groups," + d.BaseDN}})
	wantUnknown(t, logIn(t, open(t, configFor(d), mapping("cn=temps,"+branch, "guests")), "bob"), "guests", "cn=temps,"+branch)
}

func TestAWindowsPrimaryGroupCountsOrIsInDoubt(t *testing.T) {
	alice, bob := windowsUser("alice", 1, 1001), windowsUser("bob", 1, 1002)
	alice["primaryGroupID"], bob["primaryGroupID"] = []string{"2001"}, []string{"2002"}
	temps := windowsGroup("temps")
	temps["objectSid"] = []string{sid(1, 2001)}
	b := open(t, windows(map[string]testenv.Attributes{
		"CN=Alice," + corp: alice, "CN=Bob," + corp: bob, "CN=Zoe," + corp: windowsUser("zoe", 1, 1003), "CN=temps," + corp: temps,
	}).start(t))
	wantRoles(t, logIn(t, b, "alice"), "temps")
	wantUnknown(t, logIn(t, b, "alice"))
	wantUnknown(t, logIn(t, b, "bob"), delegate.AnyRole)
	wantUnknown(t, logIn(t, b, "zoe"), "Domain Users", "CN=Domain Users,CN=Users,"+corp)
}

func TestDynamicGroupsCutShortByTheServerPutEveryRoleInDoubt(t *testing.T) {
	d := testenv.StartOpenLDAP(t, "sizelimit 5").Directory
	for i := range 8 {
		addDynamicGroup(t, d, fmt.Sprint("dynamic", i), "ldap:///"+d.UserDN("bob"))
	}
	b := open(t, configFor(d))
	user := logIn(t, b, "bob")
	wantRoles(t, user, "staff")
	wantUnknown(t, user, delegate.AnyRole)
	_, err := b.Roles(t.Context(), user)
	wantError(t, err, "unknown")
}

func TestDoubtsThatCannotBeListedKeepNobodyOut(t *testing.T) {
	d := testenv.StartOpenLDAP(t, "sizelimit 5", "access to dn.children=ou=people,dc=example,dc=test attrs=gidNumber by * none").Directory
	for i := range 8 {
		d.Add(t, d.GroupDN(fmt.Sprint("private", i)), testenv.Attributes{"objectClass": {"posixGroup"}, "gidNumber": {fmt.Sprint(i)}})
	}
	b := open(t, configFor(d))
	wantUnknown(t, logIn(t, b, addPOSIXUser(t, d, "7")), delegate.AnyRole)
	wantUnknown(t, logIn(t, b, "bob"))

	addDynamicGroup(t, d, "bad", "nonsense")
	d.AddValues(t, d.GroupDN("bad"), "cn", strings.Repeat("x", maxRoleBytes+1))
	wantUnknown(t, logIn(t, b, "bob"), delegate.AnyRole)
}

func TestTheRolesOf389CountOnceTheirAttributeIsNamed(t *testing.T) {
	d := testenv.Shared389(t).Directory
	name, role := addUser(t, d), "cn=temps,ou=people,"+d.BaseDN
	d.Add(t, role, testenv.Attributes{"objectClass": {"ldapSubEntry", "nsRoleDefinition", "nsSimpleRoleDefinition", "nsManagedRoleDefinition"}})
	t.Cleanup(func() { d.Admin(t, func(conn *ldap.Conn) error { return conn.Del(ldap.NewDelRequest(role, nil)) }) })
	d.Set(t, d.UserDN(name), "nsRoleDN", role)
	b := open(t, configFor(d), func(c *Config) { c.MemberOfAttribute = "nsRoleDN" }, mapping(role, "guests"))
	wantRoles(t, logIn(t, b, name), "guests")
	wantUnknown(t, logIn(t, b, "bob"))
}
