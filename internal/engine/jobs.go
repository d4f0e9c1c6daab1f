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
	floodPeriod    = time.Minute

	// maxCounters bounds the counts of wrong guesses that belong to no account.
	maxCounters = 100_000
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
	jobs.Go(func() { e.repeat(ctx, "contain a flood of failures", floodPeriod, e.containFlood) })
	if e.state.store.Shared() {
		jobs.Go(func() { e.repeat(ctx, "hear from the other nodes", time.Second, e.newNotificationWatch()) })
	}
	e.startIssuerJobs(ctx, &jobs)
	jobs.Wait()
	e.audit.SumUp(ctx)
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
	now, store, ops := e.config.Now(), e.state.store, &e.config.Operations
	return errors.Join(e.sessions.Sweep(ctx), store.Sweep(ctx, now, now.Add(-ops.AuditRetention)), store.TrimAudit(ctx, ops.AuditFailures))
}

func (e *Engine) containFlood(ctx context.Context) error {
	e.audit.SumUp(ctx)
	return e.state.store.TrimFailures(ctx, maxCounters)
}

// newNotificationWatch returns a job that reports each cause of failure once, and its end.
func (e *Engine) newNotificationWatch() func(context.Context) error {
	var reported string
	return func(ctx context.Context) error {
		err := e.state.store.NotificationFailure()
		switch {
		case err != nil && err.Error() != reported:
			reported = err.Error()
			return err
		case err == nil && reported != "":
			reported = ""
			e.config.Logger.InfoContext(ctx, "hearing from the other nodes again")
		}
		return nil
	}
}
