package gate

import (
	"context"
	"net/http"
	"strings"
	"sync"
	"sync/atomic"
	"time"
)

// watchPeriod is how often a long request is checked again.
const watchPeriod = 2 * time.Second

// Watch cancels a request that is still running when its caller loses the right
// to it, which closes a WebSocket or an event stream. Every request is watched,
// since a client need not say that it is opening a stream. Call it after each rule,
// and stop when the request ends.
//
// An event stream also ends with its configuration, so that it reconnects under the
// new rules. Caddy does that for WebSockets.
func (g *Gate) Watch(configured context.Context, r *http.Request, d *Decision) (stop func()) {
	if d.Outcome != Admitted {
		return func() {}
	}
	w := &watch{Context: r.Context(), gate: g, configured: configured, decision: *d}
	w.isEvents = strings.Contains(r.Header.Get("Accept"), "text/event-stream")
	w.isStream = w.isEvents || r.Method == http.MethodConnect || r.Header["Upgrade"] != nil
	// In place, because Caddy's placeholders hold on to this very request.
	*r = *r.WithContext(w)
	return w.stop
}

// watch is a request's context. It begins its work only when a handler first asks
// whether the request has ended, which a quick one never does.
type watch struct {
	context.Context // the request's own

	gate               *Gate
	configured         context.Context
	decision           Decision
	isEvents, isStream bool

	once  sync.Once
	ctx   context.Context
	timer atomic.Pointer[time.Timer] // set after ctx
}

func (w *watch) Done() <-chan struct{} { return w.begun().Done() }
func (w *watch) Err() error            { return w.begun().Err() }

// Value also lets the context package find what it would cancel, and the cause.
func (w *watch) Value(key any) any {
	if w.timer.Load() != nil {
		return w.ctx.Value(key)
	}
	return w.Context.Value(key)
}

func (w *watch) begun() context.Context {
	w.once.Do(func() {
		var cancel func()
		w.ctx, cancel = context.WithCancel(w.Context)
		w.timer.Store(time.AfterFunc(watchPeriod, func() {
			defer cancel()
			w.whileAdmitted()
		}))
	})
	return w.ctx
}

func (w *watch) stop() {
	if timer := w.timer.Load(); timer != nil {
		timer.Stop()
	}
}

func (w *watch) whileAdmitted() {
	ticker := time.NewTicker(watchPeriod)
	defer ticker.Stop()
	for w.ctx.Err() == nil && (!w.isEvents || w.configured.Err() == nil) && w.gate.StillAdmits(w.ctx, &w.decision, w.isStream) {
		select {
		case <-ticker.C:
		case <-w.ctx.Done():
		}
	}
}

// StillAdmits reports whether the rule that admitted a request would do so now. Only a
// stream is held to max_age: a download that began in time may finish.
func (g *Gate) StillAdmits(ctx context.Context, d *Decision, isStream bool) bool {
	caller, err := g.callers.again(ctx, d.caller)
	if err != nil || caller == nil {
		return false
	}
	rule := *d.rule
	if !isStream {
		rule.MaxAge = 0
	}
	return g.admit(ctx, caller, &rule, d.req) == nil
}
