package caddymodule

import (
	"context"
	"errors"
	"fmt"
	"log/slog"
	"time"

	"github.com/caddyserver/caddy/v2"
	"github.com/caddyserver/caddy/v2/modules/caddyevents"

	"github.com/gatehouse-auth/gatehouse/caddymodule/internal/placeholder"
	"github.com/gatehouse-auth/gatehouse/caddymodule/internal/syntax"
	"github.com/gatehouse-auth/gatehouse/internal/admin"
	"github.com/gatehouse-auth/gatehouse/internal/core/audit"
	"github.com/gatehouse-auth/gatehouse/internal/engine/metrics"
)

// counters are global so that they survive a reload. Caddy makes a new registry for each
// configuration.
var counters = metrics.New()

// Operations are the options for running an installation.
type Operations struct {
	// The key that secret_key replaces. Both open the store while this is set.
	PreviousSecretKey string `json:"previous_secret_key,omitempty"`

	Audit AuditOptions `json:"audit,omitzero"`
}

// AuditOptions say how much of the audit trail is kept.
type AuditOptions struct {
	// Events are deleted after this long. Default: 90d.
	Retention caddy.Duration `json:"retention,omitempty"`

	// The most failures of known users that are kept, and as many others. The
	// oldest go first. Logins and changes have no such limit. Default: 250000.
	MaxFailures int `json:"max_failures,omitempty"`
}

func (o *Operations) options() syntax.Block {
	return syntax.Block{
		"previous_secret_key": syntax.Checked(&o.PreviousSecretKey, checkSecretKey),
		"audit": syntax.Nested(syntax.Block{
			"retention":    syntax.Duration(&o.Audit.Retention),
			"max_failures": syntax.Count(&o.Audit.MaxFailures),
		}),
	}
}

func (a *App) provisionOperations() (err error) {
	ops := &a.config.Operations
	ops.AuditRetention, ops.AuditFailures = time.Duration(a.Audit.Retention), a.Audit.MaxFailures
	if ops.AuditRetention < 0 || ops.AuditFailures < 0 {
		return errors.New("the audit options cannot be negative")
	}
	if a.PreviousSecretKey != "" && a.SecretKey == "" {
		return errors.New("previous_secret_key needs secret_key, the key that replaces it")
	}
	a.config.PreviousSecretKey, err = placeholder.Expand("previous_secret_key", a.PreviousSecretKey)
	if err != nil {
		return err
	}
	a.life.events, err = newEventQueues(a.ctx, a.logger)
	if err != nil {
		return err
	}
	ops.Metrics, ops.Recorded, ops.Examiners = counters, a.life.events.add, []admin.Examiner{a.examineSites, a.examineRules, a.examineWarnings}

	registry := a.ctx.GetMetricsRegistry()
	if err := errors.Join(counters.Register(registry), registry.Register(metrics.Health(a.recentStatus))); err != nil {
		return fmt.Errorf("registering the metrics: %w", err)
	}
	return nil
}

func (a *App) recentStatus() admin.Status {
	if running := a.life.engine.Load(); running != nil {
		return running.Admin.RecentStatus(a.ctx)
	}
	if failure := a.life.failure.Load(); failure != nil && a.Store.Postgres != "" {
		return admin.Status{Parts: []admin.Part{admin.Part{Kind: admin.StorePart, Name: "postgres"}.Found("", *failure)}}
	}
	return admin.Status{}
}

const (
	// eventBacklog is how many events of one name may wait for their handlers.
	eventBacklog = 1024

	// eventPatience is how long a reload waits for those handlers.
	eventPatience = 2 * time.Second
)

// eventNames are the Caddy events, by the kind of audit event behind each.
var eventNames = map[audit.Kind]string{
	audit.Login:            "gatehouse_login",
	audit.LoginRefused:     "gatehouse_login_failed",
	audit.LoginUnavailable: "gatehouse_login_failed",
	audit.LockedOut:        "gatehouse_lockout",
}

// eventQueues run event handlers in the background. Caddy calls them in the emitter's
// goroutine, which would hold up the login. Each name has its own queue, so that a flood
// of failures cannot displace other events.
type eventQueues struct {
	ctx    caddy.Context
	app    *caddyevents.App
	logger *slog.Logger

	queues map[string]chan func()
}

func newEventQueues(ctx caddy.Context, logger *slog.Logger) (*eventQueues, error) {
	app, err := ctx.App("events")
	if err != nil {
		return nil, fmt.Errorf("loading Caddy's events app: %w", err)
	}
	q := &eventQueues{ctx: ctx, app: app.(*caddyevents.App), logger: logger, queues: map[string]chan func(){}}
	for _, name := range eventNames {
		q.queues[name] = make(chan func(), eventBacklog)
	}
	return q, nil
}

func (q *eventQueues) add(event audit.Event) {
	name, ok := eventNames[event.Kind]
	if !ok || !q.app.ShouldEmit(name) {
		return
	}
	select {
	case q.queues[name] <- func() { q.emit(name, event) }:
	default:
		counters.EventDropped()
		q.logger.Warn("dropped an event because its handlers are too slow", "event", name)
	}
}

// start serves the queues for as long as the configuration lasts.
func (q *eventQueues) start() {
	for _, queue := range q.queues {
		go func() {
			for {
				select {
				case work := <-queue:
					work()
				case <-q.ctx.Done():
					return
				}
			}
		}()
	}
}

// drain waits a short time for the queued events, before their handlers are unloaded.
func (q *eventQueues) drain() {
	ctx, cancel := context.WithTimeout(q.ctx, eventPatience)
	defer cancel()
	for _, queue := range q.queues {
		reached, reach := context.WithCancel(ctx)
		select {
		case queue <- reach:
			<-reached.Done()
		case <-ctx.Done():
			reach()
		}
	}
}

func (q *eventQueues) emit(name string, e audit.Event) {
	defer func() {
		if cause := recover(); cause != nil {
			q.logger.Error("an event's handler failed", "event", name, "error", fmt.Sprint(cause))
		}
	}()
	var address string
	if e.Address.IsValid() {
		address = e.Address.String()
	}
	reason := string(e.Reason)
	if e.Kind == audit.LoginUnavailable {
		reason = "unavailable"
	}
	q.app.Emit(q.ctx, name, map[string]any{
		"user": e.Username, "account": e.AccountID, "backend": e.Backend, "address": address,
		"application": e.Application, "reason": reason,
	})
}
