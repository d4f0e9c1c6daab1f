package e2e

import (
	"net/http"
	"strings"
	"testing"
	"time"

	"github.com/gatehouse-auth/gatehouse/internal/testenv"
)

// Replicas hold the same entries, so these two are two ways to one slapd.
func TestLoginsMoveToTheSecondDirectoryServerAndComeBack(t *testing.T) {
	t.Parallel()
	directory := testenv.StartOpenLDAP(t)
	faults := map[string]func(*testenv.Relay){"dies": (*testenv.Relay).Fail, "hangs": (*testenv.Relay).Silence}
	servers := map[*testenv.Relay]*server{}
	for name, fault := range faults {
		first := testenv.StartRelay(t, strings.TrimPrefix(directory.URL, "ldaps://"))
		both := *directory.Directory
		both.URL = "ldaps://" + first.Address + " " + directory.URL
		s := start(t, caddyfile(strings.Replace(ldapBackend(&both), "{", "{\ntimeout 2s", 1), protectedWiki))
		if s.logIn(wiki, "alice"); first.Bytes() == 0 {
			t.Fatal("the first server was not asked first")
		}
		fault(first)
		t.Log("the first server", name)
		s.logIn(wiki, "alice")
		s.logIn(wiki, "bob")
		first.Mend()
		servers[first] = s
	}
	for first, s := range servers {
		before := first.Bytes()
		eventually(t, "logins return to the first server", func() bool {
			time.Sleep(time.Second) // it is left alone for half a minute
			s.logIn(wiki, "alice")
			return first.Bytes() > before
		})
	}

	directory.Stop()
	for _, s := range servers {
		s.keepsOut(func() {
			for range 10 { // past the limit on wrong passwords
				s.browser().Open(s.fill(wiki)).LogIn("zoe", password).Expect(http.StatusServiceUnavailable)
			}
		})
	}
	directory.Restart(t)
	for _, s := range servers {
		s.logIn(wiki, "zoe")
	}
}
