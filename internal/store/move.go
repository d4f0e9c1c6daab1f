package store

import (
	"context"
	"database/sql"
	"errors"
	"fmt"
	"os"
	"strings"

	"github.com/jackc/pgx/v5"
)

// Move copies all of a SQLite store into an empty PostgreSQL database, in one
// transaction, and returns how many rows that was. The file is migrated if need
// be and otherwise left as it is.
func Move(ctx context.Context, path, address string) (rows int64, err error) {
	if _, err := os.Stat(path); err != nil {
		return 0, err
	}
	servers, err := reachPostgres(ctx, address)
	if err != nil {
		return 0, err
	}
	from, err := openSQLite(ctx, path, func(string) {})
	if err != nil {
		return 0, err
	}
	defer func() { err = errors.Join(err, from.Close()) }()
	// One snapshot, so that rows refer only to rows that are there.
	snapshot, err := from.readers.BeginTx(ctx, &sql.TxOptions{ReadOnly: true})
	if err != nil {
		return 0, err
	}
	defer func() { _ = snapshot.Rollback() }() // it changed nothing

	if err := migratePostgres(ctx, servers); err != nil {
		return 0, err
	}
	to, err := servers.dial(ctx)
	if err != nil {
		return 0, err
	}
	defer to.Close(ctx)
	err = pgx.BeginFunc(ctx, to, func(target pgx.Tx) (err error) {
		rows, err = copyTables(ctx, snapshot, target)
		return err
	})
	return rows, err
}

func copyTables(ctx context.Context, from *sql.Tx, to pgx.Tx) (total int64, _ error) {
	// Tables come in the order of their making, which is after those that they refer to.
	var names string
	err := from.QueryRowContext(ctx, `SELECT group_concat(name, ' ' ORDER BY rowid) FROM sqlite_schema
		WHERE type = 'table' AND name NOT LIKE 'sqlite_%' AND name <> 'goose_db_version'`).Scan(&names)
	if err != nil {
		return 0, err
	}
	if _, err := to.Exec(ctx, lockOutPeers); err != nil {
		return 0, err
	}
	for table := range strings.FieldsSeq(names) {
		var used bool
		if err := to.QueryRow(ctx, `SELECT EXISTS (SELECT 1 FROM `+table+`)`).Scan(&used); err != nil {
			return 0, err
		} else if used {
			return 0, errors.New("the PostgreSQL database has been used already; nothing was copied; name an empty one")
		}
		rows, err := copyTable(ctx, from, to, table)
		if err != nil {
			return 0, fmt.Errorf("copying %s: %w", table, err)
		}
		total += rows
	}
	_, err = to.Exec(ctx, `SELECT setval(pg_get_serial_sequence('audit', 'id'), max(id)) FROM audit`)
	return total, err
}

func copyTable(ctx context.Context, from *sql.Tx, to pgx.Tx, table string) (int64, error) {
	rows, err := from.QueryContext(ctx, `SELECT * FROM `+table) //nolint:gosec,sqlclosecheck // The name is from our own schema, and Close is deferred.
	if err != nil {
		return 0, err
	}
	defer rows.Close()
	columns, err := rows.ColumnTypes()
	if err != nil {
		return 0, err
	}
	names := make([]string, len(columns))
	for i, column := range columns {
		names[i] = column.Name()
	}
	return to.CopyFrom(ctx, pgx.Identifier{table}, names, pgx.CopyFromFunc(func() ([]any, error) {
		if !rows.Next() {
			return nil, rows.Err()
		}
		values, into := make([]any, len(columns)), make([]any, len(columns))
		for i := range values {
			into[i] = &values[i]
		}
		err := rows.Scan(into...)
		for i, column := range columns {
			if number, ok := values[i].(int64); ok && column.DatabaseTypeName() == "BOOLEAN" {
				values[i] = number != 0
			}
		}
		return values, err
	}))
}
