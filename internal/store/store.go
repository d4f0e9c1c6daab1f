// Package store keeps all state in SQLite or PostgreSQL. It implements the interfaces
// that its callers declare, one file for each. Start at [Open], then see [Store.write].
package store

import (
	"context"
	"database/sql"
	"embed"
	"errors"
	"fmt"
	"io/fs"
	"net/url"
	"os"
	"path/filepath"
	"strings"
	"sync/atomic"
	"time"

	"github.com/pressly/goose/v3"
	_ "modernc.org/sqlite" // the driver
)

//go:embed migrations/*.sql
var migrations embed.FS

const (
	sqliteReaders = 8

	// walLimit gives back the space that the log took during a flood or a backup.
	walLimit = "journal_size_limit(67108864)"
)

// Store is an open database.
type Store struct {
	readers  *sql.DB
	prepared statements // on the readers
	writer   *sql.DB

	// writerOutdated makes the next commit use a new connection.
	writerOutdated atomic.Bool

	writes  chan *write
	closing chan struct{}
	closed  chan struct{}

	accountChanged func(accountID string)
	peers          *peers // nil for SQLite
}

// Open opens the database at a path or a PostgreSQL URL, creating or migrating
// it as needed.
func Open(ctx context.Context, address string, watcher Watcher) (*Store, error) {
	if IsPostgres(address) {
		return openPostgres(ctx, address, watcher)
	}
	return openSQLite(ctx, address, watcher.AccountChanged)
}

func openSQLite(ctx context.Context, path string, accountChanged func(accountID string)) (*Store, error) {
	path, err := filepath.Abs(path)
	if err != nil {
		return nil, err
	}
	if err := createPrivately(path); err != nil {
		return nil, fmt.Errorf("%w; the user that runs Caddy must be able to write there", err)
	}
	s := &Store{accountChanged: accountChanged}
	// FULL makes a commit survive a power cut, not just a crash.
	if s.writer, err = connect(path, "journal_mode(WAL)", "synchronous(FULL)", "foreign_keys(ON)",
		// Busy pages stay in memory, and are copied from the log to the file less often.
		"temp_store(MEMORY)", "cache_size(-16384)", "wal_autocheckpoint(8000)", walLimit); err != nil {
		return nil, err
	}
	s.writer.SetMaxOpenConns(1)
	if err := migrate(ctx, s.writer); err != nil {
		return nil, errors.Join(fmt.Errorf("%s: %w", path, err), s.writer.Close())
	}
	s.readers, err = connect(path, "query_only(ON)")
	if err != nil {
		return nil, errors.Join(err, s.writer.Close())
	}
	s.start(sqliteReaders)
	return s, nil
}

func (s *Store) start(maxReaders int) {
	s.readers.SetMaxOpenConns(maxReaders)
	s.readers.SetMaxIdleConns(maxReaders)
	s.prepared.on = s.readers
	s.writes, s.closing, s.closed = make(chan *write), make(chan struct{}), make(chan struct{})
	go s.commitWrites()
}

// createPrivately comes first because SQLite would let everyone read the file.
func createPrivately(path string) error {
	if err := os.MkdirAll(filepath.Dir(path), 0o700); err != nil {
		return err
	}
	// An existing file is not opened: closing it would drop this process's locks on it.
	file, err := os.OpenFile(path, os.O_RDWR|os.O_CREATE|os.O_EXCL, 0o600) //nolint:gosec // The operator names the file.
	if errors.Is(err, fs.ErrExist) {
		return nil
	} else if err != nil {
		return err
	}
	return file.Close()
}

func connect(path string, pragmas ...string) (*sql.DB, error) {
	address := url.URL{
		Scheme:   "file",
		Path:     "/" + strings.TrimPrefix(filepath.ToSlash(path), "/"),
		RawQuery: url.Values{"_txlock": {"immediate"}, "_pragma": append([]string{"busy_timeout(10000)"}, pragmas...)}.Encode(),
	}
	return sql.Open("sqlite", address.String())
}

func migrate(ctx context.Context, db *sql.DB) error {
	files, err := fs.Sub(migrations, "migrations")
	if err != nil {
		return err
	}
	provider, err := goose.NewProvider(goose.DialectSQLite3, db, files, goose.WithDisableGlobalRegistry(true))
	if err != nil {
		return err
	}
	return upgrade(ctx, provider)
}

func upgrade(ctx context.Context, provider *goose.Provider) error {
	current, err := provider.GetDBVersion(ctx)
	if err == nil {
		err = checkFormat(current)
	}
	if err != nil {
		return err
	}
	_, err = provider.Up(ctx)
	return err
}

// Close waits for the writes under way and closes the database. Each connection to a
// PostgreSQL server that hangs takes seconds to close, so that goes on in the background.
func (s *Store) Close() error {
	if !s.Shared() {
		return s.close()
	}
	done := make(chan error, 1)
	go func() { done <- s.close() }()
	select {
	case err := <-done:
		return err
	case <-time.After(closeWait):
		return nil
	}
}

func (s *Store) close() error {
	if s.peers != nil {
		s.giveUpTurns()
	}
	close(s.closing)
	<-s.closed
	if s.peers != nil {
		<-s.peers.done
	}
	return errors.Join(s.readers.Close(), s.writer.Close())
}
