package store

import (
	"context"
	"errors"
	"fmt"
	"strconv"
	"time"
)

const maxScriptEntries = 100_000

// KV is the key-value data of scripts. It implements the sandbox's Store.
type KV struct {
	store *Store
	limit int
}

// KV returns the data that all scripts share.
func (s *Store) KV() KV { return KV{store: s, limit: maxScriptEntries} }

// Get returns an entry, or "".
func (kv KV) Get(ctx context.Context, key string, now time.Time) (string, error) {
	value, err := scanOne[string](kv.store.row(ctx,
		`SELECT value FROM script_entries WHERE name = $1 AND (expires_at = 0 OR expires_at > $2)`, key, at(now)))
	return value, orMissing(err, nil)
}

// Set replaces an entry and its expiry.
func (kv KV) Set(ctx context.Context, key, value string, now, expires time.Time) error {
	return kv.store.write(ctx, func(t *tx) error {
		if err := kv.ensure(t, key, now, expires); err != nil {
			return err
		}
		return t.run(`UPDATE script_entries SET value = $2, expires_at = $3 WHERE name = $1`, key, value, at(expires))
	})
}

// Increment adds to a counter, and gives only a new one the expiry.
func (kv KV) Increment(ctx context.Context, key string, by int64, now, expires time.Time) (count int64, _ error) {
	err := kv.store.write(ctx, func(t *tx) error {
		if err := kv.ensure(t, key, now, expires); err != nil {
			return err
		}
		// An update, unlike a query, locks the row against other nodes.
		value, err := scanOne[string](t.row(`UPDATE script_entries SET value = value WHERE name = $1 RETURNING value`, key))
		if err != nil {
			return err
		}
		// Parsing 62 bits keeps the sum from overflowing.
		count, err = strconv.ParseInt(value, 10, 62)
		if err != nil {
			return errors.New("the entry is not a whole number that can be added to")
		}
		count += by
		return t.run(`UPDATE script_entries SET value = $2 WHERE name = $1`, key, strconv.FormatInt(count, 10))
	})
	return count, err
}

// Delete removes an entry, if there is one.
func (kv KV) Delete(ctx context.Context, key string) error {
	_, err := kv.store.exec(ctx, `DELETE FROM script_entries WHERE name = $1`, key)
	return err
}

// ensure leaves a live entry under the key, which is 0 if new. Each write clears
// out more expired entries than it can add, so they need no job of their own.
func (kv KV) ensure(t *tx, key string, now, expires time.Time) error {
	err := t.run(`DELETE FROM script_entries WHERE expires_at BETWEEN 1 AND $2 AND name IN (SELECT CAST($1 AS TEXT) UNION ALL
		SELECT name FROM (SELECT name FROM script_entries WHERE expires_at BETWEEN 1 AND $2 LIMIT $3) AS expired)`, key, at(now), sweepBatch)
	if err != nil {
		return err
	}
	added, err := t.exec(`INSERT INTO script_entries (name, value, expires_at) VALUES ($1, '0', $2) ON CONFLICT DO NOTHING`, key, at(expires))
	if !added {
		return err
	}
	// Making room by dropping a live entry would let a flood of names reset someone's limit.
	entries, err := scanOne[int](t.row(`SELECT COUNT(*) FROM script_entries`))
	if err == nil && entries > kv.limit {
		return fmt.Errorf("scripts already keep %d entries, which is the limit; give entries a ttl", kv.limit)
	}
	return err
}
