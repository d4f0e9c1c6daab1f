package admin

import (
	"context"
	"fmt"
	"io"

	"github.com/gatehouse-auth/gatehouse/internal/core/audit"
)

// Copier is a store that can copy itself while it is in use.
type Copier interface {
	// Copy hands send the content and its size.
	Copy(ctx context.Context, send func(content io.Reader, size int64) error) error
}

// Backup hands send a consistent copy of the store. It is audited before any of
// it leaves.
func (ac *Actions) Backup(ctx context.Context, actor string, send func(content io.Reader, size int64) error) error {
	return ac.Installation.Store.Copy(ctx, func(content io.Reader, size int64) error {
		ac.Audit.Record(ctx, audit.Event{Kind: audit.BackupTaken, Actor: actor, Detail: fmt.Sprintf("%d bytes", size)})
		return send(content, size)
	})
}
