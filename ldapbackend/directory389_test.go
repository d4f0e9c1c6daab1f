package ldapbackend

import (
	"testing"

	"github.com/gatehouse-auth/gatehouse/delegate"
	"github.com/gatehouse-auth/gatehouse/internal/testenv"
)

// configure389 changes a setting of the shared server until the test ends.
func configure389(t *testing.T, d *testenv.Directory, setting, value, afterwards string) {
	t.Helper()
	d.Set(t, "cn=config", setting, value)
	t.Cleanup(func() { d.Set(t, "cn=config", setting, afterwards) })
}

func TestThe389PresetIsDetectedAndCanBeNamed(t *testing.T) {
	d := testenv.Shared389(t).Directory
	detected := open(t, configFor(d))
	if survey := detected.Survey(t.Context(), "alice"); survey.Flavor != "389" || survey.BaseDN != d.BaseDN || survey.Server.Err != nil {
		t.Errorf("got %+v", survey)
	}
	named := open(t, configFor(d), func(c *Config) { c.Flavor, c.URLs, c.StartTLS = "389", []string{d.PlainURL}, true })
	if one, other := logIn(t, detected, "alice").ID, logIn(t, named, "alice").ID; one != other {
		t.Errorf("got the ids %s and %s", one, other)
	}
}

func TestOn389OnlyTheRightPasswordUsesAGraceLoginOrHearsOfExpiry(t *testing.T) {
	d := testenv.Shared389(t).Directory
	configure389(t, d, "passwordGraceLimit", "1", "0")
	b, name := open(t, configFor(d)), addUser(t, d)
	d.ExpirePassword(t, name)
	for range 3 {
		wantRefused(t, b, name, "wrong", delegate.InvalidPassword)
		user := wantRefused(t, b, name, password, delegate.PasswordChangeRequired)
		wantReason(t, change(t, b, user, "wrong", newPassword), delegate.InvalidPassword)
	}
	wantRefused(t, b, name, newPassword, delegate.InvalidPassword)
}

func TestThe389RolesAreInDoubtUntilTheyAreAskedFor(t *testing.T) {
	d := testenv.Shared389(t).Directory
	name, managed, filtered, nested := addUser(t, d, "staff"), unique("managed"), unique("filtered"), unique("nested")
	role := func(name string) string { return "cn=" + name + "," + d.BaseDN }
	d.Add(t, role(managed), testenv.Attributes{"objectClass": {"nsManagedRoleDefinition"}})
	d.Add(t, role(filtered), testenv.Attributes{"objectClass": {"nsFilteredRoleDefinition"}, "nsRoleFilter": {"(uid=" + name + ")"}})
	d.Add(t, role(nested), testenv.Attributes{"objectClass": {"nsNestedRoleDefinition"}, "nsRoleDN": {role(managed)}})
	d.Set(t, d.UserDN(name), "nsRoleDN", role(managed))

	user := logIn(t, open(t, configFor(d)), name)
	wantRoles(t, user, "staff")
	wantUnknown(t, user, managed, filtered, nested, role(managed), role(filtered), role(nested))
	user = logIn(t, open(t, configFor(d), func(c *Config) { c.MemberOfAttribute = "nsRole" }), name)
	wantRoles(t, user, "staff", managed, filtered, nested)
	wantUnknown(t, user)
}
