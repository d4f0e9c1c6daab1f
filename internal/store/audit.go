package store

import (
	"context"

	"github.com/gatehouse-auth/gatehouse/internal/audit"
)

// AddEvent implements [audit.Store].
func (s *Store) AddEvent(ctx context.Context, e audit.Event) error {
	_, err := s.exec(ctx, `INSERT INTO audit (at, kind, account_id, username, backend, address, application, actor, reason, detail)
		VALUES ($1, $2, $3, $4, $5, $6, $7, $8, $9, $10)`,
		at(e.Time), e.Kind, e.AccountID, e.Username, e.Backend, addressText(e.Address), e.Application, e.Actor, e.Reason, e.Detail)
	return err
}
