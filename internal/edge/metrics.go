package edge

import (
	"github.com/prometheus/client_golang/prometheus"
	"github.com/prometheus/client_golang/prometheus/promauto"
	dto "github.com/prometheus/client_model/go"

	"github.com/metalrun/metalrun/internal/boot"
	"github.com/metalrun/metalrun/internal/process/service"
)

// resource is what a machine asks for. The cloud-init files are in the order of boot.CloudInitFiles.
type resource int

const (
	dhcpRequest resource = iota
	bootScript
	virtualMedia
	loader
	installerKernel
	firstCloudInitFile
	resourceCount = firstCloudInitFile + 4
)

var resourceNames = append([]string{"dhcp", "bootscript", "media", "loader", "kernel"}, boot.CloudInitFiles...)

// result is how a request came out.
type result int

const (
	answered result = iota
	refused
	failed
	resultCount
)

type metrics struct {
	registry *prometheus.Registry
	// prefixed registers under the edge's own prefix.
	prefixed prometheus.Registerer
	// Each label's counter is looked up once, and not for each request.
	requests [resourceCount][resultCount]prometheus.Counter

	lastSync    prometheus.Gauge
	machines    prometheus.Gauge
	syncSeconds prometheus.Histogram
	changes     prometheus.Counter
	syncErrors  prometheus.Counter
	notModified prometheus.Counter
	fullSyncs   prometheus.Counter
	dropped     prometheus.Counter
	chunkBytes  prometheus.Counter
	sharedBytes prometheus.Counter
	sharers     prometheus.Gauge
}

func newMetrics() *metrics {
	registry := service.NewRegistry()
	prefixed := prometheus.WrapRegistererWithPrefix("metalrun_edge_", registry)
	with := promauto.With(prefixed)
	gauge := func(name, help string) prometheus.Gauge {
		return with.NewGauge(prometheus.GaugeOpts{Name: name, Help: help})
	}
	counter := func(name, help string) prometheus.Counter {
		return with.NewCounter(prometheus.CounterOpts{Name: name, Help: help})
	}
	histogram := func(name, help string) prometheus.Histogram {
		return with.NewHistogram(prometheus.HistogramOpts{Name: name, Help: help})
	}
	m := &metrics{
		registry:    registry,
		prefixed:    prefixed,
		lastSync:    gauge("sync_last_success_timestamp", "Unix time of the last sync that worked."),
		machines:    gauge("sync_components_total", "Machines in the edge's copy."),
		syncSeconds: histogram("sync_duration_seconds", "Time to receive, apply and save a batch."),
		changes:     counter("sync_changes_applied_total", "Rows inserted, updated or deleted."),
		syncErrors:  counter("sync_errors_total", "Syncs that failed."),
		notModified: counter("sync_not_modified_total", "Syncs that found no change."),
		fullSyncs:   counter("sync_full_total", "Syncs that copied everything."),
		dropped:     counter("sightings_dropped_total", "Sightings lost to a full queue."),
		chunkBytes:  counter("image_sent_bytes_total", "Bytes of prepared images that were sent to installers."),
		sharedBytes: counter("image_shared_bytes_total", "Bytes of prepared images that installers say they got from each other."),
		sharers:     gauge("image_sharers", "Installers that are sharing an image."),
	}
	requests := with.NewCounterVec(
		prometheus.CounterOpts{Name: "requests_total", Help: "Requests from machines."},
		[]string{"resource", "result"})
	for kind, name := range resourceNames {
		for outcome, label := range []string{"answered", "refused", "failed"} {
			m.requests[kind][outcome] = requests.WithLabelValues(name, label)
		}
	}
	return m
}

// total is the count of all requests.
func (m *metrics) total() (sum int64) {
	for _, counters := range m.requests {
		for _, counter := range counters {
			var value dto.Metric
			_ = counter.Write(&value) // a counter's cannot fail
			sum += int64(value.GetCounter().GetValue())
		}
	}
	return sum
}
