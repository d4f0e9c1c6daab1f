package store

import (
	"fmt"
	"path/filepath"
	"strings"
	"testing"
	"time"

	"github.com/gatehouse-auth/gatehouse/internal/testenv"
)

// The tables come from the schema, so that a new one cannot be forgotten.
func TestSweepCoversEveryTableWhoseRowsExpire(t *testing.T) {
	if testenv.OnPostgres() {
		t.Skip("reads SQLite's schema")
	}
	path, ctx, now := filepath.Join(t.TempDir(), "gatehouse.db"), t.Context(), time.UnixMilli(1e12)
	s := open(t, path)
	defer s.Close()
	unchecked, err := connect(path) // with no foreign keys
	if err != nil {
		t.Fatal(err)
	}
	defer unchecked.Close()

	tables, err := all(ctx, s, scanOne[string], `SELECT t.name FROM sqlite_schema t, pragma_table_info(t.name) c
		WHERE t.type = 'table' AND c.name = 'expires_at' AND t.name <> 'sessions'`)
	if err != nil || len(tables) < 9 {
		t.Fatalf("got the tables %q: %v", tables, err)
	}
	const live = sweepBatch + 2
	for _, table := range tables {
		columns, err := all(ctx, s, scanOne[string], `SELECT name FROM pragma_table_info($1) WHERE name <> 'expires_at'`, table)
		if err == nil {
			// All rows but the last have expired, the one before it just now.
			_, err = unchecked.ExecContext(ctx, fmt.Sprintf(`WITH RECURSIVE n(i) AS (SELECT 1 UNION ALL SELECT i + 1 FROM n WHERE i < %d)
				INSERT INTO %s (%s, expires_at) SELECT %s %d + i FROM n`,
				live, table, strings.Join(columns, ", "), strings.Repeat("i, ", len(columns)), now.UnixMilli()+1-live))
		}
		if err != nil {
			t.Fatalf("%s: %v", table, err)
		}
	}
	if err := s.Sweep(ctx, now, now); err != nil {
		t.Fatal(err)
	}
	for _, table := range tables {
		left, err := all(ctx, s, scanOne[int64], `SELECT expires_at FROM `+table)
		if err != nil || len(left) != 1 || left[0] != now.UnixMilli()+1 {
			t.Errorf("%s has %d rows left, want the live one: %v", table, len(left), err)
		}
	}
}
