package sqlbackend

import (
	"context"
	"database/sql"
	"fmt"
	"net/url"
	"os"
	"slices"
	"strings"

	sqlite3 "modernc.org/sqlite/lib"

	"github.com/gatehouse-auth/gatehouse/delegate"
	"github.com/gatehouse-auth/gatehouse/internal/base/cause"
)

// Warnings implements [delegate.Warner]. It says what would make calls to an SQLite file
// fail: that it is missing, or that a query does not fit it. The application that owns the
// file may yet create or change it. It changes no file, and says nothing of PostgreSQL.
func (b *Backend) Warnings(ctx context.Context, _ delegate.Backends) (warnings []string) {
	if b.db.postgres {
		return nil
	}
	if err := checkFile(b.db.name); err != nil {
		return []string{err.Error()}
	}
	// Opened in the usual way, a file can gain companions that belong to whoever validates the
	// configuration. As an immutable one it gains none, but its write-ahead log is not read.
	if log, err := os.Stat(b.db.name + "-wal"); err == nil && log.Size() > 0 {
		return nil
	}
	pool, err := openFile(b.db.name, url.Values{"mode": {"ro"}, "immutable": {"1"}})
	if err != nil {
		return []string{err.Error()}
	}
	defer pool.Close()
	db := database{pool: pool, name: b.db.name, timeout: b.db.timeout}
	for _, q := range []struct {
		option, text string
		check        func(columns []string) error
	}{
		{"login_query", b.config.LoginQuery, func(columns []string) error { return checkUserColumns(columns, hashColumn) }},
		{"lookup_query", b.config.LookUpQuery, func(columns []string) error { return checkUserColumns(columns) }},
		{"roles_query", b.config.RolesQuery, checkRoleColumns},
		{"password_query", "EXPLAIN " + b.config.PasswordQuery, func([]string) error { return nil }},
	} {
		if strings.TrimPrefix(q.text, "EXPLAIN ") == "" {
			continue
		}
		// With NULL for each parameter, a query finds no user.
		found, err := db.query(ctx, q.text, parameters{"username": nil, "id": nil, "hash": nil, "old_hash": nil}, 0)
		if err == nil {
			err = q.check(found.columns)
		}
		if err != nil && ctx.Err() == nil && sqliteCode(err) != sqlite3.SQLITE_READONLY {
			warnings = append(warnings, q.option+": "+err.Error())
		}
	}
	return warnings
}

// checkFile says why a path is no file. It must not open it: closing a file ends all of this
// process's locks on it, those of SQLite included.
func checkFile(path string) error {
	info, err := os.Stat(path)
	if err == nil && info.IsDir() {
		return fmt.Errorf("%s is a folder; give the path of the database in it", path)
	}
	return cause.Explain(err)
}

// checkUserColumns reads a row in which each column has a value that suits any.
func checkUserColumns(columns []string, needed ...string) error {
	_, err := readRow(columns, slices.Repeat([]sql.NullString{{String: "1", Valid: true}}, len(columns)), needed...)
	return err
}

func checkRoleColumns(columns []string) error {
	if len(columns) != 1 && (len(columns) != 2 || columns[1] != "unknown") {
		return fmt.Errorf("it returns %d columns, and must return one, or a second named unknown", len(columns))
	}
	return nil
}
