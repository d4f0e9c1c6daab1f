package store

import (
	"context"
	"database/sql"
)

// tx is a write's view of the transaction.
type tx struct {
	prepared *statements
	ctx      context.Context
	changed  []string

	// failure stops the rest of a write. On a full disk SQLite may end the
	// transaction itself, and would then commit each later statement alone.
	failure error
}

// touches notes that what is cached of an account is out of date.
func (t *tx) touches(accountID string) { t.changed = append(t.changed, accountID) }

func (t *tx) run(query string, args ...any) error {
	_, err := t.exec(query, args...)
	return err
}

// exec reports whether the statement changed a row.
func (t *tx) exec(query string, args ...any) (bool, error) {
	var result sql.Result
	if t.failure == nil {
		result, t.failure = t.prepared.exec(t.ctx, query, args...)
	}
	if t.failure != nil {
		return false, t.failure
	}
	rows, err := result.RowsAffected()
	return rows > 0, err
}

// must runs a statement that has to change a row, and returns otherwise if not.
func (t *tx) must(otherwise error, query string, args ...any) error {
	changed, err := t.exec(query, args...)
	if err == nil && !changed {
		return otherwise
	}
	return err
}

func (t *tx) query(query string, args ...any) (rows *sql.Rows, _ error) {
	if t.failure == nil {
		rows, t.failure = t.prepared.query(t.ctx, query, args...)
	}
	return rows, t.failure
}

func (t *tx) row(query string, args ...any) scanner {
	rows, err := t.query(query, args...) //nolint:rowserrcheck // Done by Scan.
	return firstRow{rows: rows, err: err}
}

// returned is [all] within a write.
func returned[T any](t *tx, scan func(scanner) (T, error), query string, args ...any) ([]T, error) {
	rows, err := t.query(query, args...)
	if err != nil {
		return nil, err
	}
	return scanAll(rows, scan)
}
