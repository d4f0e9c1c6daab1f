package ldapbackend

import (
	"fmt"
	"slices"
	"strings"
	"testing"

	"github.com/gatehouse-auth/gatehouse/internal/testenv"
)

func TestThePrimaryGroupCountsWithItsParents(t *testing.T) {
	d := testenv.SharedActiveDirectory(t).Directory
	got := logIn(t, open(t, configFor(d)), addUser(t, d)).Roles
	if want := []string{"Domain Users", "Users"}; !slices.Equal(got, want) {
		t.Errorf("got %q, want %q", got, want)
	}
}

func TestEveryKindOfMembershipCounts(t *testing.T) {
	onFresh(t, func(t *testing.T, d *testenv.Directory) {
		d.AddUser(t, testenv.User{Name: "Carol"})
		d.Add(t, d.GroupDN("unique"), testenv.Attributes{"objectClass": {"groupOfUniqueNames"}, "uniqueMember": {d.UserDN("Carol")}})
		d.Add(t, d.GroupDN("posix"), testenv.Attributes{"objectClass": {"posixGroup"}, "gidNumber": {"1"}, "memberUid": {"Carol"}})
		d.Add(t, d.GroupDN("namesake"), testenv.Attributes{"objectClass": {"posixGroup"}, "gidNumber": {"2"}, "memberUid": {"carol"}})
		d.Add(t, d.GroupDN("no group"), testenv.Attributes{"objectClass": {"device", "extensibleObject"}, "member": {d.UserDN("Carol")}})
		d.AddValues(t, d.GroupDN("staff"), "member", d.GroupDN("unique"))

		config := configFor(d)
		wantRoles(t, logIn(t, open(t, config), "carol"), "posix", "staff", "unique")
		wantRoles(t, logIn(t, open(t, config, func(c *Config) { c.MemberAttributes = []string{"memberUid"} }), "carol"), "posix")
		wantRoles(t, logIn(t, open(t, config, func(c *Config) { c.GroupClasses = []string{"device"} }), "carol"), "no group")
	})
}

func TestMemberOfShowsGroupsThatHideTheirMembers(t *testing.T) {
	d := testenv.StartOpenLDAP(t, "access to attrs=member by * none", "overlay memberof")
	config := configFor(d.Directory)
	wantRoles(t, logIn(t, open(t, config), "alice"), "engineers", "staff")
	wantRoles(t, logIn(t, open(t, config, func(c *Config) { c.GroupFilter = "(cn=staff)" }), "alice"), "staff")
}

func TestAGroupThatCannotBeReadIsNotGuessedAt(t *testing.T) {
	d := testenv.StartOpenLDAP(t, `access to dn.exact="cn=staff,ou=groups,dc=example,dc=test" by * none`, "overlay memberof")
	config := configFor(d.Directory)
	wantRoles(t, logIn(t, open(t, config), "bob"), "staff")
	bob := logIn(t, open(t, config, func(c *Config) { c.GroupFilter = "(cn=*)" }), "bob")
	wantRoles(t, bob)
	wantUnknown(t, bob, "staff")
}

func TestNestingEndsAtACycle(t *testing.T) {
	onEach(t, func(t *testing.T, d *testenv.Directory) {
		a, b, c := unique("a"), unique("b"), unique("c")
		d.AddGroup(t, a)
		d.AddGroup(t, b, a)
		d.AddGroup(t, c, b)
		d.AddValues(t, d.GroupDN(c), "member", d.GroupDN(a))
		wantRoles(t, logIn(t, open(t, configFor(d)), addUser(t, d, c)), a, b, c)
	})
}

func addToManyGroups(t *testing.T, d *testenv.Directory, user, class string, n int) (groups []string) {
	prefix := unique("many")
	for i := range n {
		groups = append(groups, fmt.Sprint(prefix, i))
		d.Add(t, d.GroupDN(groups[i]), testenv.Attributes{"objectClass": {class}, "member": {d.UserDN(user)}})
	}
	return groups
}

func TestHundredsOfGroupsArriveWhole(t *testing.T) {
	t.Run("ActiveDirectory", func(t *testing.T) {
		d := testenv.SharedActiveDirectory(t).Directory
		name := addUser(t, d)
		groups := addToManyGroups(t, d, name, "group", termsPerSearch+10)
		wantRoles(t, logIn(t, open(t, configFor(d)), name), groups...)
	})
	t.Run("OpenLDAP, in pages", func(t *testing.T) {
		d := testenv.StartOpenLDAP(t, "limits users size.prtotal=unlimited").Directory
		groups := addToManyGroups(t, d, "bob", "groupOfNames", pageSize+10)
		wantRoles(t, logIn(t, open(t, configFor(d)), "bob"), append(groups, "staff")...)
	})
}

func TestAListCutShortByTheServerIsNeverReturned(t *testing.T) {
	d := testenv.StartOpenLDAP(t, "sizelimit 5").Directory
	addToManyGroups(t, d, "bob", "groupOfNames", 8)
	wantUnchecked(t, open(t, configFor(d)), "bob", "reading groups", "size limit")
}

func TestGroupsOutsideTheLimitGrantNothingButStillNest(t *testing.T) {
	onEach(t, func(t *testing.T, d *testenv.Directory) {
		name, outer := addUser(t, d), unique("outer")
		class := "groupOfNames"
		if strings.HasPrefix(d.UserDN(name), "cn=") {
			class = "group"
		}
		unit := "ou=" + unique("elsewhere") + "," + d.BaseDN
		d.Add(t, unit, testenv.Attributes{"objectClass": {"organizationalUnit"}})
		d.Add(t, "cn=staff,"+unit, testenv.Attributes{"objectClass": {class}, "member": {d.UserDN(name)}})
		d.AddGroup(t, outer)
		d.AddValues(t, d.GroupDN(outer), "member", "cn=staff,"+unit)
		d.Set(t, d.GroupDN(outer), "description", "role")

		wantRoles(t, logIn(t, open(t, configFor(d)), name), outer, "staff")
		for _, limit := range []func(*Config){
			func(c *Config) { c.GroupBases = []string{"OU=Groups, " + d.BaseDN} },
			func(c *Config) { c.GroupFilter = "(description=role)" },
		} {
			if got := logIn(t, open(t, configFor(d), limit), name).Roles; !slices.Equal(got, []string{outer}) {
				t.Errorf("got %q, want only %s", got, outer)
			}
		}
	})
}

func TestAMappedRoleComesOnlyFromItsGroup(t *testing.T) {
	onEach(t, func(t *testing.T, d *testenv.Directory) {
		admins := unique("admins")
		d.AddGroup(t, strings.ToUpper(admins))
		namesake := addUser(t, d, strings.ToUpper(admins))
		config := configFor(d)
		config.Roles = map[string][]string{strings.ToUpper(d.GroupDN("engineers")): {admins, "builders"}}

		b := open(t, config)
		wantRoles(t, logIn(t, b, "alice"), admins, "builders", "staff")
		wantRoles(t, logIn(t, b, namesake))
		wantRoles(t, logIn(t, open(t, config, func(c *Config) { c.MappedRolesOnly = true }), "alice"), admins, "builders")
	})
}

func TestSeparatorsInAGroupNameMakeNoSecondRole(t *testing.T) {
	onFresh(t, func(t *testing.T, d *testenv.Directory) {
		for _, name := range []string{"x,admins", "y\r\nRemote-User: root"} {
			d.AddGroup(t, name)
			d.AddToGroup(t, "bob", name)
		}
		wantRoles(t, logIn(t, open(t, configFor(d)), "bob"), "staff", "x,admins", "y\r\nRemote-User: root")
	})
}
