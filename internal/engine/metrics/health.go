package metrics

import (
	"github.com/prometheus/client_golang/prometheus"

	"github.com/gatehouse-auth/gatehouse/internal/admin"
)

var (
	up = prometheus.NewDesc(namespace+"_up",
		"Whether a part of the status report works.", []string{"kind", "name"}, nil)
	expiry = prometheus.NewDesc(namespace+"_certificate_expiry_timestamp_seconds",
		"When a certificate expires.", []string{"name"}, nil)
)

// Health reports a status, which it asks for at each scrape.
type Health func() admin.Status

// Describe implements [prometheus.Collector].
func (Health) Describe(descriptions chan<- *prometheus.Desc) {
	descriptions <- up
	descriptions <- expiry
}

// Collect implements [prometheus.Collector].
func (status Health) Collect(values chan<- prometheus.Metric) {
	gauge := func(description *prometheus.Desc, value float64, labels ...string) {
		// A name that is not UTF-8 is left out, and does not spoil the scrape.
		if metric, err := prometheus.NewConstMetric(description, prometheus.GaugeValue, value, labels...); err == nil {
			values <- metric
		}
	}
	for _, part := range status().Parts {
		works := 1.0
		if part.Condition == admin.Down {
			works = 0
		}
		gauge(up, works, string(part.Kind), part.Name)
		if !part.Expires.IsZero() {
			gauge(expiry, float64(part.Expires.Unix()), part.Name)
		}
	}
}
