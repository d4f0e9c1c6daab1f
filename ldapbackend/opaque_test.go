package ldapbackend

import (
	"fmt"
	"maps"
	"slices"
	"testing"

	"github.com/gatehouse-auth/gatehouse/delegate"
	"github.com/gatehouse-auth/gatehouse/internal/testenv"
)

func TestAGroupThatHidesItsMembersIsInDoubtWithItsParents(t *testing.T) {
	test := func(t *testing.T, d *testenv.Directory, secret testenv.Attributes) {
		now := newClock()
		b, name := open(t, configFor(d), now.drive), addPOSIXUser(t, d, "7001")
		wantGroups(t, b, d, name, nil, nil)
		addPassingGroup(t, d, "secret", secret)
		addParent(t, d, "outsiders", "secret")
		now.advance(inspectionLifetime)
		wantGroups(t, b, d, name, nil, []string{"outsiders", "secret"})
		if got := logIn(t, open(t, configFor(d), directly(d.UserDN("{username}"))), name).UnknownRoles; !slices.Contains(got, "secret") {
			t.Errorf("with a direct bind: %q", got)
		}
	}
	for hidden, secret := range map[string]testenv.Attributes{
		"member":       {"objectClass": {"groupOfNames"}, "member": {"cn=someone"}},
		"uniqueMember": {"objectClass": {"groupOfUniqueNames"}, "uniqueMember": {"cn=someone"}},
		"memberUid":    {"objectClass": {"posixGroup"}, "gidNumber": {"1"}, "memberUid": {"someone"}},
		"gidNumber":    {"objectClass": {"posixGroup"}, "gidNumber": {"7001"}},
	} {
		t.Run(hidden+" on OpenLDAP", func(t *testing.T) {
			test(t, testenv.StartOpenLDAP(t, "access to filter=(cn=secret) attrs="+hidden+" by * none").Directory, secret)
		})
		t.Run(hidden+" on 389", func(t *testing.T) {
			d := testenv.Shared389(t).Directory
			secret := maps.Clone(secret)
			secret["aci"] = []string{hide389(hidden)}
			test(t, d, secret)
		})
	}
}

func TestMemberOfMakesUpForHiddenMembersButNotInAPOSIXGroup(t *testing.T) {
	d := testenv.StartOpenLDAP(t, "access to attrs=member,memberUid by * none", "overlay memberof").Directory
	d.Add(t, d.GroupDN("oncall"), testenv.Attributes{"objectClass": {"posixGroup"}, "gidNumber": {"1"}, "memberUid": {"bob"}})
	b := open(t, configFor(d))
	wantGroups(t, b, d, "bob", []string{"staff"}, []string{"oncall"})
	wantGroups(t, b, d, addUser(t, d), nil, []string{"oncall"})
}

func TestAStrayMemberOfMakesUpForNothing(t *testing.T) {
	d := testenv.Shared389(t).Directory
	name := addUser(t, d)
	d.AddValues(t, d.UserDN(name), "objectClass", "nsMemberOf")
	d.Set(t, d.UserDN(name), "memberOf", d.GroupDN("staff"))
	addPassingGroup(t, d, "secret", testenv.Attributes{"objectClass": {"groupOfNames"}, "member": {d.UserDN(name)}, "aci": {hide389("member")}})
	wantGroups(t, open(t, configFor(d)), d, name, []string{"staff"}, []string{"secret"})
}

func TestAnEmptyGroupIsInNoDoubtThoughUnusedAttributesAreHidden(t *testing.T) {
	onStandardHiding(t, "uniqueMember", func(t *testing.T, d *testenv.Directory) {
		addPassingGroup(t, d, "empty", testenv.Attributes{"objectClass": {"posixGroup"}, "gidNumber": {"1"}})
		wantGroups(t, open(t, configFor(d), mapping(d.GroupDN("empty"), "guests")), d, "bob", []string{"staff"}, nil)
	})
}

func TestALongListOfGroupsPutsEveryRoleInDoubtOnlyIfOneHidesItsMembers(t *testing.T) {
	d := testenv.StartOpenLDAP(t, "sizelimit 5", "access to filter=(description=secret) attrs=member by * none").Directory
	for i := range 8 {
		d.AddGroup(t, fmt.Sprint("team", i))
	}
	wantUnknown(t, logIn(t, open(t, configFor(d)), "bob"))
	d.Set(t, d.GroupDN("engineers"), "description", "secret")
	user := logIn(t, open(t, configFor(d)), "bob")
	wantRoles(t, user, "staff")
	wantUnknown(t, user, delegate.AnyRole)
}
