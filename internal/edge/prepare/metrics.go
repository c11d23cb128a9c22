package prepare

import (
	"github.com/prometheus/client_golang/prometheus"
	"github.com/prometheus/client_golang/prometheus/promauto"
)

type metrics struct {
	results    *prometheus.CounterVec
	seconds    prometheus.Histogram
	downloaded prometheus.Counter
}

func newMetrics(registry prometheus.Registerer) *metrics {
	with := promauto.With(registry)
	return &metrics{
		results: with.NewCounterVec(prometheus.CounterOpts{
			Name: "image_preparations_total",
			Help: "Images that were downloaded, by the phase that they ended in.",
		}, []string{"phase"}),
		seconds: with.NewHistogram(prometheus.HistogramOpts{
			Name:    "image_preparation_seconds",
			Help:    "Time to download, verify and pack an image.",
			Buckets: prometheus.ExponentialBuckets(1, 2, 12),
		}),
		downloaded: with.NewCounter(prometheus.CounterOpts{
			Name: "image_downloaded_bytes_total",
			Help: "Bytes that were read from images' sources.",
		}),
	}
}
