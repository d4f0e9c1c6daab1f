package store

import (
	"context"
	"database/sql"
	"database/sql/driver"
	"errors"
	"fmt"
)

const maxBatch = 256

// write is one atomic change, waiting for its commit.
type write struct {
	apply func(*tx) error
	done  chan error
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

// committer is the one goroutine that writes, and its connection.
type committer struct {
	*Store
	conn     *sql.Conn // nil after a failure
	prepared *statements
}

func (s *Store) commitWrites() {
	c := committer{Store: s}
	defer close(s.closed)
	defer c.disconnect()
	for {
		select {
		case first := <-s.writes:
			batch := s.gather(first)
			results := make([]error, len(batch))
			failure := c.commit(batch, results)
			if failure != nil {
				c.disconnect()
			}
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
func (c *committer) commit(batch []*write, results []error) error {
	ctx, cancel := c.bounded(context.Background())
	defer cancel()
	if err := c.begin(ctx); err != nil {
		// PostgreSQL may have restarted since the last commit.
		c.disconnect()
		if err := c.begin(ctx); err != nil {
			return err
		}
	}
	t := &tx{prepared: c.prepared, ctx: ctx}
	for i, w := range batch {
		if err := t.run("SAVEPOINT write"); err != nil {
			return err
		}
		results[i] = w.apply(t)
		if results[i] == nil {
			results[i] = t.failure
		}
		t.failure = nil
		if results[i] != nil {
			if err := t.run("ROLLBACK TO write"); err != nil {
				return errors.Join(results[i], err)
			}
		}
		// SQLite slows down with each open savepoint. A server would take a round trip.
		if !c.Shared() {
			if err := t.run("RELEASE write"); err != nil {
				return err
			}
		}
	}
	if c.peers != nil {
		if err := c.peers.announce(t); err != nil {
			return err
		}
	}
	err := t.run("COMMIT")
	// Even a commit that reports failure may have happened.
	for _, accountID := range t.changed {
		c.accountChanged(accountID)
	}
	return err
}

func (c *committer) begin(ctx context.Context) (err error) {
	outdated := c.writerOutdated.Swap(false)
	if outdated {
		c.disconnect()
	}
	if c.conn == nil {
		c.conn, err = c.writer.Conn(ctx)
		if err != nil {
			return err
		}
		c.prepared = &statements{on: c.conn}
	}
	begin := "BEGIN IMMEDIATE"
	if c.Shared() {
		begin = beginAlone
	}
	_, err = c.conn.ExecContext(ctx, begin)
	return err
}

// disconnect rolls back, whatever state the transaction is in.
func (c *committer) disconnect() {
	if c.conn != nil {
		c.prepared.close()
		_ = c.conn.Raw(func(any) error { return driver.ErrBadConn }) // keeps it from going back to the pool
		c.conn = nil
	}
}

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
