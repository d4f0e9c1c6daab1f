package store

import (
	"context"
	"database/sql"
	"sync"
)

// database is a pool or one connection.
type database interface {
	PrepareContext(ctx context.Context, query string) (*sql.Stmt, error)
}

// statements prepares each query once, and keeps it for good. SQLite takes longer to
// parse most of ours than to run them.
type statements struct {
	on     database
	byText sync.Map
}

func (s *statements) of(ctx context.Context, query string) (*sql.Stmt, error) {
	if known, ok := s.byText.Load(query); ok {
		return known.(*sql.Stmt), nil
	}
	statement, err := s.on.PrepareContext(ctx, query)
	if err != nil {
		return nil, err
	}
	if known, raced := s.byText.LoadOrStore(query, statement); raced {
		return known.(*sql.Stmt), statement.Close() //nolint:sqlclosecheck // Only the loser of the race is closed.
	}
	return statement, nil
}

func (s *statements) exec(ctx context.Context, query string, args ...any) (sql.Result, error) {
	statement, err := s.of(ctx, query) //nolint:sqlclosecheck // It is kept.
	if err != nil {
		return nil, err
	}
	return statement.ExecContext(ctx, args...)
}

func (s *statements) query(ctx context.Context, query string, args ...any) (*sql.Rows, error) {
	statement, err := s.of(ctx, query) //nolint:sqlclosecheck // It is kept.
	if err != nil {
		return nil, err
	}
	return statement.QueryContext(ctx, args...)
}

func (s *statements) close() {
	for _, statement := range s.byText.Range {
		_ = statement.(*sql.Stmt).Close() // the connection goes next
	}
}
