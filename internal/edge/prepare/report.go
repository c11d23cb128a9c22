package prepare

import (
	"context"
	"strings"
	"sync"
	"sync/atomic"
	"time"

	"google.golang.org/grpc/codes"
	"google.golang.org/grpc/status"
	"google.golang.org/protobuf/proto"

	v1 "github.com/metalrun/metalrun/gen/metalrun/v1"
	"github.com/metalrun/metalrun/internal/process/loop"
)

// reporter delivers an order's reports one at a time, so that none overtakes another. Of those that wait, only the
// newest counts.
type reporter struct {
	*preparer
	order  *v1.ImageOrder
	newest atomic.Pointer[v1.ReportImageRequest]
	due    loop.Signal
	// ended is closed once no more will be sent.
	ended chan struct{}
}

func newReporter(p *preparer, order *v1.ImageOrder) *reporter {
	return &reporter{preparer: p, order: order, due: loop.NewSignal(), ended: make(chan struct{})}
}

func (r *reporter) send(check int64, status *v1.ImageStatus) {
	status = proto.CloneOf(status)
	// A part of it may come from a server or a file.
	const maxMessage = 2000
	message := status.GetMessage()[:min(len(status.GetMessage()), maxMessage)]
	status.Message = strings.ToValidUTF8(strings.ReplaceAll(message, "\x00", ""), "")
	r.newest.Store(&v1.ReportImageRequest{
		EdgeId:  r.EdgeID,
		ImageId: r.order.GetImage().GetImageId(),
		Version: r.order.GetVersion(),
		Check:   check,
		Status:  status,
	})
	r.due.Raise()
}

// run sees a call to its end even if the job has stopped, since one that was abandoned could still be stored later.
func (r *reporter) run(ctx context.Context, stopped <-chan struct{}) {
	defer close(r.ended)
	var taken *v1.ReportImageRequest
	var retry <-chan time.Time
	for {
		select {
		case <-stopped:
			return
		case <-r.due:
		case <-retry:
		}
		report := r.newest.Load()
		if proto.Equal(report, taken) {
			continue
		}
		taken = nil // after a call that fails, the apiserver may have either
		if r.deliver(ctx, report) {
			taken = report
		} else {
			retry = time.After(500 * time.Millisecond)
		}
	}
}

func (r *reporter) deliver(ctx context.Context, report *v1.ReportImageRequest) (over bool) {
	ctx, cancel := context.WithTimeout(ctx, 30*time.Second)
	defer cancel()
	_, err := r.API.ReportImage(ctx, report)
	if status.Code(err) == codes.InvalidArgument {
		r.Log.Warn("the apiserver refused a report on an image", "image", report.GetImageId(), "error", err)
		return true
	}
	return err == nil
}

// progress reports PREPARING each second while a look takes long.
type progress struct {
	job   *job
	quit  chan struct{}
	ended chan struct{}
	wake  loop.Signal
	// done is how far the stage has come.
	done atomic.Int64

	mu sync.Mutex
	// status is nil while there is nothing to tell.
	status *v1.ImageStatus
	check  int64
	// isLong means that the look has come to a download, and so speaks for each check that comes.
	isLong bool
}

// startProgress keeps quiet about a look that nobody awaits, until that comes to a download.
func startProgress(j *job, check int64, awaited bool) *progress {
	p := &progress{job: j, quit: make(chan struct{}), ended: make(chan struct{}), wake: loop.NewSignal(), check: check}
	if awaited {
		p.status = &v1.ImageStatus{Phase: v1.ImageStatus_PREPARING, Message: "checking its source and the cache"}
	}
	go func() {
		defer close(p.ended)
		seconds := time.NewTicker(time.Second)
		defer seconds.Stop()
		for {
			select {
			case <-p.quit:
				return
			case <-p.wake:
			case <-j.checked:
				if !p.speaksForAll() {
					continue
				}
			case <-seconds.C:
			}
			p.report()
		}
	}()
	return p
}

func (p *progress) speaksForAll() bool {
	p.mu.Lock()
	defer p.mu.Unlock()
	return p.isLong
}

func (p *progress) report() {
	p.mu.Lock()
	defer p.mu.Unlock()
	if p.status == nil {
		return
	}
	if p.isLong {
		p.check = p.job.latestCheck()
	}
	p.status.DoneBytes = uint64(p.done.Load())
	p.job.reports.send(p.check, p.status)
}

// wait says what a download is waiting for.
func (p *progress) wait(message string) { p.set(&v1.ImageStatus{Message: message}) }

// begin starts a stage. total is 0 if it is not known.
func (p *progress) begin(stage string, total int64) {
	p.set(&v1.ImageStatus{Stage: stage, TotalBytes: uint64(total)})
	p.wake.Raise()
}

func (p *progress) set(status *v1.ImageStatus) {
	p.mu.Lock()
	defer p.mu.Unlock()
	status.Phase = v1.ImageStatus_PREPARING
	p.status = status
	p.isLong = true
	p.done.Store(0)
}

// stop returns the last check that it has spoken for.
func (p *progress) stop() int64 {
	close(p.quit)
	<-p.ended
	return p.check
}
