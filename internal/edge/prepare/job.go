package prepare

import (
	"context"
	"crypto/sha256"
	"fmt"
	"sync"
	"time"

	"google.golang.org/protobuf/proto"

	v1 "github.com/metalrun/metalrun/gen/metalrun/v1"
	"github.com/metalrun/metalrun/internal/image/download"
	"github.com/metalrun/metalrun/internal/process/loop"
)

// job sees to one order for as long as that stands.
type job struct {
	*preparer
	order *v1.ImageOrder
	// spec is the cache's name for the image, and place that for its URL alone. They are empty in an order for a version.
	spec, place string
	stop        context.CancelFunc
	checked     loop.Signal
	reports     *reporter

	// These belong to the job's own goroutine.
	status   *v1.ImageStatus
	lookedAt time.Time
	// files is the state of the image's files on the edge before the last look.
	files string
	// mayPass means that the last look met what may mend itself: a file that is missing, or a server that is away.
	mayPass bool
	// known is nil until the file has been read.
	known *knowledge

	mu    sync.Mutex
	check int64
	// asked means that someone has waited for the image since it was last settled. Only then may it evict another.
	asked bool
}

const (
	// tick is how often a job looks at what costs nothing: the cache, and the edge's own files.
	tick = time.Second
	// retryEvery is how often it asks a server again for what may pass.
	retryEvery = time.Minute
)

// specOf names all that says where an image comes from.
func specOf(order *v1.ImageOrder) string {
	if order.GetVersion() != "" {
		return ""
	}
	image := order.GetImage()
	parts := []string{image.GetUrl(), image.GetChecksum(), image.GetSha256(), download.ListURL(image), image.GetCredentialRef()}
	return fmt.Sprintf("%x", sha256.Sum256(fmt.Appendf(nil, "%q", parts)))
}

func placeOf(order *v1.ImageOrder) string {
	if order.GetVersion() != "" {
		return ""
	}
	return fmt.Sprintf("%x", sha256.Sum256([]byte(order.GetImage().GetUrl())))
}

// start begins a job. before is the one that it replaces, or nil.
func (p *preparer) start(ctx context.Context, order *v1.ImageOrder, asked bool, before *job) *job {
	own, stop := context.WithCancel(ctx)
	j := &job{
		preparer: p,
		order:    order,
		spec:     specOf(order),
		place:    placeOf(order),
		stop:     stop,
		checked:  loop.NewSignal(),
		reports:  newReporter(p, order),
		check:    order.GetCheck(),
		asked:    asked,
	}
	p.running.Go(func() { j.run(own) })
	p.running.Go(func() {
		if before != nil {
			<-before.reports.ended
		}
		j.reports.run(ctx, own.Done())
	})
	return j
}

func (j *job) isFor(order *v1.ImageOrder) bool {
	return proto.Equal(j.order.GetImage(), order.GetImage()) && proto.Equal(j.order.GetLogin(), order.GetLogin())
}

func (j *job) setCheck(check int64) {
	j.mu.Lock()
	defer j.mu.Unlock()
	if j.check != check {
		j.check = check
		j.asked = true
		j.checked.Raise()
	}
}

func (j *job) latestCheck() int64 {
	j.mu.Lock()
	defer j.mu.Unlock()
	return j.check
}

func (j *job) mayEvict() bool {
	j.mu.Lock()
	defer j.mu.Unlock()
	return j.asked || j.order.GetVersion() != ""
}

// settle ends the right to evict, unless another check has come since.
func (j *job) settle(check int64) {
	j.mu.Lock()
	defer j.mu.Unlock()
	j.asked = j.asked && j.check != check
}

func (j *job) run(ctx context.Context) {
	awaited := true
	for ctx.Err() == nil {
		check := j.answer(ctx, awaited)
		awaited = j.awaitReason(ctx, check)
	}
}

// answer looks at the source, reports, and returns the check that it has answered. awaited means that the check is new.
func (j *job) answer(ctx context.Context, awaited bool) int64 {
	for {
		check := j.latestCheck()
		j.files = j.stateOfFiles()
		l := &look{job: j, awaited: awaited, progress: startProgress(j, check, awaited)}
		status := l.run(ctx)
		reported := l.progress.stop()
		j.lookedAt = time.Now()
		if ctx.Err() != nil {
			return check
		}
		// A check that came during a download is owed a look of its own, which now costs little.
		if reported != check {
			awaited = true
			continue
		}
		if status.GetPhase() == v1.ImageStatus_FAILED && j.stateOfFiles() != j.files {
			status = &v1.ImageStatus{Phase: v1.ImageStatus_PREPARING, Message: "waiting for its file, which is still being written"}
		}
		if status.GetContents() != nil {
			j.settle(check)
		}
		if !proto.Equal(status, j.status) && status.GetPhase() != v1.ImageStatus_PREPARING {
			j.Log.Info("looked at an image", "image", j.order.GetImage().GetImageId(), "phase", status.GetPhase().String(),
				"version", status.GetContents().GetVersion(), "message", status.GetMessage())
		}
		j.status = status
		j.reports.send(check, status)
		return check
	}
}

// awaitReason returns when it is time for another look, and reports whether that is for a new check.
func (j *job) awaitReason(ctx context.Context, answered int64) bool {
	files := j.stateOfFiles()
	for j.latestCheck() == answered {
		if err := loop.Pause(ctx, tick, j.checked); err != nil {
			return false
		}
		before := files
		files = j.stateOfFiles()
		// A file that is being copied is left until it has stood still for a tick.
		if j.latestCheck() == answered && files == before && j.isDue(files) {
			return false
		}
	}
	return true
}

func (j *job) isDue(files string) bool {
	switch {
	case j.status.GetPhase() == v1.ImageStatus_PREPARING:
		return true
	case j.status.GetPhase() == v1.ImageStatus_READY:
		return !j.Cache.Has(j.status.GetContents().GetVersion())
	case files != j.files:
		return true
	case j.mayPass:
		return time.Since(j.lookedAt) >= retryEvery
	case j.status.GetContents() != nil:
		// It is good, and was not kept.
		version := j.status.GetContents().GetVersion()
		return j.Cache.Has(version) || (time.Since(j.lookedAt) >= retryEvery && j.known.obstacle(j.Cache, j.mayEvict()) == nil)
	}
	return false
}
