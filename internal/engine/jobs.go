package engine

import (
	"context"
	"errors"
	"sync"
	"time"
)

const (
	activityPeriod = 15 * time.Second
	sweepPeriod    = 5 * time.Minute
	auditRetention = 90 * 24 * time.Hour
)

// RunJobs does the background work until ctx ends. Two engines may do so at once.
func (e *Engine) RunJobs(ctx context.Context) {
	var jobs sync.WaitGroup
	jobs.Go(func() { e.repeat(ctx, "re-check sessions", e.sessions.Checker.Period(), e.sessions.Checker.CheckDue) })
	jobs.Go(func() { e.repeat(ctx, "store session activity", activityPeriod, e.sessions.SaveActivity) })
	jobs.Go(func() { e.repeat(ctx, "delete expired records", sweepPeriod, e.sweep) })
	jobs.Go(func() {
		e.repeat(ctx, "review the passwords kept for outages", e.sessions.Checker.Interval, e.reviewOutagePasswords)
	})
	e.startIssuerJobs(ctx, &jobs)
	jobs.Wait()
}

func (e *Engine) repeat(ctx context.Context, name string, period time.Duration, job func(context.Context) error) {
	ticker := time.NewTicker(period)
	defer ticker.Stop()
	for {
		if err := job(ctx); err != nil && ctx.Err() == nil {
			e.config.Logger.ErrorContext(ctx, "could not "+name, "error", err.Error())
		}
		select {
		case <-ticker.C:
		case <-ctx.Done():
			return
		}
	}
}

func (e *Engine) sweep(ctx context.Context) error {
	now := e.config.Now()
	return errors.Join(e.sessions.Sweep(ctx), e.state.store.Sweep(ctx, now, now.Add(-auditRetention)))
}
