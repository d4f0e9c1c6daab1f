package e2e

import (
	"database/sql"
	"errors"
	"fmt"
	"net/http"
	"os"
	"path/filepath"
	"testing"

	"golang.org/x/sys/unix"

	"github.com/gatehouse-auth/gatehouse/internal/testenv"
	"github.com/gatehouse-auth/gatehouse/internal/testenv/visitor"
)

// smallDisk mounts a file system in memory. It returns the folder, and a file's path
// in it for [fillDisk].
func smallDisk(t *testing.T) (dir, ballast string) {
	dir, err := os.MkdirTemp("", "gatehouse-disk-") //nolint:usetesting // PostgreSQL's user cannot enter the test's directory.
	must(t, err)
	t.Cleanup(func() { must(t, os.Remove(dir)) })
	if err := unix.Mount("tmpfs", dir, "tmpfs", 0, "size=96m"); err != nil {
		testenv.Unavailable(t, "it mounts a tmpfs, which takes root: %v", err)
	}
	t.Cleanup(func() { must(t, unix.Unmount(dir, unix.MNT_DETACH)) })
	return dir, filepath.Join(dir, "ballast")
}

func fillDisk(t *testing.T, ballast string) {
	if err := os.WriteFile(ballast, make([]byte, 96<<20), 0o600); !errors.Is(err, unix.ENOSPC) {
		t.Fatalf("filling the disk: %v", err)
	}
}

func TestAFullDiskLosesNoLoginThatItAcknowledgedAndServiceResumes(t *testing.T) {
	t.Parallel()
	for _, driver := range []string{"sqlite", "pgx"} {
		t.Run(driver, func(t *testing.T) {
			t.Parallel()
			disk, ballast := smallDisk(t)
			kind, address := "sqlite", filepath.Join(disk, "store.db")
			if driver == "pgx" {
				kind, address = "postgres", testenv.StartPostgresIn(t, disk, "shared_buffers=16MB").URL
			}
			s := install(t)
			s.configure(caddyfile(s.anyUser()+sharedKey+"store "+kind+" "+address, protectedWiki))
			s.start()
			admitted := []*visitor.Browser{s.logIn(wiki, "alice")}

			// Rows go on fitting into the pages that are there, for a while.
			fillDisk(t, ballast)
			s.app.take()
			for n, failures := 0, 0; failures < 5; n++ {
				if n == 500 {
					t.Fatal("the full disk never failed a login")
				}
				browser := s.browser()
				if page := browser.Open(s.fill(wiki)).LogIn(fmt.Sprint("user", n), password); page.Status == http.StatusOK {
					admitted = append(admitted, browser)
				} else {
					page.Expect(http.StatusServiceUnavailable)
					browser.Fetch(s.fill(wiki)).Expect(http.StatusUnauthorized)
					failures++
				}
			}
			if reached := len(s.app.take()); reached != len(admitted)-1 {
				t.Errorf("%d requests reached the application for %d logins", reached, len(admitted)-1)
			}

			must(t, os.Remove(ballast))
			admitted = append(admitted, s.logIn(wiki, "bob"))
			s.stop()
			s.start()
			for _, browser := range admitted {
				browser.Fetch(s.fill(wiki)).Expect(http.StatusOK)
			}
			s.stop()
			db, err := sql.Open(driver, address)
			must(t, err)
			defer db.Close()
			var sessions, cookies int
			must(t, db.QueryRowContext(t.Context(), `SELECT (SELECT count(*) FROM sessions), (SELECT count(*) FROM session_cookies)`).Scan(&sessions, &cookies))
			if sessions != len(admitted) || cookies != len(admitted) {
				t.Errorf("%d logins left %d sessions and %d cookies", len(admitted), sessions, cookies)
			}
		})
	}
}

// The limit on the size of files is set a little beyond the store's log.
func TestACommitThatFailsMidwayLeavesNothing(t *testing.T) {
	t.Parallel()
	s := install(t)
	s.configure(caddyfile(s.anyUser()+machineClient+"store sqlite $DIR/store.db", loginBlock+protectedWiki))
	s.start()
	alice := s.logIn(wiki, "alice")
	limit := func(bytes uint64) {
		must(t, unix.Prlimit(s.Process().Pid, unix.RLIMIT_FSIZE, &unix.Rlimit{Cur: bytes, Max: unix.RLIM_INFINITY}, nil))
	}
	log, err := os.Stat(s.Path("store.db-wal"))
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
	db, err := sql.Open("sqlite", s.Path("store.db"))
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
