package ldapbackend

import (
	"fmt"
	"strings"
	"sync"
	"testing"

	"github.com/go-ldap/ldap/v3"

	"github.com/gatehouse-auth/gatehouse/delegate"
	"github.com/gatehouse-auth/gatehouse/internal/testenv"
)

func TestAURLAndAServiceAccountAreEnough(t *testing.T) {
	onEach(t, func(t *testing.T, d *testenv.Directory) {
		b := open(t, configFor(d))
		alice := logIn(t, b, "alice")
		if alice.Username != "alice" || alice.FullName != "Alice Example" || alice.Email != "alice@example.test" || len(strings.ReplaceAll(alice.ID, "-", "")) != 32 {
			t.Errorf("got %+v", alice)
		}
		wantRoles(t, alice, "engineers", "staff")
		if zoe := logIn(t, b, "zoe"); zoe.FullName != "Zoë Müller (Ops)" || zoe.Email != "" {
			t.Errorf("got %+v", zoe)
		}
		wantRefused(t, b, "alice", "wrong", delegate.InvalidPassword)
		wantRefused(t, b, "nobody", password, delegate.UnknownUser)
	})
}

func TestPasswordsAreNeverAlteredAndNeverEmpty(t *testing.T) {
	onEach(t, func(t *testing.T, d *testenv.Directory) {
		b := open(t, configFor(d))
		for _, wrong := range []string{password + " ", " " + password, strings.ToLower(password)} {
			wantRefused(t, b, "bob", wrong, delegate.InvalidPassword)
		}
		for _, empty := range []string{"", "\x00"} {
			wantRefused(t, b, "bob", empty, delegate.InvalidCredentials)
			candidate, err := b.Find(t.Context(), delegate.Attempt{Username: "bob", Password: empty})
			if err != nil {
				t.Fatal(err)
			}
			_, err = candidate.Verify(t.Context())
			wantReason(t, err, delegate.InvalidCredentials)
		}
	})
}

func wantOneAccount(t *testing.T, b *Backend, username string, spellings ...string) {
	t.Helper()
	id := logIn(t, b, username).ID
	for _, spelling := range spellings {
		candidate, err := b.Find(t.Context(), delegate.Attempt{Username: spelling, Password: password})
		if err != nil {
			t.Errorf("%q: %v", spelling, err)
			continue
		}
		user, err := candidate.Verify(t.Context())
		if err != nil || candidate.Key != id || user.ID != id || user.Username != username {
			t.Errorf("%q gave the key %s and %+v, %v; want %s with the id %s", spelling, candidate.Key, user, err, username, id)
		}
	}
}

func TestEverySpellingReachesOneAccount(t *testing.T) {
	onEach(t, func(t *testing.T, d *testenv.Directory) {
		b := open(t, configFor(d))
		wantOneAccount(t, b, "alice", "ALICE", "  Alice\t", "Alice@Example.test")
		for _, stored := range []string{"Ren\u00e9e", "Rene\u0301e"} {
			tail := unique("")
			d.AddUser(t, testenv.User{Name: stored + tail})
			wantOneAccount(t, b, "ren\u00e9e"+tail, "rene\u0301e"+tail, "REN\u00c9E"+tail)
		}
	})
}

func TestWindowsLogonNamesKeepTheirDomain(t *testing.T) {
	d := testenv.SharedActiveDirectory(t)
	b := open(t, configFor(d.Directory))
	wantOneAccount(t, b, "alice", `CORP\alice`, `corp\ALICE`, `corp.example.test\alice`, "alice@CORP.example.test", "alice@corp")
	for _, name := range []string{`OTHER\alice`, `\alice`, `CORP\`, `CORP\CORP\alice`, "alice@other.test", "alice@", "alice@x@corp.example.test", "dc1$"} {
		wantRefused(t, b, name, password, delegate.UnknownUser)
	}

	name := addUser(t, d.Directory)
	d.Set(t, d.UserDN(name), "userPrincipalName", "first."+name+"@brand.test")
	wantOneAccount(t, b, name, "first."+name+"@brand.test", name+"@corp.example.test")
}

func TestFilterCharactersInANameMatchLiterally(t *testing.T) {
	onEach(t, func(t *testing.T, d *testenv.Directory) {
		b := open(t, configFor(d))
		for _, name := range []string{"*", "ali*", "alice)(cn=*", `\61lice`, "*@example.test", "{env.USER}", d.UserDN("alice")} {
			wantRefused(t, b, name, password, delegate.UnknownUser)
		}
		for _, name := range []string{"", "  ", "alice\x00", "ali\nce", "\xff", "\u200b", strings.Repeat("a", 600)} {
			wantRefused(t, b, name, password, delegate.InvalidUsername)
		}
	})
}

func TestAwkwardDNsAndNamesWork(t *testing.T) {
	onEach(t, func(t *testing.T, d *testenv.Directory) {
		name, group, parent := unique("o'n (x)"), unique(`R&D, "Ünï" (a+b) \ *`), unique("#研究; <x>")
		d.AddUser(t, testenv.User{Name: name})
		d.AddGroup(t, parent)
		d.AddGroup(t, group, parent)
		unit := "ou=" + ldap.EscapeDN(unique(`Smith, Jones + "Söhne" (UK)`)) + "," + d.BaseDN
		d.Add(t, unit, testenv.Attributes{"objectClass": {"organizationalUnit"}})
		first, _, _ := strings.Cut(d.UserDN(name), ",")
		d.Admin(t, func(conn *ldap.Conn) error {
			return conn.ModifyDN(ldap.NewModifyDNRequest(d.UserDN(name), first, true, unit))
		})
		d.AddValues(t, d.GroupDN(group), "member", first+","+unit)

		b := open(t, configFor(d), func(c *Config) { c.BaseDN = unit })
		wantRoles(t, logIn(t, b, name), group, parent)
		wantRefused(t, b, "alice", password, delegate.UnknownUser)
	})
}

func TestNamesThatWindowsForbidsWorkElsewhere(t *testing.T) {
	onFresh(t, func(t *testing.T, d *testenv.Directory) {
		b := open(t, configFor(d))
		for _, name := range []string{`corp\carol`, "a*b", "smith, j+k", "#1", "x=y", "dave@example.test", "{env.home}"} {
			d.AddUser(t, testenv.User{Name: name, Groups: []string{"staff"}})
			user := logIn(t, b, name)
			if user.Username != name {
				t.Errorf("%q became %q", name, user.Username)
			}
			wantRoles(t, user, "staff")
		}
	})
}

func TestSettingOnesMailTakesNobodysName(t *testing.T) {
	onEach(t, func(t *testing.T, d *testenv.Directory) {
		b := open(t, configFor(d))
		victim, other, absent := addUser(t, d), addUser(t, d), unique("root")
		d.Set(t, d.UserDN(other), "mail", victim)
		wantOneAccount(t, b, victim, victim)
		d.Set(t, d.UserDN(other), "mail", absent)
		wantRefused(t, b, absent, password, delegate.UnknownUser)

		d.Set(t, d.UserDN(other), "mail", victim+"@example.test")
		d.Set(t, d.UserDN(victim), "mail", victim+"@example.test")
		wantRefused(t, b, victim+"@example.test", password, delegate.InvalidUsername)
		wantOneAccount(t, b, victim, victim)
	})
	t.Run("principal name", func(t *testing.T) {
		d := testenv.SharedActiveDirectory(t).Directory
		victim := addUser(t, d)
		d.Set(t, d.UserDN(victim), "userPrincipalName", victim+"@brand.test")
		for _, name := range []string{victim + "@brand.test", victim + "@corp.example.test"} {
			d.Set(t, d.UserDN(addUser(t, d)), "mail", name)
			wantOneAccount(t, open(t, configFor(d)), victim, name)
		}
	})
	t.Run("a crowd", func(t *testing.T) {
		d := testenv.StartOpenLDAP(t).Directory
		for i := range maxMatches + 5 {
			d.AddUser(t, testenv.User{Name: fmt.Sprint("crowd", i), Email: "carol@example.test"})
		}
		d.AddUser(t, testenv.User{Name: "carol@example.test"})
		wantOneAccount(t, open(t, configFor(d)), "carol@example.test", "CAROL@example.test")
	})
}

func TestTwoEntriesWithOneNameAreBothRefused(t *testing.T) {
	onFresh(t, func(t *testing.T, d *testenv.Directory) {
		b := open(t, configFor(d))
		id := logIn(t, b, "alice").ID
		d.Add(t, "cn=Second Alice,"+d.BaseDN, testenv.Attributes{
			"objectClass": {"inetOrgPerson"}, "sn": {"x"}, "uid": {"Alice", "second"},
			"mail": {"second@example.test"}, "userPassword": {password},
		})
		for _, name := range []string{"alice", "second", "second@example.test", "alice@example.test"} {
			wantRefused(t, b, name, password, delegate.InvalidUsername)
		}
		_, err := b.LookUp(t.Context(), id)
		wantReason(t, err, delegate.InvalidUsername)
	})
}

func TestASecondUIDIsAnAlias(t *testing.T) {
	onFresh(t, func(t *testing.T, d *testenv.Directory) {
		d.AddValues(t, d.UserDN("bob"), "uid", "a-bob")
		wantOneAccount(t, open(t, configFor(d)), "bob", "a-bob")
	})
}

func TestUserFilterDenies(t *testing.T) {
	onEach(t, func(t *testing.T, d *testenv.Directory) {
		id := logIn(t, open(t, configFor(d)), "zoe").ID
		b := open(t, configFor(d), func(c *Config) { c.UserFilter = "(mail=*)" })
		logIn(t, b, "alice")
		wantRefused(t, b, "zoe", password, delegate.UnknownUser)
		_, err := b.LookUp(t.Context(), id)
		wantReason(t, err, delegate.UnknownUser)
	})
}

func TestAttributesCanBeOverridden(t *testing.T) {
	onFresh(t, func(t *testing.T, d *testenv.Directory) {
		for attribute, value := range map[string]string{"employeeNumber": "E17", "title": "AExample", "givenName": "Ali", "description": "a@b.test"} {
			d.Set(t, d.UserDN("alice"), attribute, value)
		}
		d.Set(t, d.GroupDN("engineers"), "description", "Builders")
		d.Set(t, d.GroupDN("staff"), "description", "Everyone")
		b := open(t, configFor(d), func(c *Config) {
			c.LoginAttributes = []string{"EMPLOYEENUMBER", "sn"}
			c.IDAttribute, c.UsernameAttribute = "employeeNumber", "title"
			c.NameAttribute, c.EmailAttribute, c.GroupNameAttribute = "givenName", "description", "description"
		})
		user := logIn(t, b, "e17")
		if user.ID != "E17" || user.Username != "aexample" || user.FullName != "Ali" || user.Email != "a@b.test" {
			t.Errorf("got %+v", user)
		}
		wantRoles(t, user, "Builders", "Everyone")
		wantRefused(t, b, "alice", password, delegate.UnknownUser)
		wantUnchecked(t, b, "Bob Example", "employeeNumber", "id_attribute")
	})
}

func TestAnonymousSearchNeedsNoAccount(t *testing.T) {
	d := testenv.StartOpenLDAP(t, "access to attrs=userPassword by * auth", "access to * by * read")
	b := open(t, Config{URLs: []string{d.PlainURL}, AnonymousSearch: true})
	wantRoles(t, logIn(t, b, "bob"), "staff")
	wantRefused(t, b, "bob", "wrong", delegate.InvalidPassword)
}

func TestParallelLoginsKeepTheirIdentities(t *testing.T) {
	onEach(t, func(t *testing.T, d *testenv.Directory) {
		b := open(t, configFor(d), func(c *Config) { c.MaxConnections = 3 })
		var all sync.WaitGroup
		for range 15 {
			for name, roles := range map[string][]string{"alice": {"engineers", "staff"}, "bob": {"staff"}} {
				all.Go(func() {
					user, err := try(t, b, name, password)
					if err != nil || user.Username != name || user.Email != name+"@example.test" {
						t.Errorf("%s got %+v, %v", name, user, err)
					}
					wantRoles(t, user, roles...)
				})
				all.Go(func() { wantRefused(t, b, name, "wrong", delegate.InvalidPassword) })
			}
		}
		all.Wait()
	})
}
