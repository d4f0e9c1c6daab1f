package store

import (
	"cmp"
	"context"
	"database/sql"
	"errors"
	"strconv"
	"strings"
)

// scanner is one row of a result.
type scanner interface{ Scan(columns ...any) error }

// firstRow is like [sql.Row].
type firstRow struct {
	rows *sql.Rows
	err  error
	done func()
}

func (r firstRow) Scan(columns ...any) error {
	if r.done != nil {
		defer r.done()
	}
	if r.err != nil {
		return r.err
	}
	defer r.rows.Close()
	if !r.rows.Next() {
		return cmp.Or(r.rows.Err(), sql.ErrNoRows)
	}
	return cmp.Or(r.rows.Scan(columns...), r.rows.Close())
}

// bounded adds a timeout on PostgreSQL, where a server can hang. It adds none on SQLite,
// where that would cost two goroutines for each query.
func (s *Store) bounded(ctx context.Context) (context.Context, func()) {
	if s.Shared() {
		return context.WithTimeout(ctx, postgresTimeout)
	}
	return context.Background(), func() {}
}

// row runs a quick query for one row, which the caller must scan.
func (s *Store) row(ctx context.Context, query string, args ...any) scanner {
	ctx, done := s.bounded(ctx)
	rows, err := s.prepared.query(ctx, query, args...) //nolint:rowserrcheck // Done by Scan.
	return firstRow{rows, err, done}
}

// all returns every row of a fixed query.
func all[T any](ctx context.Context, s *Store, scan func(scanner) (T, error), query string, args ...any) ([]T, error) {
	return collect(ctx, s, s.prepared.query, scan, query, args)
}

// allFiltered is for a query that is put together from an operator's filters. There
// are too many of those to keep each one prepared.
func allFiltered[T any](ctx context.Context, s *Store, scan func(scanner) (T, error), query string, args ...any) ([]T, error) {
	return collect(ctx, s, s.readers.QueryContext, scan, query, args)
}

type querier func(ctx context.Context, query string, args ...any) (*sql.Rows, error)

func collect[T any](ctx context.Context, s *Store, run querier, scan func(scanner) (T, error), query string, args []any) ([]T, error) {
	if s.Shared() {
		var done func()
		ctx, done = s.bounded(ctx)
		defer done()
	}
	rows, err := run(ctx, query, args...)
	if err != nil {
		return nil, err
	}
	return scanAll(rows, scan)
}

func scanAll[T any](rows *sql.Rows, scan func(scanner) (T, error)) ([]T, error) {
	defer rows.Close()
	var values []T
	for rows.Next() {
		value, err := scan(rows)
		if err != nil {
			return nil, err
		}
		values = append(values, value)
	}
	return values, rows.Err()
}

// scanOne reads a row of one column.
func scanOne[T any](row scanner) (value T, _ error) {
	err := row.Scan(&value)
	return value, err
}

// orMissing turns "no rows" into the caller's own error.
func orMissing(err, missing error) error {
	if errors.Is(err, sql.ErrNoRows) {
		return missing
	}
	return err
}

// conditions builds a WHERE clause whose values stay parameters.
type conditions struct {
	parts []string
	args  []any
}

// param returns the placeholder for a value.
func (c *conditions) param(value any) string {
	c.args = append(c.args, value)
	return "$" + strconv.Itoa(len(c.args))
}

// add takes a condition with a question mark for each value.
func (c *conditions) add(condition string, values ...any) {
	for _, value := range values {
		condition = strings.Replace(condition, "?", c.param(value), 1)
	}
	c.parts = append(c.parts, "("+condition+")")
}

// addOneOf does nothing if there are no values.
func (c *conditions) addOneOf(expression string, values []string) {
	var params []string
	for _, value := range values {
		params = append(params, c.param(value))
	}
	if params != nil {
		c.add(expression + " IN (" + strings.Join(params, ", ") + ")")
	}
}

func (c *conditions) where() string { return " WHERE " + strings.Join(c.parts, " AND ") }
