package bench

import (
	"fmt"
	"net/url"
	"testing"
	"time"

	"github.com/gatehouse-auth/gatehouse/internal/testenv"
)

const directoryUsers = 1000

func BenchmarkLDAPLogins(b *testing.B) {
	directory := testenv.StartOpenLDAP(b)
	name := func(n int) string { return fmt.Sprint("staff", n%directoryUsers) }
	for n := range directoryUsers {
		team := fmt.Sprint("team", n/20)
		if n%20 == 0 {
			directory.AddGroup(b, team)
		}
		directory.AddUser(b, testenv.User{Name: name(n), Email: name(n) + "@example.test", Groups: []string{team}})
	}
	address, err := url.Parse(directory.URL)
	must(b, err)
	far := testenv.StartRelay(b, address.Host)
	far.Delay(5 * time.Millisecond)

	const site = "protect\n" + respond
	logins := func(title, address string, accounts, connections int) *work {
		s := serve(b, anyUser(b), "app", site)
		if accounts > 0 {
			s.crowd("app", accounts)
		}
		s.Stop(b)
		s.start(fmt.Sprintf("backend ldap %s {\nbind_dn %q\nbind_password %q\nca_file %q\n}\nsession {\nrecheck 1h\n}",
			address, directory.BindDN, directory.Password, directory.CAFile), "app", site)
		return &work{name: title, server: s, connections: connections, do: func(c *conn, n int) error {
			_, err := c.logIn("app", name(n))
			return err
		}}
	}
	delayed := logins("with 5 ms added to each LDAP message", "ldaps://"+far.Address, 0, 0)
	compare(bareRespond(b),
		logins("LDAP logins", directory.URL, 0, 0),
		logins(fmt.Sprintf("with %d accounts stored", *scale/10), directory.URL, *scale/10, 0),
		logins(fmt.Sprintf("with %d accounts stored", *scale), directory.URL, *scale, 0),
		logins("256 at once", directory.URL, 0, 256),
		delayed,
	)
	fmt.Printf("%d delayed logins opened %d LDAP connections\n", delayed.sent.Load(), far.Connections())
}
