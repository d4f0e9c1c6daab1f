package store

import (
	"context"
	"errors"
	"fmt"
	"io"
	"io/fs"
	"os"
	"sync"
)

// ErrNotSQLite refuses a backup that is the database server's to make.
var ErrNotSQLite = errors.New("the store is PostgreSQL; back it up with pg_dump")

// copying lets one copy at a time use the scratch file, whose fixed name keeps
// crashes from piling them up.
var copying sync.Mutex

// Copy hands send a copy of a SQLite store as it is at one moment. Writes go on
// meanwhile. The copy lies beside the store until send returns.
func (s *Store) Copy(ctx context.Context, send func(content io.Reader, size int64) error) error {
	if s.Shared() {
		return ErrNotSQLite
	}
	path, _, err := s.Describe(ctx)
	if err != nil {
		return err
	}
	if !copying.TryLock() {
		return errors.New("another backup is under way; try again when it has ended")
	}
	defer copying.Unlock()
	scratch := path + "-copy"
	defer os.Remove(scratch)
	if err := vacuumInto(ctx, path, scratch); err != nil {
		return fmt.Errorf("copying the store: %w; a backup needs as much free space beside the store as the store takes", err)
	}
	file, err := os.Open(scratch) //nolint:gosec // It is our own.
	if err != nil {
		return err
	}
	defer file.Close()
	info, err := file.Stat()
	if err != nil {
		return err
	}
	return send(file, info.Size())
}

// vacuumInto has a connection of its own, since the readers may write no file and
// the writer has logins to serve.
func vacuumInto(ctx context.Context, path, target string) error {
	for _, stale := range []string{target, target + "-journal"} {
		if err := os.Remove(stale); err != nil && !errors.Is(err, fs.ErrNotExist) {
			return err
		}
	}
	if err := createPrivately(target); err != nil {
		return err
	}
	db, err := connect(path)
	if err != nil {
		return err
	}
	defer db.Close()
	_, err = db.ExecContext(ctx, `VACUUM INTO $1`, target)
	return err
}
