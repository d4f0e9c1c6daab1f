package store

import (
	"context"
	"database/sql"
	"errors"
	"fmt"
)

const maxBatch = 256

// write is one atomic change, waiting for its commit.
type write struct {
	apply func(*tx) error
	done  chan error
}

// tx is a write's view of the transaction.
type tx struct {
	sql     *sql.Tx
	changed []string
}

// write applies a change atomically and returns once it is durable. Changes that
// arrive while the disk is busy share the next commit.
func (s *Store) write(ctx context.Context, apply func(*tx) error) error {
	w := &write{apply: apply, done: make(chan error, 1)}
	select {
	case s.writes <- w:
		return <-w.done
	case <-s.closing:
		return errors.New("the store is closed")
	case <-ctx.Done():
		return ctx.Err()
	}
}

// exec is a write of one statement, which reports whether it changed a row.
func (s *Store) exec(ctx context.Context, query string, args ...any) (changed bool, _ error) {
	err := s.write(ctx, func(t *tx) (err error) {
		changed, err = t.exec(query, args...)
		return err
	})
	return changed && err == nil, err
}

func (s *Store) commitWrites() {
	defer close(s.closed)
	for {
		select {
		case first := <-s.writes:
			batch := s.gather(first)
			results := make([]error, len(batch))
			failure := s.commit(batch, results)
			for i, w := range batch {
				if failure != nil {
					results[i] = fmt.Errorf("writing to the store: %w", failure)
				}
				w.done <- results[i]
			}
		case <-s.closing:
			return
		}
	}
}

func (s *Store) gather(first *write) []*write {
	batch := []*write{first}
	for len(batch) < maxBatch {
		select {
		case w := <-s.writes:
			batch = append(batch, w)
		default:
			return batch
		}
	}
	return batch
}

// commit gives each write a savepoint, so that one which fails undoes only itself.
func (s *Store) commit(batch []*write, results []error) error {
	transaction, err := s.writer.Begin()
	if err != nil {
		return err
	}
	defer func() { _ = transaction.Rollback() }() // does nothing after a commit
	t := &tx{sql: transaction}
	for i, w := range batch {
		if err := t.run("SAVEPOINT write"); err != nil {
			return err
		}
		if results[i] = w.apply(t); results[i] != nil {
			if err := t.run("ROLLBACK TO write"); err != nil {
				return errors.Join(results[i], err)
			}
		}
		if err := t.run("RELEASE write"); err != nil {
			return err
		}
	}
	err = transaction.Commit()
	// Even a commit that reports failure may have happened.
	for _, accountID := range t.changed {
		s.accountChanged(accountID)
	}
	return err
}

// touches notes that what is cached of an account is out of date.
func (t *tx) touches(accountID string) { t.changed = append(t.changed, accountID) }

func (t *tx) run(query string, args ...any) error {
	_, err := t.sql.Exec(query, args...)
	return err
}

// exec reports whether the statement changed a row.
func (t *tx) exec(query string, args ...any) (bool, error) {
	result, err := t.sql.Exec(query, args...)
	if err != nil {
		return false, err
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

func (t *tx) row(query string, args ...any) *sql.Row { return t.sql.QueryRow(query, args...) }
