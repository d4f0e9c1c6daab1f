package portal

import (
	"context"

	"github.com/gatehouse-auth/gatehouse/internal/core/audit"
	"github.com/gatehouse-auth/gatehouse/internal/core/site"
	"github.com/gatehouse-auth/gatehouse/oauth"
)

var _ oauth.SessionEnder = IssuerHost{}

// EndSession implements [oauth.SessionEnder]. It reads the store itself, because a
// logout must not wait for a backend that is down.
func (h IssuerHost) EndSession(ctx context.Context, sessionID string) error {
	ended, err := h.Portal.Sessions.Store.SessionByID(ctx, sessionID)
	if err == nil {
		err = h.Portal.Sessions.EndByID(ctx, sessionID)
	}
	if err != nil {
		return orNoLogin(err)
	}
	event := ended.Event(audit.Logout)
	event.Detail = "asked by an application, with its ID token"
	if req, ok := ctx.Value(requestKey{}).(*site.Request); ok {
		event.Address = req.Address
	}
	h.Portal.Logins.Audit.Record(ctx, event)
	return nil
}
