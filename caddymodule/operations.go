package caddymodule

import (
	"context"
	"crypto/x509"
	"errors"
	"fmt"
	"maps"
	"slices"
	"time"

	"github.com/caddyserver/caddy/v2"
	"github.com/caddyserver/caddy/v2/modules/caddytls"

	"github.com/gatehouse-auth/gatehouse/internal/admin"
	"github.com/gatehouse-auth/gatehouse/internal/engine/metrics"
)

// counters outlive the registry, which Caddy makes anew for each configuration.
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

func (o *Operations) options() block {
	return block{
		"previous_secret_key": checked(&o.PreviousSecretKey, checkSecretKey),
		"audit": nested(block{
			"retention":    duration(&o.Audit.Retention),
			"max_failures": count(&o.Audit.MaxFailures),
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
	if a.config.PreviousSecretKey, err = expand("previous_secret_key", a.PreviousSecretKey); err != nil {
		return err
	}
	if a.life.events, err = newEventQueues(a.ctx, a.logger); err != nil {
		return err
	}
	ops.Metrics, ops.Recorded, ops.Examiners = counters, a.life.events.add, []admin.Examiner{a.examineSites, a.examineRules}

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
	return admin.Status{}
}

// examineSites judges the certificates that this server shows for our sites.
func (a *App) examineSites(context.Context) (parts []admin.Part) {
	for _, origin := range slices.Sorted(maps.Keys(a.servers)) {
		if !origin.HTTPS() || len(a.servers[origin].TLSConnPolicies) == 0 {
			continue
		}
		var latest *x509.Certificate
		for _, certificate := range caddytls.AllMatchingCertificates(origin.Hostname()) {
			if latest == nil || certificate.Leaf.NotAfter.After(latest.NotAfter) {
				latest = certificate.Leaf
			}
		}
		if latest != nil {
			parts = append(parts, admin.Certificate(string(origin), time.Now(), latest))
			continue
		}
		parts = append(parts, admin.Part{
			Kind: admin.CertificatePart, Name: string(origin), Condition: admin.Warning,
			Detail: "Caddy holds none yet; if that lasts, its log says why",
		})
	}
	return parts
}
