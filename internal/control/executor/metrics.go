package executor

import (
	"github.com/prometheus/client_golang/prometheus"
	"github.com/prometheus/client_golang/prometheus/promauto"

	v1 "github.com/metalrun/metalrun/gen/metalrun/v1"
	"github.com/metalrun/metalrun/internal/control/lifecycle"
)

// Metrics is what an executor counts.
type Metrics struct {
	working, leased       prometheus.Gauge
	leasesLost, takeovers prometheus.Counter
	attempts, runs        *prometheus.CounterVec
	attemptSeconds        *prometheus.HistogramVec
}

// NewMetrics registers them.
func NewMetrics(registry prometheus.Registerer) *Metrics {
	with := promauto.With(prometheus.WrapRegistererWithPrefix("metalrun_", registry))
	m := &Metrics{
		working: with.NewGauge(prometheus.GaugeOpts{
			Name: "executor_runs",
			Help: "Runs in progress on this executor.",
		}),
		leased: with.NewGauge(prometheus.GaugeOpts{
			Name: "lease_held",
			Help: "1 while this executor holds a lease.",
		}),
		leasesLost: with.NewCounter(prometheus.CounterOpts{
			Name: "leases_lost_total",
			Help: "Leases that this executor could not renew in time.",
		}),
		takeovers: with.NewCounter(prometheus.CounterOpts{
			Name: "leases_reaped_total",
			Help: "Dead executors whose runs this one has freed.",
		}),
		attempts: with.NewCounterVec(prometheus.CounterOpts{
			Name: "step_attempts_total",
			Help: "Attempts at steps that have ended.",
		}, []string{"kind", "result"}),
		runs: with.NewCounterVec(prometheus.CounterOpts{
			Name: "runs_ended_total",
			Help: "Runs that this executor has brought to an end.",
		}, []string{"type", "phase"}),
		attemptSeconds: with.NewHistogramVec(prometheus.HistogramOpts{
			Name:    "step_duration_seconds",
			Help:    "Time of an attempt at a step.",
			Buckets: prometheus.ExponentialBuckets(0.01, 3, 13),
		}, []string{"kind"}),
	}
	// A rate needs a zero to start from, or the first failure would not show.
	for _, runType := range lifecycle.RunTypes {
		m.runs.WithLabelValues(runType, v1.Run_SUCCEEDED.String())
		m.runs.WithLabelValues(runType, v1.Run_FAILED.String())
	}
	return m
}

// countIfEnded counts a run, if a write has ended it.
func (m *Metrics) countIfEnded(run *v1.Run) {
	if !lifecycle.Active(run) {
		m.runs.WithLabelValues(run.GetType(), run.GetPhase().String()).Inc()
	}
}
