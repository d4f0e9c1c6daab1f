package account

import (
	"context"
	"errors"

	"github.com/gatehouse-auth/gatehouse/delegate"
)

// LastLogin serves as [delegate.Pipeline.Holder].
func (r Register) LastLogin(ctx context.Context, username string) (delegate.Result, error) {
	holder, err := r.Store.AccountByName(ctx, username)
	if errors.Is(err, ErrNotFound) {
		return delegate.Result{}, nil
	}
	return holder.User, err
}
