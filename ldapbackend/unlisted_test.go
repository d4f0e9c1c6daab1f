package ldapbackend

import (
	"bytes"
	"log/slog"
	"slices"
	"strings"
	"testing"

	"github.com/go-ldap/ldap/v3"

	"github.com/gatehouse-auth/gatehouse/delegate"
	"github.com/gatehouse-auth/gatehouse/internal/testenv"
)

// addPassingGroup adds a group until the test ends, since it may concern every
// user of a shared server.
func addPassingGroup(t *testing.T, d *testenv.Directory, name string, attributes testenv.Attributes) {
	t.Helper()
	d.Add(t, d.GroupDN(name), attributes)
	t.Cleanup(func() {
		d.Admin(t, func(conn *ldap.Conn) error { return conn.Del(ldap.NewDelRequest(d.GroupDN(name), nil)) })
	})
}

func addDynamicGroup(t *testing.T, d *testenv.Directory, name string, urls ...string) {
	t.Helper()
	addPassingGroup(t, d, name, testenv.Attributes{"objectClass": {"groupOfURLs"}, "cn": {name}, "memberURL": urls})
}

func addParent(t *testing.T, d *testenv.Directory, name, child string) {
	t.Helper()
	addPassingGroup(t, d, name, testenv.Attributes{"objectClass": {"groupOfNames"}, "member": {d.GroupDN(child)}})
}

func addPOSIXUser(t *testing.T, d *testenv.Directory, gid string) string {
	t.Helper()
	name := addUser(t, d)
	request := ldap.NewModifyRequest(d.UserDN(name), nil)
	for attribute, value := range map[string]string{"objectClass": "posixAccount", "uidNumber": "1000", "gidNumber": gid, "homeDirectory": "/"} {
		request.Add(attribute, []string{value})
	}
	d.Admin(t, func(conn *ldap.Conn) error { return conn.Modify(request) })
	return name
}

// wantGroups checks roles and DNs, at login and at a look-up.
func wantGroups(t *testing.T, b *Backend, d *testenv.Directory, name string, certain, inDoubt []string) {
	t.Helper()
	dns := func(names []string) (all []string) {
		for _, name := range names {
			all = append(all, d.GroupDN(name))
		}
		return slices.Sorted(slices.Values(all))
	}
	user := logIn(t, b, name)
	again, err := b.LookUp(t.Context(), user.ID)
	if err != nil {
		t.Fatal(err)
	}
	for _, got := range []delegate.Properties{user, again} {
		wantRoles(t, got, certain...)
		if !slices.Equal(got.Groups, dns(certain)) {
			t.Errorf("%s is in %q, want %q", name, got.Groups, certain)
		}
		if want := slices.Sorted(slices.Values(append(dns(inDoubt), inDoubt...))); !slices.Equal(got.UnknownRoles, want) {
			t.Errorf("%s may be in %q, want %q", name, got.UnknownRoles, want)
		}
	}
}

func hide389(attribute string) string {
	return `(targetattr="` + attribute + `")(version 3.0; acl "hide"; deny (all) userdn="ldap:///anyone";)`
}

// onStandardHiding denies everyone an attribute.
func onStandardHiding(t *testing.T, attribute string, test func(t *testing.T, d *testenv.Directory)) {
	t.Run("OpenLDAP", func(t *testing.T) {
		test(t, testenv.StartOpenLDAP(t, "access to attrs="+attribute+" by * none").Directory)
	})
	t.Run("389", func(t *testing.T) {
		d := testenv.Shared389(t).Directory
		for _, branch := range []string{"ou=people," + d.BaseDN, "ou=groups," + d.BaseDN} {
			d.Set(t, branch, "aci", hide389(attribute))
			t.Cleanup(func() { d.Set(t, branch, "aci") })
		}
		test(t, d)
	})
}

func TestThePOSIXPrimaryGroupCountsWithItsParents(t *testing.T) {
	onStandard(t, func(t *testing.T, d *testenv.Directory) {
		addPassingGroup(t, d, "contractors", testenv.Attributes{"objectClass": {"posixGroup"}, "gidNumber": {"7001"}})
		addParent(t, d, "outsiders", "contractors")
		b, member := open(t, configFor(d)), addPOSIXUser(t, d, "7001")
		wantGroups(t, b, d, member, []string{"contractors", "outsiders"}, nil)
		wantGroups(t, b, d, addPOSIXUser(t, d, "7002"), nil, nil)
		wantRoles(t, logIn(t, open(t, configFor(d), func(c *Config) { c.GroupFilter = "(cn=con*)" }), member), "contractors")
		wantRoles(t, logIn(t, open(t, configFor(d), directly(d.UserDN("{username}"))), member), "contractors", "outsiders")
	})
}

func TestAHiddenPrimaryGroupPutsThePOSIXGroupsInDoubt(t *testing.T) {
	onStandardHiding(t, "gidNumber", func(t *testing.T, d *testenv.Directory) {
		b, name := open(t, configFor(d)), addPOSIXUser(t, d, "7001")
		addPassingGroup(t, d, "contractors", testenv.Attributes{"objectClass": {"posixGroup"}, "gidNumber": {"7001"}})
		addPassingGroup(t, d, "oncall", testenv.Attributes{"objectClass": {"posixGroup"}, "gidNumber": {"7002"}, "memberUid": {name}})
		wantGroups(t, b, d, name, []string{"oncall"}, []string{"contractors"})
		wantGroups(t, b, d, "bob", []string{"staff"}, nil)
	})
}

func TestAnAliasBringsNoGroupsOfTheUserWhoseNameItIs(t *testing.T) {
	onFresh(t, func(t *testing.T, d *testenv.Directory) {
		addPassingGroup(t, d, "admins", testenv.Attributes{"objectClass": {"posixGroup"}, "gidNumber": {"1"}, "memberUid": {"alice"}})
		addPassingGroup(t, d, "sellers", testenv.Attributes{"objectClass": {"posixGroup"}, "gidNumber": {"2"}, "memberUid": {"sales"}})
		d.AddValues(t, d.UserDN("bob"), "uid", "alice", "sales")
		b := open(t, configFor(d))
		wantGroups(t, b, d, "bob", []string{"sellers", "staff"}, []string{"admins"})
		wantGroups(t, b, d, "alice", []string{"admins", "engineers", "staff"}, nil)
	})
}

func TestADynamicGroupCountsWithItsParents(t *testing.T) {
	test := func(t *testing.T, d *testenv.Directory) {
		name, people := addUser(t, d), "ldap:///ou=people,"+d.BaseDN
		d.Set(t, d.UserDN(name), "employeeType", "on contract")
		addDynamicGroup(t, d, "contractors", people+"??sub?(title=temp)", people+"??one?(employeeType=On%20Contract)")
		addDynamicGroup(t, d, "employees", "ldap:///"+d.BaseDN+"??sub?(&(objectClass=person)(!(employeeType=on contract)))")
		addDynamicGroup(t, d, "single", "ldap:///"+d.UserDN(name))
		addDynamicGroup(t, d, "elsewhere", "ldap:///"+d.BaseDN+"??one?(sn=*)", people+"??base?(sn=*)", "ldap:///ou=groups,"+d.BaseDN+"??sub?(sn=*)")
		addDynamicGroup(t, d, "empty")
		addParent(t, d, "outsiders", "contractors")

		b := open(t, configFor(d))
		wantGroups(t, b, d, name, []string{"contractors", "outsiders", "single"}, nil)
		wantGroups(t, b, d, "alice", []string{"employees", "engineers", "staff"}, nil)
		wantRoles(t, logIn(t, open(t, configFor(d), func(c *Config) { c.GroupFilter = "(cn=con*)" }), name), "contractors")
		wantRoles(t, logIn(t, open(t, configFor(d), directly(d.UserDN("{username}"))), name), "contractors", "outsiders", "single")
		d.Set(t, d.UserDN(name), "employeeType", "hired")
		wantGroups(t, b, d, name, []string{"employees", "single"}, nil)
	}
	onStandard(t, test)
	for name, attributes := range map[string]string{"list": "", "group": " member", "memberOf": " member+memberOf@groupOfNames"} {
		t.Run("dynlist as "+name, func(t *testing.T) {
			test(t, testenv.StartOpenLDAP(t, "overlay dynlist", "dynlist-attrset groupOfURLs memberURL"+attributes).Directory)
		})
	}
}

func TestADynamicGroupMayListMembersToo(t *testing.T) {
	d := testenv.Shared389(t).Directory
	addPassingGroup(t, d, "mixed", testenv.Attributes{
		"objectClass": {"groupOfURLs", "groupOfUniqueNames"}, "uniqueMember": {d.UserDN("bob")},
		"memberURL": {"ldap:///" + d.BaseDN + "?uid?sub?uid=zoe"},
	})
	b := open(t, configFor(d))
	wantGroups(t, b, d, "bob", []string{"mixed", "staff"}, nil)
	wantGroups(t, b, d, "zoe", []string{"engineers", "mixed", "staff"}, nil)
	wantGroups(t, b, d, "alice", []string{"engineers", "staff"}, nil)
}

func TestABadDynamicGroupIsInDoubtAndKeepsNobodyOut(t *testing.T) {
	onStandard(t, func(t *testing.T, d *testenv.Directory) {
		var log bytes.Buffer
		b := open(t, configFor(d), func(c *Config) { c.Logger = slog.New(slog.NewTextHandler(&log, nil)) })
		all := "ldap:///" + d.BaseDN + "??sub?"
		addDynamicGroup(t, d, "good", all+"(uid=bob)")
		addDynamicGroup(t, d, "bad")
		addParent(t, d, "parent", "bad")
		for _, url := range []string{
			"nonsense", "ldap://other.test/" + d.BaseDN + "??sub", "ldap:///no dn??sub", "ldap:///" + d.BaseDN + "??deep",
			all + "(uid=bob)?x-extension", all + "(uid=%zz)", all + "(uid=bob", all + "(uid=**)", all + "(=x)", all + "(&)", all + "(:=x)",
			all + "(uid=bob))(|(uid=*)", all + "(uid=" + strings.Repeat("x", maxURLBytes) + ")",
			all + strings.Repeat("(!", 100) + "(uid=bob)" + strings.Repeat(")", 100),
		} {
			d.Set(t, d.GroupDN("bad"), "memberURL", url)
			wantGroups(t, b, d, "bob", []string{"good", "staff"}, []string{"bad", "parent"})
		}
		if got := log.String(); strings.Count(got, "scope must be") != 1 || strings.Contains(got, "server failed") {
			t.Errorf("the log holds %s", got)
		}

		mapped := open(t, configFor(d), func(c *Config) { c.Roles, c.MappedRolesOnly = map[string][]string{d.GroupDN("bad"): {"guests"}}, true })
		if got := logIn(t, mapped, "bob").UnknownRoles; !slices.Equal(got, []string{d.GroupDN("bad"), d.GroupDN("parent"), "guests"}) {
			t.Errorf("with a mapping: %q", got)
		}
		if got, err := mapped.Membership(t.Context(), delegate.Properties{Username: "bob"}); err != nil || !slices.Contains(got.UnknownRoles, "guests") {
			t.Errorf("for another backend: %q, %v", got, err)
		}
		_, err := mapped.Roles(t.Context(), delegate.Properties{Username: "bob"})
		wantError(t, err, "guests")
	})
}

func TestADynamicGroupThatDependsOnWhatIsHiddenIsInDoubt(t *testing.T) {
	for _, hidden := range []string{"employeeType", "memberURL"} {
		t.Run(hidden, func(t *testing.T) {
			onStandardHiding(t, hidden, func(t *testing.T, d *testenv.Directory) {
				name, all := addUser(t, d), "ldap:///"+d.BaseDN+"??sub?"
				d.Set(t, d.UserDN(name), "employeeType", "contractor")
				addDynamicGroup(t, d, "plain", all+"(employeeType=contractor)")
				addDynamicGroup(t, d, "negated", all+"(!(employeeType=contractor))")
				addDynamicGroup(t, d, "either", all+"(|(uid=nobody)(employeeType=contractor))")
				addDynamicGroup(t, d, "both", all+"(&(uid=*)(employeeType=contractor))")
				addDynamicGroup(t, d, "neither", all+"(!(|(uid=nobody)(employeeType=contractor)))")
				wantGroups(t, open(t, configFor(d)), d, name, nil, []string{"both", "either", "negated", "neither", "plain"})
			})
		})
	}
}

func TestAGroupsOtherNamesAreInDoubt(t *testing.T) {
	onFresh(t, func(t *testing.T, d *testenv.Directory) {
		d.Set(t, d.GroupDN("staff"), "description", "contractors", "agency")
		user := logIn(t, open(t, configFor(d), func(c *Config) { c.GroupNameAttribute = "description" }), "bob")
		if wantRoles(t, user, "agency"); !slices.Equal(user.UnknownRoles, []string{"contractors"}) {
			t.Errorf("got %q", user.UnknownRoles)
		}
	})
}
