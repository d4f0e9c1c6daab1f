package engine

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"sync"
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

// wireObservers sets up the audit log, the metrics and the status of backends and senders.
// It changes the configuration, so it runs before all other wiring.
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
	ops.Metrics.Audited(event, recorded)
	if recorded && ops.Recorded != nil {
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

const (
	// downAfter is how many calls in a row must fail. Fewer may be one user's doing.
	downAfter = 3

	minuteUTC = "2006-01-02 15:04 UTC"
)

// lastCalls is how the latest calls to something went.
type lastCalls struct {
	mu       sync.Mutex
	at       time.Time
	err      error
	failures int // in a row
}

func (c *lastCalls) note(err error, now time.Time) {
	c.mu.Lock()
	defer c.mu.Unlock()
	c.at, c.err = now, err
	c.failures++
	if err == nil {
		c.failures = 0
	}
}

func (c *lastCalls) judge(part admin.Part, preface string) admin.Part {
	c.mu.Lock()
	defer c.mu.Unlock()
	at := c.at.UTC().Format(minuteUTC)
	switch {
	case c.at.IsZero():
		return part.Found(preface+"not used since the configuration was loaded", nil)
	case c.err == nil:
		return part.Found(preface+"last worked "+at, nil)
	}
	part = part.Found("", fmt.Errorf("%sfailed %s (%d in a row): %w", preface, at, c.failures, c.err))
	if c.failures < downAfter {
		part.Condition = admin.Warning
	}
	return part
}

// Sender is an SMS sender, with the name that it goes by in logs and reports.
type Sender struct {
	Name string
	sms.Sender
}

// watchedSender reports a failure that the next sender's success would hide.
type watchedSender struct {
	Sender
	engine *Engine
	calls  lastCalls
}

func (s *watchedSender) Send(ctx context.Context, message sms.Message) error {
	config := &s.engine.config
	err := s.Sender.Send(ctx, message)
	config.Operations.Metrics.Texted(s.Name, err)
	if err != nil {
		config.Logger.WarnContext(ctx, "could not send a text", "sender", s.Name, "error", err.Error())
	}
	if !errors.Is(err, sms.ErrNoProvider) { // which is one user's fault
		s.calls.note(err, config.Now())
	}
	return err
}

func (s *watchedSender) Reaches(provider string) bool { return sms.Reaches(s.Sender.Sender, provider) }

// examine also looks at the latest texts, since a gateway that answers may still refuse
// them.
func (s *watchedSender) examine(ctx context.Context) []admin.Part {
	part := admin.Part{Kind: admin.SenderPart, Name: s.Name}
	checker, ok := s.Sender.Sender.(sms.Checker)
	if !ok {
		return []admin.Part{s.calls.judge(part, "")}
	}
	if err := checker.Check(ctx); err != nil {
		return []admin.Part{part.Found("", err)}
	}
	return []admin.Part{s.calls.judge(part, "answers; ")}
}
