// Package prepare follows the apiserver's image orders: it fetches, verifies and inspects each image, keeps it in
// the edge's cache, and reports how far it has come.
package prepare

import (
	"context"
	"io/fs"
	"log/slog"
	"os"
	"runtime"
	"sync"
	"time"

	"github.com/prometheus/client_golang/prometheus"
	"google.golang.org/grpc/codes"
	"google.golang.org/grpc/status"

	v1 "github.com/metalrun/metalrun/gen/metalrun/v1"
	"github.com/metalrun/metalrun/internal/edge/cache"
	"github.com/metalrun/metalrun/internal/image/checksum"
	"github.com/metalrun/metalrun/internal/process/loop"
)

// Config is what preparation needs of its edge.
type Config struct {
	EdgeID string
	API    v1.PreparationServiceClient
	Cache  *cache.Cache
	// MaxBytes is the size of the largest disk to take.
	MaxBytes int64
	// OpenFile opens what the edge serves at /files/ and a name.
	OpenFile func(name string) (*os.File, fs.FileInfo, error)
	Metrics  prometheus.Registerer
	Log      *slog.Logger
}

const (
	// atOnce is how many images are unpacked at a time. With two, a slow mirror does not hold up all others.
	atOnce = 2
	// keepUnwanted is how long a version stays after the last order for it has gone.
	keepUnwanted = time.Hour
)

// workersPerImage leaves a core to the boot path where there are more than two.
func workersPerImage() int { return min(max((runtime.GOMAXPROCS(0)-1)/atOnce, 1), 8) }

type preparer struct {
	Config
	metrics *metrics
	slots   chan struct{}
	// unasked is held while an image is prepared that nobody waits for.
	unasked sync.Mutex
	// jobs is nil until the first orders have come. Only the loop that awaits them uses it.
	jobs    map[orderKey]*job
	running sync.WaitGroup

	mu sync.Mutex
	// fetching has the files that are being prepared, each with a channel that is closed at its end.
	fetching map[checksum.Sum]chan struct{}
}

type orderKey struct{ imageID, version string }

// Run follows the orders until ctx ends.
func Run(ctx context.Context, config Config) {
	p := &preparer{
		Config:   config,
		metrics:  newMetrics(config.Metrics),
		slots:    make(chan struct{}, atOnce),
		fetching: map[checksum.Sum]chan struct{}{},
	}
	defer p.running.Wait()
	p.running.Go(func() {
		for loop.Pause(ctx, 10*time.Second, nil) == nil {
			p.Cache.Sweep(keepUnwanted)
		}
	})

	var etag string
	rounds := loop.Loop{Name: "image orders", Every: 10 * time.Millisecond}
	rounds.Run(ctx, p.Log, func(ctx context.Context) error {
		orders, err := p.awaitOrders(ctx, etag)
		if status.Code(err) == codes.Unimplemented {
			return loop.Pause(ctx, 5*time.Second, nil) // the apiserver has yet to be upgraded
		}
		if err != nil {
			_ = loop.Pause(ctx, 500*time.Millisecond, nil) // the loop sees an end
			return err
		}
		etag = orders.GetEtag()
		p.apply(ctx, orders.GetOrders())
		return nil
	})
}

func (p *preparer) awaitOrders(ctx context.Context, etag string) (*v1.ImageOrders, error) {
	ctx, cancel := context.WithTimeout(ctx, 40*time.Second)
	defer cancel()
	return p.API.AwaitImageOrders(ctx, &v1.AwaitImageOrdersRequest{Etag: etag})
}

// apply gives each order a job, and stops the jobs whose order has changed or gone.
func (p *preparer) apply(ctx context.Context, orders []*v1.ImageOrder) {
	held := cache.Orders{Specs: map[string]bool{}, Pinned: map[string]bool{}}
	for _, order := range orders {
		if order.GetVersion() == "" {
			held.Specs[specOf(order)] = true
		} else {
			held.Pinned[order.GetVersion()] = true
		}
	}
	p.Cache.SetOrders(held)

	// What comes after the first orders is somebody's wish. The first are only all that there is.
	asked := p.jobs != nil
	jobs := map[orderKey]*job{}
	for _, order := range orders {
		key := orderKey{imageID: order.GetImage().GetImageId(), version: order.GetVersion()}
		j := p.jobs[key]
		if j != nil && j.isFor(order) {
			j.setCheck(order.GetCheck())
		} else {
			j = p.start(ctx, order, asked, j)
		}
		jobs[key] = j
	}
	for key, j := range p.jobs {
		if jobs[key] != j {
			j.stop()
		}
	}
	p.jobs = jobs
}

// claim waits until no other job prepares a file, so that two orders for it cost one download.
func (p *preparer) claim(ctx context.Context, file checksum.Sum) (release func(), err error) {
	for {
		p.mu.Lock()
		ended, busy := p.fetching[file]
		if !busy {
			ended = make(chan struct{})
			p.fetching[file] = ended
		}
		p.mu.Unlock()
		if !busy {
			return func() {
				p.mu.Lock()
				defer p.mu.Unlock()
				delete(p.fetching, file)
				close(ended)
			}, nil
		}
		select {
		case <-ended:
		case <-ctx.Done():
			return nil, context.Cause(ctx)
		}
	}
}
