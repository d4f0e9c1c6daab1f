package store

import (
	"context"
	"crypto/rand"
	"fmt"
)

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
	config := s.peers.config
	size, err := scanOne[int64](s.row(ctx, `SELECT pg_database_size(current_database())`))
	return fmt.Sprintf("%s at %s:%d", config.Database, config.Host, config.Port), size, err
}
