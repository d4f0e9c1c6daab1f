package testenv

import (
	"fmt"
	"net/url"
	"os"
	"os/exec"
	"path/filepath"
	"strconv"
	"strings"
	"testing"
)

// StartPrimary is [StartPostgres] for a server that can have a standby.
func StartPrimary(t testing.TB) *Postgres {
	t.Helper()
	return StartPostgresIn(t, quickTempDir(), "fsync=off", "shared_buffers=16MB", "max_wal_size=128MB")
}

// StartStandby starts a streaming replica of the server.
func (p *Postgres) StartStandby(t testing.TB) *Postgres {
	t.Helper()
	standby := newPostgres(t, p.bin, filepath.Dir(p.dir), p.settings)
	standby.Follow(t, p)
	return standby
}

// Follow replaces the server's data with a copy of a primary's, and starts it as a standby
// of that one. This is how a former primary comes back after a failover.
func (p *Postgres) Follow(t testing.TB, primary *Postgres) {
	t.Helper()
	p.Stop()
	must(t, "removing the old data", os.RemoveAll(filepath.Join(p.dir, "data")))
	cmd := exec.Command(filepath.Join(p.bin, "pg_basebackup"), "--dbname", primary.URL, "--pgdata", "data",
		"--write-recovery-conf", "--checkpoint", "fast", "--no-sync")
	p.run(t, cmd, p.dir).finish(t)
	p.Restart(t)
}

// AwaitStandby returns once a standby has replayed all that the server has written.
func (p *Postgres) AwaitStandby(t testing.TB) {
	t.Helper()
	p.process.await(t, func() error {
		return p.exec(`DO $$ BEGIN ASSERT EXISTS (SELECT FROM pg_stat_replication WHERE replay_lsn >= pg_current_wal_lsn()); END $$`)
	})
}

// Promote makes a standby the primary.
func (p *Postgres) Promote(t testing.TB) {
	t.Helper()
	must(t, "promoting", p.exec("SELECT pg_promote()"))
}

// Address returns the server's host and port.
func (p *Postgres) Address() string { return "127.0.0.1:" + strconv.Itoa(p.port) }

// URLThrough returns the server's URL with other addresses in the place of its own.
func (p *Postgres) URLThrough(addresses ...string) string {
	return strings.Replace(p.URL, p.Address(), strings.Join(addresses, ","), 1)
}

// StartPgBouncer returns the URL that reaches the server through a pooler, whose mode is
// "session" or "transaction". All else is left at PgBouncer's defaults.
func (p *Postgres) StartPgBouncer(t testing.TB, mode string) string {
	t.Helper()
	program, port := Need(t, "pgbouncer")[0], strconv.Itoa(FreePort(t))
	target, err := url.Parse(p.URL)
	must(t, "reading the URL", err)
	users := writeFile(t, p.dir, "users"+port, fmt.Appendf(nil, "%q %q\n", target.User.Username(), Password))
	config := writeFile(t, p.dir, "pgbouncer"+port, fmt.Appendf(nil, `[databases]
postgres = host=127.0.0.1 port=%d
[pgbouncer]
listen_addr = 127.0.0.1
listen_port = %s
unix_socket_dir =
auth_type = scram-sha-256
auth_file = %s
pool_mode = %s
`, p.port, port, users, mode))
	cmd := exec.Command(program, config)
	dropRoot(t, cmd, users, config)
	serve(t, t.TempDir(), port, cmd)
	return p.URLThrough("127.0.0.1:" + port)
}
