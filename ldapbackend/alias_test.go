package ldapbackend

import (
	"testing"

	"github.com/gatehouse-auth/gatehouse/delegate"
	"github.com/gatehouse-auth/gatehouse/internal/testenv"
)

// addNamedByCN adds a user whose uid is no part of the DN.
func addNamedByCN(t *testing.T, d *testenv.Directory, prefix string) (uid, dn string) {
	t.Helper()
	uid = unique(prefix)
	dn = "cn=Person " + uid + ",ou=people," + d.BaseDN
	d.Add(t, dn, testenv.Attributes{"objectClass": {"inetOrgPerson"}, "sn": {"x"}, "uid": {uid}, "userPassword": {password}})
	if _, err := try(t, open(t, configFor(d)), uid, password); err != nil {
		d.Set(t, dn, "passwordExpirationTime", "20371231000000Z") // 389 wants a first password changed
	}
	return uid, dn
}

func TestAUserKeepsTheirNameWhenAliasesAreAdded(t *testing.T) {
	onStandard(t, func(t *testing.T, d *testenv.Directory) {
		b, sales := open(t, configFor(d)), unique("sales")
		tom, tomDN := addNamedByCN(t, d, "tom")
		uma, umaDN := addNamedByCN(t, d, "uma")
		d.AddValues(t, tomDN, "uid", sales)
		wantOneAccount(t, b, tom, tom, sales)

		d.AddValues(t, umaDN, "uid", sales, tom)
		wantRefused(t, b, sales, password, delegate.InvalidUsername)
		for _, name := range []string{tom, uma} {
			wantOneAccount(t, b, name, name)
			if user, err := b.LookUp(t.Context(), logIn(t, b, name).ID); err != nil || user.Username != name {
				t.Errorf("looking up %s: %+v, %v", name, user, err)
			}
		}
	})
}

func TestAFurtherValueOfTheIDMakesNoNewAccount(t *testing.T) {
	onFresh(t, func(t *testing.T, d *testenv.Directory) {
		b := open(t, configFor(d), func(c *Config) { c.IDAttribute = "carLicense" })
		d.Set(t, d.UserDN("bob"), "carLicense", "m")
		d.Set(t, d.UserDN("zoe"), "carLicense", "z")
		d.AddValues(t, d.UserDN("bob"), "carLicense", "z")
		for name, id := range map[string]string{"bob": "m", "zoe": "z"} {
			if user, err := b.LookUp(t.Context(), id); err != nil || user.Username != name || logIn(t, b, name).ID != id {
				t.Errorf("the id %s gave %+v, %v", id, user, err)
			}
		}
		d.AddValues(t, d.UserDN("bob"), "carLicense", "a")
		wantUnchecked(t, b, "bob", "several values of carLicense")
	})
}

func TestTwoEntriesWithOneIDShareNoAccount(t *testing.T) {
	onFresh(t, func(t *testing.T, d *testenv.Directory) {
		d.Set(t, d.UserDN("alice"), "employeeNumber", "17")
		d.Set(t, d.UserDN("bob"), "employeeNumber", "17")
		byNumber := func(c *Config) { c.IDAttribute = "employeeNumber" }
		wantUnchecked(t, open(t, configFor(d), byNumber), "bob", "the same employeeNumber")
		wantUnchecked(t, open(t, configFor(d), byNumber, directly(d.UserDN("{username}"))), "bob", "the same employeeNumber")
	})
}

func TestNamesThatOnlyTheDirectoryTellsApartAreNotOneUser(t *testing.T) {
	d := testenv.StartOpenLDAP(t).Directory
	d.Set(t, d.UserDN("alice"), "labeledURI", "kim") // it minds letter case
	d.Set(t, d.UserDN("bob"), "labeledURI", "Kim")
	b := open(t, configFor(d), func(c *Config) { c.UsernameAttribute = "labeledURI" })
	wantRefused(t, b, "bob", password, delegate.InvalidUsername)

	d.Set(t, d.UserDN("zoe"), "audio", "m\xfcller")
	wantUnchecked(t, open(t, configFor(d), func(c *Config) { c.UsernameAttribute = "audio" }), "zoe", "not UTF-8")
}
