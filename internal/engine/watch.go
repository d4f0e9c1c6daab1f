package engine

import (
	"context"
	"net/http"
	"strings"
	"time"

	"github.com/gatehouse-auth/gatehouse/internal/gate"
)

// watchPeriod is how long a request can outlive its caller's right to it.
const watchPeriod = 2 * time.Second

// Watch cancels a request that is still running when its caller loses the right
// to it, which closes a WebSocket or an event stream. Every request is watched,
// since a client need not say that it is opening a stream. Call it after each rule,
// and stop when the request ends.
//
// An event stream also ends with its configuration, so that it reconnects under the
// new rules. Caddy does that for WebSockets.
func (e *Engine) Watch(configured context.Context, r *http.Request, passage *Passage) (stop func() bool) {
	if passage.held == nil {
		return func() bool { return false }
	}
	ctx, cancel := context.WithCancel(r.Context())
	// In place, because Caddy's placeholders hold on to this very request.
	*r = *r.WithContext(ctx)
	held := *passage
	isEvents := strings.Contains(r.Header.Get("Accept"), "text/event-stream")
	isStream := isEvents || r.Method == http.MethodConnect || r.Header["Upgrade"] != nil
	return time.AfterFunc(watchPeriod, func() {
		defer cancel()
		ticker := time.NewTicker(watchPeriod)
		defer ticker.Stop()
		for ctx.Err() == nil && (!isEvents || configured.Err() == nil) && e.stillAdmits(ctx, &held, isStream) {
			select {
			case <-ticker.C:
			case <-ctx.Done():
			}
		}
	}).Stop
}

// stillAdmits holds only a stream to max_age: a download that began in time may end.
func (e *Engine) stillAdmits(ctx context.Context, passage *Passage, isStream bool) bool {
	caller, err := e.keeper.Again(ctx, passage.caller)
	if err != nil || caller == nil {
		return false
	}
	need := e.need(passage.held, caller)
	if !isStream {
		need.Since = time.Time{}
	}
	return passage.held.Decide(caller, need) == gate.Admit
}
