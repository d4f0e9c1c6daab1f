package ldapbackend

import (
	"reflect"
	"slices"
	"strings"
	"testing"

	"github.com/gatehouse-auth/gatehouse/delegate"
	"github.com/gatehouse-auth/gatehouse/delegate/delegatetest"
	"github.com/gatehouse-auth/gatehouse/internal/testenv"
)

func addContractUsers(t *testing.T, d *testenv.Directory, users []delegatetest.User) delegatetest.Fixture {
	t.Helper()
	b := open(t, configFor(d))
	for _, user := range users {
		for _, role := range user.Roles {
			d.AddGroup(t, role)
		}
		d.AddUser(t, testenv.User{Name: user.Username, Groups: user.Roles})
		first := delegate.Attempt{Username: user.Username, Password: password}
		if err := b.ChangePassword(t.Context(), logIn(t, b, user.Username).ID, first, user.Password); err != nil {
			t.Fatal(err)
		}
	}
	return delegatetest.Fixture{
		Backend: b, LooksUp: true, ChangesPasswords: true, SuppliesRoles: true,
		States: accountStates(d),
		Remove: func(t *testing.T, name string) { d.Delete(t, name) },
	}
}

func accountStates(d *testenv.Directory) map[string]func(*testing.T, string) string {
	in := func(mustChange bool, changes ...func(testing.TB, string)) func(*testing.T, string) string {
		return func(t *testing.T, name string) string {
			d.AddUser(t, testenv.User{Name: name, MustChange: mustChange})
			found, _ := try(t, open(t, configFor(d)), name, password)
			for _, change := range changes {
				change(t, name)
			}
			return found.ID
		}
	}
	return map[string]func(*testing.T, string) string{
		"disabled": in(false, d.Disable), "expired": in(false, d.Expire), "locked": in(false, d.Lock),
		"must change": in(true), "password expired": in(false, d.ExpirePassword),
	}
}

func TestContract(t *testing.T) {
	t.Run("OpenLDAP", func(t *testing.T) {
		delegatetest.Run(t, func(t *testing.T, users []delegatetest.User) delegatetest.Fixture {
			server := testenv.StartOpenLDAP(t)
			fixture := addContractUsers(t, server.Directory, users)
			fixture.Break = func(*testing.T) { server.Stop() }
			return fixture
		})
	})
	t.Run("389", func(t *testing.T) {
		delegatetest.Run(t, func(t *testing.T, users []delegatetest.User) delegatetest.Fixture {
			return addContractUsers(t, testenv.Shared389(t).Directory, users)
		})
	})
	t.Run("ActiveDirectory", func(t *testing.T) {
		delegatetest.Run(t, func(t *testing.T, users []delegatetest.User) delegatetest.Fixture {
			return addContractUsers(t, testenv.SharedActiveDirectory(t).Directory, users)
		})
	})
}

func TestPropertiesComeFromTheAttributesThatAreNamed(t *testing.T) {
	onEach(t, func(t *testing.T, d *testenv.Directory) {
		name := addUser(t, d)
		for attribute, values := range (testenv.Attributes{
			"mobile": {"+1 202 555 0143"}, "pager": {"555"}, "l": {"carrier"}, "description": {"On leave"},
			"title": {"wiki.example.com"}, "street": {"/start"}, "carLicense": {"B", "A"}, "audio": {"\xff\x00"},
		}) {
			d.Set(t, d.UserDN(name), attribute, values...)
		}
		if got := logIn(t, open(t, configFor(d)), name); got.Phone != "+1 202 555 0143" || got.PhoneOrigin != "mobile" || got.Comment != "" || got.Attributes != nil {
			t.Errorf("by default: %+v", got)
		}
		got := logIn(t, open(t, configFor(d), func(c *Config) {
			c.PhoneAttribute, c.PhoneProviderAttribute, c.CommentAttribute = "pager", "l", "description"
			c.StartAppAttribute, c.StartPathAttribute = "title", "street"
			c.Attributes = map[string]string{"cars": "carlicense", "voice": "audio", "room": "roomNumber"}
		}), name)
		want := got
		want.Phone, want.PhoneProvider, want.Comment, want.StartApp, want.StartPath = "555", "carrier", "On leave", "wiki.example.com", "/start"
		want.PhoneOrigin = "pager"
		want.Attributes = map[string][]string{"cars": {"A", "B"}, "voice": {"hex:ff00"}}
		if !reflect.DeepEqual(got, want) {
			t.Errorf("got %+v\nwant %+v", got, want)
		}
	})
}

func TestGroupsHoldEveryDNWhateverGivesRoles(t *testing.T) {
	onEach(t, func(t *testing.T, d *testenv.Directory) {
		for name, limit := range map[string]func(*Config){
			"none":   func(*Config) {},
			"filter": func(c *Config) { c.GroupFilter = "(cn=none)" },
			"base":   func(c *Config) { c.GroupBases = []string{d.GroupDN("staff")} },
			"mapped": func(c *Config) { c.Roles, c.MappedRolesOnly = map[string][]string{d.GroupDN("staff"): {"all"}}, true },
		} {
			b := open(t, configFor(d), limit)
			user := logIn(t, b, "alice")
			got := slices.DeleteFunc(slices.Clone(user.Groups), func(group string) bool { return strings.Contains(group, "Users,") })
			if !slices.EqualFunc(got, []string{d.GroupDN("engineers"), d.GroupDN("staff")}, strings.EqualFold) || user.UnknownRoles != nil {
				t.Errorf("%s: got %q, and doubts about %q", name, got, user.UnknownRoles)
			}
			if m, err := b.Membership(t.Context(), delegate.Properties{Username: "alice"}); err != nil || !slices.Equal(m.Groups, user.Groups) {
				t.Errorf("%s: for another backend, got %q, %v", name, m.Groups, err)
			}
		}
	})
}

func TestRolesForAnotherBackendNeedTheEntrysOwnName(t *testing.T) {
	onEach(t, func(t *testing.T, d *testenv.Directory) {
		b := open(t, configFor(d))
		name := addUser(t, d, "engineers")
		d.Set(t, d.UserDN(name), "mail", name+"@elsewhere.test")
		roles, err := b.Roles(t.Context(), delegate.Properties{Username: strings.ToUpper(name)})
		if err != nil {
			t.Fatal(err)
		}
		wantRoles(t, delegate.Properties{Roles: roles}, "engineers", "staff")

		for other, want := range map[string]delegate.Reason{
			name + "@elsewhere.test": delegate.UnknownUser, "ａlice": delegate.UnknownUser, "ali\u00adce": delegate.UnknownUser,
			"disabled": delegate.AccountDisabled,
		} {
			roles, err := b.Roles(t.Context(), delegate.Properties{Username: other})
			if delegate.ReasonOf(err) != want || roles != nil {
				t.Errorf("%q: got %q, %v; want %s", other, roles, err, want)
			}
		}
	})
}

func TestATraceNamesTheServerAndTheEntry(t *testing.T) {
	d := testenv.StartOpenLDAP(t).Directory
	var notes []string
	ctx := delegate.WithTrace(t.Context(), func(step delegate.Step) { notes = append(notes, step.Name+" "+step.Note) })
	_, err := open(t, configFor(d)).Authenticate(ctx, delegate.Attempt{Username: "alice", Password: password})
	if want := []string{"dn " + d.UserDN("alice"), "server " + d.URL}; err != nil || !slices.Equal(notes, want) {
		t.Errorf("got %q, %v; want %q", notes, err, want)
	}
}

func TestEveryPhoneNumberComesWithTheUsersCountry(t *testing.T) {
	onStandard(t, func(t *testing.T, d *testenv.Directory) {
		name := addUser(t, d)
		d.AddValues(t, d.UserDN(name), "objectClass", "extensibleObject")
		d.Set(t, d.UserDN(name), "c", "GB")
		d.Set(t, d.UserDN(name), "st", "IE")
		d.Set(t, d.UserDN(name), "mobile", "07400 123456", "020 7946 0123")
		user := logIn(t, open(t, configFor(d)), name)
		if user.Phone != "020 7946 0123" || !slices.Equal(user.OtherPhones, []string{"07400 123456"}) || user.PhoneRegion != "GB" {
			t.Errorf("got %+v", user)
		}
		if user := logIn(t, open(t, configFor(d), func(c *Config) { c.CountryAttribute = "st" }), name); user.PhoneRegion != "IE" {
			t.Errorf("got %+v", user)
		}
	})
}
