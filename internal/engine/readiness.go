package engine

import (
	"context"
	"io"
	"net/http"
	"sync"
	"time"
)

const (
	// readinessLife keeps callers, who may be anyone, from loading the store.
	readinessLife    = time.Second
	readinessTimeout = 3 * time.Second
)

// readiness is the latest check of the store.
type readiness struct {
	mu      sync.Mutex
	checked time.Time
	err     error
}

// ServeReadiness tells a load balancer whether to send requests here. Only the
// store counts: nodes share their directory, and taking them all out when it is
// down would end the sessions that outlast it.
func (e *Engine) ServeReadiness(w http.ResponseWriter, r *http.Request) {
	w.Header().Set("Cache-Control", "no-store")
	if e.checkStore(r.Context()) != nil {
		http.Error(w, "not ready", http.StatusServiceUnavailable)
		return
	}
	w.Header().Set("Content-Type", "text/plain; charset=utf-8")
	_, _ = io.WriteString(w, "ready\n") // the caller may have gone
}

func (e *Engine) checkStore(ctx context.Context) error {
	latest := &e.readiness
	latest.mu.Lock()
	defer latest.mu.Unlock()
	if e.config.Now().Sub(latest.checked).Abs() < readinessLife {
		return latest.err
	}
	ctx, cancel := context.WithTimeout(context.WithoutCancel(ctx), readinessTimeout)
	defer cancel()
	if latest.err = e.state.store.Check(ctx); latest.err != nil {
		e.config.Logger.ErrorContext(ctx, "not ready", "error", latest.err.Error())
	}
	latest.checked = e.config.Now()
	return latest.err
}
