package engine

import (
	"cmp"
	"time"

	"github.com/gatehouse-auth/gatehouse/delegate"
	"github.com/gatehouse-auth/gatehouse/internal/admin"
	"github.com/gatehouse-auth/gatehouse/internal/core/audit"
	"github.com/gatehouse-auth/gatehouse/internal/engine/metrics"
	"github.com/gatehouse-auth/gatehouse/twofactor/sms"
)

// OperationsConfig is the part of a configuration that is about running it.
type OperationsConfig struct {
	// AuditRetention is how long events are kept. Default: 90 days.
	AuditRetention time.Duration

	// AuditFailures is how many failures of known users are kept, and as many
	// others. Default: 250,000.
	AuditFailures int

	// Senders, if there are any, are tried in order in place of that of the Texts.
	Senders []Sender

	// Examiners add to the status what only the host knows.
	Examiners []admin.Examiner

	Metrics *metrics.Metrics

	// Recorded, if set, hears of each event in the audit trail. It must not block.
	Recorded func(audit.Event)
}

// wireObservers comes first, since it puts its observers into the configuration.
func (e *Engine) wireObservers() {
	config := &e.config
	ops := &config.Operations
	ops.AuditRetention, ops.AuditFailures = cmp.Or(ops.AuditRetention, 90*24*time.Hour), cmp.Or(ops.AuditFailures, 250_000)
	if ops.Metrics == nil {
		ops.Metrics = metrics.New()
	}

	e.audit = &audit.Log{Store: e.state.store, Logger: config.Logger, Now: config.Now, Observe: e.audited}
	config.Logger = audit.Restrain(config.Logger, config.Now) // the audit log has its own limits

	e.backendCalls = map[string]*lastCalls{}
	for _, source := range config.Sources {
		e.backendCalls[source.Name] = new(lastCalls)
	}
	config.Observe, config.Issuer.Observe = e.called, ops.Metrics.TokenRequested

	var chain sms.Chain
	for _, sender := range ops.Senders {
		watched := &watchedSender{Sender: sender, engine: e}
		e.senders, chain = append(e.senders, watched), append(chain, watched)
	}
	if chain != nil {
		config.Texts.Sender = chain
	}
}

func (e *Engine) audited(event audit.Event, recorded bool) {
	ops := &e.config.Operations
	if ops.Metrics.Audited(event, recorded); recorded && ops.Recorded != nil {
		ops.Recorded(event)
	}
}

func (e *Engine) called(step delegate.Step) {
	e.config.Operations.Metrics.Called(step)
	if calls := e.backendCalls[step.Source]; calls != nil && step.Failed() {
		calls.note(step.Err, e.config.Now())
	} else if calls != nil {
		calls.note(nil, e.config.Now())
	}
}
