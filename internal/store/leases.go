package store

import (
	"context"
	"time"
)

// TakeLease implements throttle.Leases.
func (s *Store) TakeLease(ctx context.Context, id, counter string, now, expires time.Time) (others int, _ error) {
	err := s.write(ctx, func(t *tx) (err error) {
		others, err = scanOne[int](t.row(`SELECT count(*) FROM leases WHERE counter = $1 AND expires_at > $2`, counter, at(now)))
		if err != nil {
			return err
		}
		return t.run(`INSERT INTO leases (id, counter, expires_at) VALUES ($1, $2, $3)`, id, counter, at(expires))
	})
	return others, err
}

// ReturnLease implements throttle.Leases. It also clears away those of a node that died.
func (s *Store) ReturnLease(ctx context.Context, id string, now time.Time) error {
	_, err := s.exec(ctx, `DELETE FROM leases WHERE id = $1 OR expires_at <= $2`, id, at(now))
	return err
}

// TakeTurn reports whether this node is the one to do a job until the given time.
// It keeps the job for as long as it goes on asking.
func (s *Store) TakeTurn(ctx context.Context, job string, now, until time.Time) (bool, error) {
	if !s.Shared() {
		return true, nil
	}
	return s.exec(ctx, `INSERT INTO leases (id, counter, expires_at) VALUES ($1, $2, $4)
		ON CONFLICT (id) DO UPDATE SET counter = $2, expires_at = $4 WHERE leases.counter = $2 OR leases.expires_at <= $3`,
		job, s.peers.node, at(now), at(until))
}

func (s *Store) giveUpTurns() {
	_, _ = s.exec(context.Background(), `DELETE FROM leases WHERE counter = $1`, s.peers.node) // or else they expire
}
