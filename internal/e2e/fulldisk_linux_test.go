package e2e

import (
	"database/sql"
	"fmt"
	"net/http"
	"os"
	"testing"

	"golang.org/x/sys/unix"
)

// A limit on the size of files stands in for a full disk, which would need a mount.
// It is set a little beyond the store's log, so that a commit fails midway.
func TestAFullDiskLetsNobodyInAndServiceResumes(t *testing.T) {
	t.Parallel()
	s := install(t)
	s.configure(caddyfile(s.anyUser()+machineClient+"store sqlite $DIR/store.db", loginBlock+protectedWiki))
	s.start()
	alice := s.logIn(wiki, "alice")
	limit := func(bytes uint64) {
		must(t, unix.Prlimit(s.process.Pid, unix.RLIMIT_FSIZE, &unix.Rlimit{Cur: bytes, Max: unix.RLIM_INFINITY}, nil))
	}
	log, err := os.Stat(s.path("store.db-wal"))
	must(t, err)
	limit(uint64(log.Size()) + 6000)

	s.keepsOut(func() {
		for n := range 5 {
			s.browser().Open(s.fill(wiki)).LogIn(fmt.Sprint("user", n), password).Expect(http.StatusServiceUnavailable)
			s.asMachine(s.browser(), "/token", "grant_type", "client_credentials").Expect(http.StatusServiceUnavailable)
		}
		// A guess that cannot be counted gets the same answer as a right one.
		s.browser().Open(s.fill(wiki)).LogIn("bob", "guess").Expect(http.StatusServiceUnavailable)
	})
	alice.Fetch(s.fill(wiki)).Expect(http.StatusOK)
	alice.Clone(s.fill(wiki)).Post(s.fill(wiki + "/.gatehouse/logout")).Expect(http.StatusServiceUnavailable)

	limit(unix.RLIM_INFINITY)
	s.logIn(wiki, "bob")
	s.stop()
	db, err := sql.Open("sqlite", s.path("store.db"))
	must(t, err)
	defer db.Close()
	var health string
	var accounts, sessions, tokens int
	must(t, db.QueryRowContext(t.Context(), `SELECT (SELECT * FROM pragma_integrity_check), (SELECT count(*) FROM accounts),
		(SELECT count(*) FROM sessions), (SELECT count(*) FROM tokens)`).Scan(&health, &accounts, &sessions, &tokens))
	if health != "ok" || accounts != 2 || sessions != 2 || tokens != 0 {
		t.Errorf("the store is %s with %d accounts, %d sessions and %d tokens; want only alice's and bob's", health, accounts, sessions, tokens)
	}
}
