package ldapbackend

import (
	"slices"
	"sync/atomic"
	"testing"
	"time"

	"github.com/go-ldap/ldap/v3"

	"github.com/gatehouse-auth/gatehouse/delegate"
	"github.com/gatehouse-auth/gatehouse/internal/testenv"
)

func TestAnImitatedServerThatBlamesItselfGoesToTheBack(t *testing.T) {
	users := map[string]testenv.Attributes{"CN=Alice," + corp: windowsUser("alice", 1, 1001)}
	healthy := windows(users).start(t).URLs
	for name, trouble := range map[string]bindReply{
		"no authority": {code: 49, text: "80090311: LdapErr: DSID-0C09056D, comment: AcceptSecurityContext error, data 51f, v2580\x00"},
		"clock":        windowsRefusal("576"), "Netlogon": windowsRefusal("700"), "resources": windowsRefusal("5aa"),
		"busy": {code: ldap.LDAPResultBusy}, "unavailable": {code: ldap.LDAPResultUnavailable}, "other": {code: ldap.LDAPResultOther},
		"referral": {code: ldap.LDAPResultReferral}, "limit": {code: ldap.LDAPResultAdminLimitExceeded},
		"restricted": {code: 53, text: "operation restricted"}, "weak": {code: 53, text: "Minimum SSF not met."},
	} {
		t.Run(name, func(t *testing.T) {
			var ill atomic.Bool
			m := windows(users)
			m.beforeBind = func(string) bindReply {
				if ill.Load() {
					return trouble
				}
				return bindReply{}
			}
			config := m.start(t)
			config.URLs = append(config.URLs, healthy...)
			b := open(t, config, newClock().drive)
			logIn(t, b, "alice")
			ill.Store(true)
			wantUnchecked(t, b, "alice", config.URLs[0])
			logIn(t, b, "alice")
			// Nor is it taken for a wrong password of the service account.
			logIn(t, open(t, config), "alice")
		})
	}
}

func TestAPasswordIsChangedOnTheFirstWritableServer(t *testing.T) {
	replica := testenv.StartOpenLDAP(t)
	asBob := func(c *Config) { c.IDAttribute, c.TLSInsecureSkipVerify, c.CA = "uid", true, nil }
	bob := delegate.Properties{ID: "bob", Username: "bob"}
	replica.RestartWith(t, "readonly on")
	wantError(t, change(t, open(t, configFor(replica.Directory), asBob), bob, password, newPassword), "read-only", "writable")

	writable := testenv.StartOpenLDAP(t).Directory
	b := open(t, configFor(replica.Directory), asBob, func(c *Config) { c.URLs = append(c.URLs, writable.URL) })
	if err := change(t, b, bob, password, newPassword); err != nil {
		t.Fatal(err)
	}
	if _, err := try(t, open(t, configFor(writable)), "bob", newPassword); err != nil {
		t.Error(err)
	}
	logIn(t, b, "bob") // on the replica, which is still first, and to which nothing is copied here
}

func TestA389ThatRefersChangesElsewhereIsExplained(t *testing.T) {
	server := testenv.Fresh389(t)
	d := server.Directory
	b := open(t, configFor(d))
	user, expired := logIn(t, b, addUser(t, d)), logIn(t, b, addUser(t, d))
	d.ExpirePassword(t, expired.Username)
	server.ReferChanges(t, d.PlainURL)
	wantError(t, change(t, b, user, password, newPassword), "read-only", "writable")
	wantError(t, change(t, b, expired, password, newPassword), "read-only", "writable")
}

func TestAReadOnly389IsToldFromAMissingRight(t *testing.T) {
	d := testenv.Shared389(t).Directory
	b := open(t, configFor(d))
	user, expired, forbidden := logIn(t, b, addUser(t, d)), logIn(t, b, addUser(t, d)), logIn(t, b, addUser(t, d))
	d.ExpirePassword(t, expired.Username)
	// 389 applies an ACI only after it has answered. This one also hides cn, which shows when.
	d.Set(t, d.UserDN(forbidden.Username), "aci", `(targetattr="userPassword || cn")(version 3.0; acl "fixed"; deny (read,write) userdn="ldap:///all";)`)
	for limit := time.Now().Add(time.Minute); logIn(t, b, forbidden.Username).FullName != ""; {
		if time.Now().After(limit) {
			t.Fatal("the ACI has no effect")
		}
	}
	wantError(t, change(t, b, forbidden, password, newPassword), "You are not allowed")
	d.ExpirePassword(t, forbidden.Username)
	wantError(t, change(t, b, forbidden, password, newPassword), "let the service account write")

	configure389(t, d, "nsslapd-readonly", "on", "off")
	wantError(t, change(t, b, user, password, newPassword), "read-only", "writable")
	wantError(t, change(t, b, expired, password, newPassword), "read-only", "writable")
}

// A controller that is also a catalog lists other domains' universal groups in memberOf, even
// on its ordinary port.
func TestImitatedControllersGiveTheSameRolesWhetherOrNotTheyAreCatalogs(t *testing.T) {
	const child, otherTree = "CN=sales," + emea, "CN=partners,DC=other,DC=test"
	controller := func(memberOf ...string) Config {
		alice := windowsUser("alice", 1, 1001)
		alice["memberOf"] = append(memberOf, "CN=staff,"+corp)
		return windows(map[string]testenv.Attributes{
			"CN=Alice," + corp: alice, "CN=staff," + corp: windowsGroup("staff", "CN=Alice,"+corp),
			"CN=local," + corp: windowsGroup("local", child),
		}).start(t)
	}
	plain, catalog := controller(), controller(child, otherTree)
	for _, option := range []func(*Config){
		func(*Config) {},
		func(c *Config) { c.GroupFilter = "(objectClass=group)" },
		func(c *Config) { c.Roles = map[string][]string{child: {"sales"}} },
	} {
		one, other := logIn(t, open(t, plain, option), "alice"), logIn(t, open(t, catalog, option), "alice")
		wantRoles(t, one, "staff")
		wantRoles(t, other, "staff")
		if !slices.Equal(one.Groups, other.Groups) {
			t.Errorf("got the groups %q and %q", one.Groups, other.Groups)
		}
		for _, name := range []string{"sales", "partners", "local", child} {
			if !slices.Contains(other.UnknownRoles, name) {
				t.Errorf("a deny rule would overlook %s: %q", name, other.UnknownRoles)
			}
		}
	}
}
