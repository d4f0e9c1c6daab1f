package testenv

import (
	"context"
	"crypto/rand"
	"fmt"
	"net/url"
	"os"
	"os/exec"
	"path/filepath"
	"strconv"
	"strings"
	"syscall"
	"testing"
	"time"

	"github.com/jackc/pgx/v5"
	_ "github.com/jackc/pgx/v5/stdlib" // lets a test call sql.Open("pgx", URL)
)

// Postgres is a running PostgreSQL server.
type Postgres struct {
	// URL opens an empty database as a superuser, whose password is [Password].
	URL string

	bin, dir string
	settings []string
	port     int
	process  *process
}

// StartPostgres starts a server that lasts as long as the test. It does not wait
// for the disk.
func StartPostgres(t testing.TB) *Postgres {
	t.Helper()
	return StartPostgresIn(t, quickTempDir(), "fsync=off", "shared_buffers=16MB",
		"full_page_writes=off", "wal_level=minimal", "max_wal_senders=0", "max_wal_size=128MB")
}

// StartPostgresIn keeps the server's files below a folder that anyone may enter, and
// changes only the given settings.
func StartPostgresIn(t testing.TB, parent string, settings ...string) *Postgres {
	t.Helper()
	// Debian keeps these programs off PATH.
	initdb := "initdb"
	if found, _ := filepath.Glob("/usr/lib/postgresql/*/bin/initdb"); len(found) > 0 {
		initdb = found[len(found)-1]
	}
	initdb, err := filepath.EvalSymlinks(Need(t, initdb)[0])
	must(t, "finding PostgreSQL", err)

	p := newPostgres(t, filepath.Dir(initdb), parent, settings)
	passwordFile := writeFile(t, p.dir, "password", []byte(Password))
	cmd := exec.Command(initdb, "--pgdata", "data", "--username", "test", "--pwfile", passwordFile,
		"--auth", "scram-sha-256", "--encoding", "UTF8", "--no-locale", "--no-sync")
	p.run(t, cmd, p.dir, passwordFile).finish(t)
	p.Restart(t)
	return p
}

func newPostgres(t testing.TB, bin, parent string, settings []string) *Postgres {
	t.Helper()
	dir, err := os.MkdirTemp(parent, "gatehouse-postgres-") //nolint:usetesting // The server's user cannot enter the test's directory.
	must(t, "making a directory", err)
	p := &Postgres{bin: bin, dir: dir, settings: settings, port: FreePort(t)}
	p.URL = p.urlOf("postgres")
	t.Cleanup(func() {
		p.Stop()
		must(t, "removing PostgreSQL's files", os.RemoveAll(dir))
	})
	return p
}

func (p *Postgres) run(t testing.TB, cmd *exec.Cmd, owned ...string) *process {
	t.Helper()
	cmd.Dir = p.dir
	dropRoot(t, cmd, owned...)
	return startProcess(t, filepath.Join(p.dir, "log"), cmd)
}

func (p *Postgres) urlOf(database string) string {
	return fmt.Sprintf("postgres://%s@127.0.0.1:%d/%s?sslmode=disable", url.UserPassword("test", Password), p.port, database)
}

// NewDatabase returns the URL of a further empty database, which is much quicker
// to make than a server.
func (p *Postgres) NewDatabase(t testing.TB) string {
	t.Helper()
	name := "test_" + strings.ToLower(rand.Text())
	must(t, "creating a database", p.exec("CREATE DATABASE "+name))
	return p.urlOf(name)
}

// Stop ends the server abruptly. Its data stays.
func (p *Postgres) Stop() {
	if p.process == nil {
		return
	}
	// A kill would leave the server's children running, and holding connections.
	if p.process.cmd.Process.Signal(syscall.SIGQUIT) == nil {
		select {
		case <-p.process.exited:
		case <-time.After(time.Minute):
		}
	}
	p.process.stop()
	p.process = nil
}

// Restart starts the server on the same port, stopping it first if it runs.
func (p *Postgres) Restart(t testing.TB) {
	t.Helper()
	p.Stop()
	arguments := []string{"-D", "data", "-p", strconv.Itoa(p.port), "--listen_addresses=127.0.0.1", "--unix_socket_directories="}
	for _, setting := range p.settings {
		arguments = append(arguments, "--"+setting)
	}
	p.process = p.run(t, exec.Command(filepath.Join(p.bin, "postgres"), arguments...))
	p.process.await(t, func() error { return p.exec("SELECT 1") })
}

func (p *Postgres) exec(statement string) error {
	ctx, cancel := context.WithTimeout(context.Background(), time.Minute)
	defer cancel()
	conn, err := pgx.Connect(ctx, p.URL)
	if err != nil {
		return err
	}
	defer conn.Close(ctx)
	_, err = conn.Exec(ctx, statement)
	return err
}
