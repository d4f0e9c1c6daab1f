package ldapbackend

import (
	"slices"
	"testing"

	"github.com/gatehouse-auth/gatehouse/delegate"
	"github.com/gatehouse-auth/gatehouse/internal/testenv"
)

func TestAFormerUsersMailKeepsNobodyOut(t *testing.T) {
	onEach(t, func(t *testing.T, d *testenv.Directory) {
		b, address := open(t, configFor(d)), unique("office")+"@example.test"
		disabled, expired, successor := addUser(t, d), addUser(t, d), addUser(t, d)
		for _, name := range []string{disabled, expired, successor} {
			d.Set(t, d.UserDN(name), "mail", address)
		}
		d.Disable(t, disabled)
		wantRefused(t, b, address, password, delegate.InvalidUsername)
		d.Expire(t, expired)
		wantOneAccount(t, b, successor, successor, address)
		wantRefused(t, b, disabled, password, delegate.AccountDisabled)
		d.Disable(t, successor)
		wantRefused(t, b, address, password, delegate.InvalidUsername)
	})
}

func TestALockMakesNobodyAFormerUser(t *testing.T) {
	onStandard(t, func(t *testing.T, d *testenv.Directory) {
		address, locked := unique("office")+"@example.test", addUser(t, d)
		d.Set(t, d.UserDN(locked), "mail", address)
		d.Set(t, d.UserDN(addUser(t, d)), "mail", address)
		d.Lock(t, locked)
		wantRefused(t, open(t, configFor(d)), address, password, delegate.InvalidUsername)
	})
}

func TestAFormerUsersPrincipalNameMayBeASuccessorsMail(t *testing.T) {
	d := testenv.SharedActiveDirectory(t).Directory
	b, former, successor := open(t, configFor(d)), addUser(t, d), addUser(t, d)
	address := former + "@corp.example.test"
	d.Set(t, d.UserDN(successor), "mail", address)
	wantOneAccount(t, b, former, address)
	d.Disable(t, former)
	wantOneAccount(t, b, successor, address)
}

func TestASuccessorWithAFormerUsersNameGetsNothingOfTheirs(t *testing.T) {
	onFresh(t, func(t *testing.T, d *testenv.Directory) {
		b, name, posix := open(t, configFor(d)), addUser(t, d, "staff"), unique("posix")
		d.Add(t, d.GroupDN(posix), testenv.Attributes{"objectClass": {"posixGroup"}, "gidNumber": {"7301"}, "memberUid": {name}})
		d.Set(t, d.UserDN(name), "mail", name+"@old.example.test")
		former := logIn(t, b, name)
		d.Disable(t, name)
		d.Add(t, "cn="+name+",ou=people,"+d.BaseDN, testenv.Attributes{
			"objectClass": {"inetOrgPerson"}, "sn": {"New"}, "uid": {name}, "mail": {name + "@new.example.test"},
		})
		d.SetPassword(t, "cn="+name+",ou=people,"+d.BaseDN, newPassword)

		for _, typed := range []string{name, name + "@new.example.test"} {
			successor, err := try(t, b, typed, newPassword)
			if err != nil || successor.ID == former.ID {
				t.Fatalf("as %s: %+v, %v", typed, successor, err)
			}
			again, err := b.LookUp(t.Context(), successor.ID)
			if err != nil {
				t.Fatal(err)
			}
			for _, user := range []delegate.Properties{successor, again} {
				wantRoles(t, user)
				wantUnknown(t, user, d.GroupDN(posix), posix)
			}
		}

		wantRefused(t, b, name, password, delegate.InvalidPassword)
		wantRefused(t, b, name+"@old.example.test", password, delegate.AccountDisabled)
		_, err := b.LookUp(t.Context(), former.ID)
		wantReason(t, err, delegate.AccountDisabled)
		// Another backend may still know the former user by that name.
		_, err = b.Membership(t.Context(), delegate.Properties{Username: name})
		wantReason(t, err, delegate.InvalidUsername)
	})
}

func TestMembersAndGroupsThatAreGoneDoNoHarm(t *testing.T) {
	d := testenv.Shared389(t).Directory
	name, group, gone := addUser(t, d), unique("group"), unique("gone")
	d.AddGroup(t, group)
	d.AddValues(t, d.GroupDN(group), "member", d.UserDN(gone), d.GroupDN(gone), d.UserDN(name))
	d.AddValues(t, d.UserDN(name), "objectClass", "nsMemberOf")
	d.Set(t, d.UserDN(name), "memberOf", d.GroupDN(gone))
	user := logIn(t, open(t, configFor(d), func(c *Config) { c.GroupFilter = "(cn=*)" }), name)
	wantRoles(t, user, group)
	wantUnknown(t, user, gone)
}

func TestTheLoserOfAnImitatedReplicationConflictIsNoUser(t *testing.T) {
	t.Run("389", func(t *testing.T) {
		m := &imitation{entries: map[string]testenv.Attributes{
			"": {"vendorVersion": {"389-Directory/1.3.5"}, "namingContexts": {"dc=test"}}, "dc=test": {},
			"uid=alice,dc=test":              {"objectClass": {"person"}, "uid": {"alice"}, "nsUniqueId": {"1"}},
			"nsuniqueid=2+uid=alice,dc=test": {"objectClass": {"person"}, "uid": {"alice"}, "nsUniqueId": {"2"}},
			"nsuniqueid=3+uid=gone,dc=test":  {"objectClass": {"person"}, "uid": {"gone"}, "nsUniqueId": {"3"}},
		}}
		b := open(t, m.start(t))
		if id := logIn(t, b, "alice").ID; id != "1" {
			t.Errorf("got the id %s", id)
		}
		wantRefused(t, b, "gone", password, delegate.UnknownUser)
	})
	t.Run("ActiveDirectory", func(t *testing.T) {
		const mark = `\0ACNF:c93dad3e-4178-48aa-94c6-16237ba5aeaa,`
		alice, duplicate := windowsUser("alice", 1, 1001), windowsUser("$DUPLICATE-3ea", 1, 1002)
		alice["userPrincipalName"], duplicate["userPrincipalName"] = []string{"a@corp.test"}, []string{"a@corp.test"}
		b := open(t, windows(map[string]testenv.Attributes{
			"CN=Alice," + corp: alice, "CN=Alice" + mark + corp: duplicate,
			// Two people may share a full name, and the later one goes on working.
			"CN=Bob" + mark + corp:   windowsUser("bob2", 1, 1003),
			"CN=staff" + mark + corp: windowsGroup("staff\nCNF:c93dad3e-4178-48aa-94c6-16237ba5aeaa", "CN=Bob"+mark+corp),
		}).start(t))
		wantOneAccount(t, b, "alice", "a@corp.test")
		wantRefused(t, b, "$DUPLICATE-3ea", password, delegate.UnknownUser)
		bob := logIn(t, b, "bob2")
		if wantRoles(t, bob); !slices.Contains(bob.UnknownRoles, "staff") {
			t.Errorf("a deny rule would overlook staff: %q", bob.UnknownRoles)
		}
	})
}

func TestFromItsRootImitatedFreeIPAHasOneOfEachUser(t *testing.T) {
	m := imitateFreeIPA(noGraceLimit)
	for _, name := range []string{
		"uid=bob,cn=users,cn=compat,dc=test", "uid=bob,cn=staged users,cn=accounts,cn=provisioning,dc=test",
		"uid=gone,cn=deleted users,cn=accounts,cn=provisioning,dc=test",
	} {
		m.entries[name] = testenv.Attributes{"objectClass": {"person"}, "uid": {namingValue(name, "uid")}, "ipaUniqueID": {name}}
	}
	config := m.start(t)
	b := open(t, config, func(c *Config) { c.BaseDN = "dc=test" })
	if id := logIn(t, b, "bob").ID; id != "id-bob" {
		t.Errorf("got the id %s", id)
	}
	wantRefused(t, b, "gone", password, delegate.UnknownUser)
}

func TestTheOrderOfValuesDecidesNeitherMailNorFullName(t *testing.T) {
	onStandard(t, func(t *testing.T, d *testenv.Directory) {
		b, name := open(t, configFor(d)), addUser(t, d)
		d.Set(t, d.UserDN(name), "sn", "Young")
		addresses := []string{name + "@example.test", "zoe.young@example.test", "adam@example.test", "sales@example.test"}
		for best := range addresses {
			values, names := slices.Clone(addresses[best:]), []string{"Zoe Young", "Zoey"}
			for range 2 {
				d.Set(t, d.UserDN(name), "mail", values...)
				d.Set(t, d.UserDN(name), "cn", names...)
				if user := logIn(t, b, name); user.Email != addresses[best] || user.FullName != "Zoe Young" {
					t.Errorf("%q and %q gave %s and %s", values, names, user.Email, user.FullName)
				}
				slices.Reverse(values)
				slices.Reverse(names)
			}
		}
	})
}

func TestAUniqueMembersIdentifierTellsASuccessorFromAFormerUser(t *testing.T) {
	onFresh(t, func(t *testing.T, d *testenv.Directory) {
		d.Set(t, d.UserDN("bob"), "x500UniqueIdentifier", "'10'B")
		for group, identifier := range map[string]string{"former": "'01'B", "present": "'10'B"} {
			d.Add(t, d.GroupDN(group), testenv.Attributes{"objectClass": {"groupOfUniqueNames"}, "uniqueMember": {d.UserDN("bob") + "#" + identifier}})
		}
		wantRoles(t, logIn(t, open(t, configFor(d)), "bob"), "present", "staff")
	})
}
