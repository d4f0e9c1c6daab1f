package store

import (
	"context"
	"crypto/rand"
	"database/sql"
	"errors"
	"fmt"
	"io/fs"
	"os"

	"github.com/gatehouse-auth/gatehouse/internal/base/secret"
)

// Inspect returns the wrapped key of the store at a path or URL, or none for a new
// store. It refuses a store from a newer release. It creates and changes nothing,
// so it comes before [Open], which migrates.
func Inspect(ctx context.Context, address string) (secret.Wrapped, error) {
	db, hasTables, err := peek(ctx, address)
	if db == nil {
		return nil, err
	}
	defer db.Close()
	if !IsPostgres(address) {
		return readWrappedKey(ctx, db, hasTables)
	}
	ctx, cancel := context.WithTimeout(ctx, postgresTimeout)
	defer cancel()
	wrapped, err := readWrappedKey(ctx, db, hasTables)
	if errors.Is(err, context.DeadlineExceeded) {
		err = fmt.Errorf("%w: it has accepted a connection, and does not answer a query", ErrUnreachable)
	}
	return wrapped, err
}

func readWrappedKey(ctx context.Context, db *sql.DB, hasTables string) (secret.Wrapped, error) {
	if found, err := scanOne[bool](db.QueryRowContext(ctx, hasTables)); err != nil || !found {
		return nil, err
	}
	format, err := scanOne[int64](db.QueryRowContext(ctx, `SELECT coalesce(max(version_id), 0) FROM goose_db_version`))
	if err == nil {
		err = checkFormat(format)
	}
	if err != nil || format == 0 {
		return nil, err
	}
	return scanWrapped(db.QueryRowContext(ctx, selectSetting, dataKey))
}

// peek returns no database if there is no file, and a query that tells whether
// the database has ever been migrated.
func peek(ctx context.Context, address string) (_ *sql.DB, hasTables string, _ error) {
	if IsPostgres(address) {
		servers, err := reachPostgres(ctx, address)
		if err != nil {
			return nil, "", err
		}
		return servers.pool(), `SELECT to_regclass('goose_db_version') IS NOT NULL`, nil
	}
	if _, err := os.Stat(address); errors.Is(err, fs.ErrNotExist) {
		return nil, "", nil
	} else if err != nil {
		return nil, "", err
	}
	db, err := connect(address, "query_only(ON)")
	return db, `SELECT EXISTS (SELECT 1 FROM sqlite_schema WHERE name = 'goose_db_version')`, err
}

// checkFormat refuses a format that is later than our last migration.
func checkFormat(format int64) error {
	files, err := migrations.ReadDir("migrations")
	if err != nil {
		return err
	}
	var latest int64
	if _, err := fmt.Sscanf(files[len(files)-1].Name(), "%4d", &latest); err != nil {
		return err
	}
	if format > latest {
		return fmt.Errorf("the store has format %d and this release knows formats up to %d; "+
			"run the newer release, or restore a backup", format, latest)
	}
	return nil
}

// Check reads, and commits a write. It returns when ctx ends, even if the write
// is stuck.
func (s *Store) Check(ctx context.Context) error {
	done := make(chan error, 1)
	go func() {
		_, err := s.setting(ctx, lastCheck)
		if err == nil {
			_, err = s.exec(ctx, replaceSetting, lastCheck, rand.Text())
		}
		done <- err
	}()
	select {
	case err := <-done:
		return err
	case <-ctx.Done():
		return fmt.Errorf("the store does not answer: %w", ctx.Err())
	}
}

// Describe returns where the store is, with no password, and its size in bytes.
func (s *Store) Describe(ctx context.Context) (place string, size int64, _ error) {
	if !s.Shared() {
		err := s.row(ctx, `SELECT file, page_count * page_size FROM pragma_database_list, pragma_page_count, pragma_page_size
			WHERE name = 'main'`).Scan(&place, &size)
		return place, size, err
	}
	size, err := scanOne[int64](s.row(ctx, `SELECT pg_database_size(current_database())`))
	return s.peers.servers.String(), size, err
}
