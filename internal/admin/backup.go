package admin

import (
	"context"
	"io"
)

// Copier is a store that can copy itself while it is in use.
type Copier interface {
	// Copy hands send the content and its size.
	Copy(ctx context.Context, send func(content io.Reader, size int64) error) error
}
