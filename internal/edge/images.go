package edge

import (
	"context"
	"os"
	"path/filepath"

	"github.com/prometheus/client_golang/prometheus"
	"github.com/prometheus/client_golang/prometheus/promauto"

	v1 "github.com/metalrun/metalrun/gen/metalrun/v1"
	"github.com/metalrun/metalrun/internal/edge/cache"
	"github.com/metalrun/metalrun/internal/edge/prepare"
)

// openImages opens the cache of prepared images. With a limit of 0 that holds nothing.
func (e *edge) openImages() *cache.Cache {
	images := cache.Open(cache.Config{
		Dir:   filepath.Join(e.DataDir, "image-cache"),
		Limit: e.ImageCacheBytes,
		Spare: e.roomForBootTables,
		Log:   e.log,
	})
	with := promauto.With(e.metrics.prefixed)
	gauge := func(name, help string, value func() int64) {
		with.NewGaugeFunc(prometheus.GaugeOpts{Name: name, Help: help}, func() float64 { return float64(value()) })
	}
	counter := func(name, help string, value func() int64) {
		with.NewCounterFunc(prometheus.CounterOpts{Name: name, Help: help}, func() float64 { return float64(value()) })
	}
	gauge("image_cache_limit_bytes", "The edge's image_cache_bytes.", func() int64 { return e.ImageCacheBytes })
	gauge("image_cache_bytes", "Size of the prepared images, and of those being prepared.", func() int64 { return images.Stats().Bytes })
	gauge("image_cache_versions", "Prepared images in the cache.", func() int64 { return images.Stats().Versions })
	counter("image_cache_evictions_total", "Prepared images that were evicted.", func() int64 { return images.Stats().Evictions })
	counter("image_cache_damaged_total", "Prepared images that were found damaged.", func() int64 { return images.Stats().Damaged })
	return images
}

// roomForBootTables lets the copy on disk double, and then be written anew beside itself.
func (e *edge) roomForBootTables() int64 {
	const least = 2 << 20
	info, err := os.Stat(filepath.Join(e.DataDir, copyName))
	if err != nil {
		return least
	}
	return least + 2*info.Size()
}

// prepareImages follows the image orders until ctx ends.
func (e *edge) prepareImages(ctx context.Context, api v1.PreparationServiceClient) {
	if e.ImageCacheBytes == 0 {
		return
	}
	prepare.Run(ctx, prepare.Config{
		EdgeID:   e.EdgeID,
		API:      api,
		Cache:    e.images,
		MaxBytes: e.ImageMaxBytes,
		OpenFile: e.openFile,
		Metrics:  e.metrics.prefixed,
		Log:      e.log,
	})
}
