// Package metrics counts what happens, for Prometheus. Every label's value comes
// from the configuration or from a fixed list, never from a visitor. Start at [New].
package metrics

import (
	"errors"

	"github.com/prometheus/client_golang/prometheus"

	"github.com/gatehouse-auth/gatehouse/delegate"
	"github.com/gatehouse-auth/gatehouse/internal/core/audit"
	"github.com/gatehouse-auth/gatehouse/internal/web/gate"
)

const namespace = "gatehouse"

// The outcomes of a login, or of a call that is part of one.
const (
	accepted    = "accepted"
	refused     = "refused"
	unavailable = "unavailable"
)

var outcomeLabels = [...]string{
	gate.Admitted: "admitted", gate.Public: "public", gate.Challenged: "challenged", gate.Forbidden: "forbidden", gate.Unavailable: unavailable,
}

// Metrics may serve one configuration after another, so that a reload resets nothing.
type Metrics struct {
	all []prometheus.Collector

	decisions *prometheus.CounterVec
	logins    *prometheus.CounterVec
	lockouts  *prometheus.CounterVec
	omitted   *prometheus.CounterVec
	dropped   *prometheus.CounterVec
	texts     *prometheus.CounterVec
	tokens    *prometheus.CounterVec
	calls     *prometheus.CounterVec
	latency   *prometheus.HistogramVec

	// decided spares each request the look-up of its label.
	decided [len(outcomeLabels)]prometheus.Counter
}

// New returns metrics that are all zero.
func New() *Metrics {
	m := new(Metrics)
	counter := func(name, help string, labels ...string) *prometheus.CounterVec {
		vector := prometheus.NewCounterVec(prometheus.CounterOpts{Namespace: namespace, Name: name + "_total", Help: help}, labels)
		m.all = append(m.all, vector)
		return vector
	}
	m.decisions = counter("decisions", "Decisions on requests, one for each rule that applied.", "outcome")
	m.logins = counter("logins", "Logins, by every way in.", "outcome", "reason")
	m.lockouts = counter("lockouts", "Times that a user's guesses were used up.")
	m.omitted = counter("audit_omitted", "Failures that were summed up in the audit trail, not recorded one by one.")
	m.dropped = counter("events_dropped", "Caddy events that were dropped because their handlers fell behind.")
	m.texts = counter("sms", "Texts handed to each sender.", "sender", "outcome")
	m.tokens = counter("token_requests", "Requests for tokens by known clients.", "grant_type", "outcome")
	m.calls = counter("backend_calls", "Calls to backends and hooks.", "backend", "call", "outcome")
	m.latency = prometheus.NewHistogramVec(prometheus.HistogramOpts{
		Namespace: namespace, Name: "backend_duration_seconds", Help: "How long calls to backends and hooks took.",
		Buckets: []float64{.001, .005, .01, .025, .05, .1, .25, .5, 1, 2.5, 5, 10, 30},
	}, []string{"backend", "call"})
	m.all = append(m.all, m.latency)

	// A series that appears only with its first event hides that event from rate().
	for outcome := gate.Admitted; int(outcome) < len(outcomeLabels); outcome++ {
		m.decided[outcome] = m.decisions.WithLabelValues(outcomeLabels[outcome])
	}
	m.logins.WithLabelValues(accepted, "")
	m.logins.WithLabelValues(unavailable, "")
	for _, plain := range []*prometheus.CounterVec{m.lockouts, m.omitted, m.dropped} {
		plain.WithLabelValues()
	}
	return m
}

// Register adds the metrics to a registry.
func (m *Metrics) Register(registry prometheus.Registerer) (err error) {
	for _, collector := range m.all {
		err = errors.Join(err, registry.Register(collector))
	}
	return err
}

// Decided counts a decision at the gate.
func (m *Metrics) Decided(outcome gate.Outcome) { m.decided[outcome].Inc() }

// Audited counts an event.
func (m *Metrics) Audited(e audit.Event, recorded bool) {
	if !recorded {
		m.omitted.WithLabelValues().Inc()
	}
	switch e.Kind {
	case audit.Login:
		m.logins.WithLabelValues(accepted, "").Inc()
	case audit.LoginUnavailable:
		m.logins.WithLabelValues(unavailable, "").Inc()
	case audit.LockedOut:
		m.lockouts.WithLabelValues().Inc()
	case audit.LoginRefused:
		if !e.Reason.Known() {
			e.Reason = delegate.Other
		}
		m.logins.WithLabelValues(refused, string(e.Reason)).Inc()
	}
}

// Called counts a call to a backend or hook.
func (m *Metrics) Called(step delegate.Step) {
	outcome := accepted
	if step.Failed() {
		outcome = unavailable
	} else if delegate.ReasonOf(step.Err) != "" {
		outcome = refused
	}
	m.calls.WithLabelValues(step.Source, step.Name, outcome).Inc()
	m.latency.WithLabelValues(step.Source, step.Name).Observe(step.Took.Seconds())
}

// Texted counts a text that a sender took, or did not.
func (m *Metrics) Texted(sender string, err error) {
	outcome := "sent"
	if err != nil {
		outcome = "failed"
	}
	m.texts.WithLabelValues(sender, outcome).Inc()
}

// TokenRequested counts a grant, which was issued unless there is an error's code.
func (m *Metrics) TokenRequested(grantType, errorCode string) {
	if errorCode == "" {
		errorCode = "issued"
	}
	m.tokens.WithLabelValues(grantType, errorCode).Inc()
}

// EventDropped counts a Caddy event that was never emitted.
func (m *Metrics) EventDropped() { m.dropped.WithLabelValues().Inc() }
