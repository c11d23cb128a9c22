package prepare

import (
	"context"
	"errors"
	"fmt"
	"io/fs"
	"net/http"
	"regexp"
	"slices"
	"time"

	v1 "github.com/metalrun/metalrun/gen/metalrun/v1"
	"github.com/metalrun/metalrun/internal/edge/cache"
	"github.com/metalrun/metalrun/internal/fault"
	"github.com/metalrun/metalrun/internal/image/checksum"
	"github.com/metalrun/metalrun/internal/image/download"
	"github.com/metalrun/metalrun/internal/image/unpack"
	"github.com/metalrun/metalrun/internal/process/loop"
)

// look is one look at an image's source, with the download that it may come to.
type look struct {
	*job
	// awaited means that it is for a new check.
	awaited  bool
	progress *progress
}

// knowledge is what has been learnt of a file, so that it is not downloaded to learn the same again.
type knowledge struct {
	sums  []checksum.Sum
	stamp download.Stamp
	at    time.Time
	// refusal is why it is no use. If there is none, contents is set.
	refusal  error
	contents *v1.ImageContents
	// room is how much of the cache its preparation needs.
	room int64
	// unkept is why it was not kept, if that was for another reason than room.
	unkept error
}

// obstacle returns why a download would not leave the file in the cache, or nil.
func (k *knowledge) obstacle(c *cache.Cache, mayEvict bool) error {
	const diskMayMend = 10 * time.Minute
	if errors.Is(k.unkept, unpack.ErrWindow) || (k.unkept != nil && time.Since(k.at) < diskMayMend) {
		return k.unkept
	}
	return c.CheckRoom(k.room, mayEvict)
}

const (
	// askTimeout bounds a question to a source, and briefTimeout one whose answer would only be a warning.
	askTimeout   = 15 * time.Second
	briefTimeout = 2 * time.Second
)

func (l *look) run(ctx context.Context) *v1.ImageStatus {
	l.mayPass = false
	if status := l.fromCache(ctx, l.order.GetVersion()); status != nil {
		return status
	}
	src, err := l.resolve(ctx)
	if err != nil {
		return l.withoutSource(ctx, err)
	}
	defer src.close()
	if err := l.holdToVersion(src); err != nil {
		return l.failure(err)
	}

	if status := l.fromCache(ctx, l.findCopy(src)); status != nil {
		stamp, err := src.probe(ctx, briefTimeout)
		if err != nil {
			status.Message = usesCopy(err)
		}
		if l.known == nil || !slices.Equal(l.known.sums, src.sums) || l.known.contents == nil {
			l.known = &knowledge{sums: src.sums, stamp: stamp, contents: status.GetContents(), room: roomFor(status.GetContents())}
		}
		return status
	}
	stamp, err := src.probe(ctx, askTimeout)
	if err != nil {
		return l.withoutSource(ctx, err)
	}
	if status := l.fromKnowledge(src, stamp); status != nil {
		return status
	}
	return l.fetch(ctx, src, stamp)
}

// findCopy returns the version in the cache that a source is known to have, or "". A checksum that was only typed
// does not show that: it may be another image's.
func (l *look) findCopy(src *source) string {
	version := l.Cache.Find(src.sums)
	if src.statesItsSum || l.order.GetVersion() != "" || l.Cache.Last(l.place) == version {
		return version
	}
	return ""
}

// roomFor guesses what it took to prepare a version that was found in the cache.
func roomFor(contents *v1.ImageContents) int64 { return int64(contents.GetPreparedBytes()) }

// fromCache returns READY, or nil if the cache lacks a version.
func (l *look) fromCache(ctx context.Context, version string) *v1.ImageStatus {
	manifest, err := l.Cache.Manifest(ctx, version)
	if err != nil {
		return nil
	}
	l.Cache.Remember(l.spec, version)
	l.Cache.Remember(l.place, version)
	if l.mayEvict() {
		l.Cache.Touch(version)
	}
	return &v1.ImageStatus{Phase: v1.ImageStatus_READY, Contents: manifest.GetContents()}
}

// withoutSource falls back on what the image last gave, if its source is only gone or away.
func (l *look) withoutSource(ctx context.Context, cause error) *v1.ImageStatus {
	if errors.Is(cause, fs.ErrNotExist) || l.isUnreachable(cause) {
		if status := l.fromCache(ctx, l.Cache.Last(l.spec)); status != nil {
			status.Message = usesCopy(cause)
			return status
		}
	}
	return l.failure(cause)
}

func usesCopy(cause error) string {
	return "its source is gone or cannot be reached, so the edge's copy is used: " + cause.Error()
}

// holdToVersion makes an order for a version take no other.
func (l *look) holdToVersion(src *source) error {
	if l.order.GetVersion() == "" {
		return nil
	}
	wanted := checksum.Sum{Algorithm: checksum.SHA256, Hex: l.order.GetVersion()}
	for _, sum := range src.sums {
		if sum.Algorithm == wanted.Algorithm && sum != wanted {
			return fault.Permanent(fmt.Errorf("its source now has another version, %.12s, and the edge has no copy", sum.Hex))
		}
	}
	if !slices.Contains(src.sums, wanted) {
		src.sums = append(src.sums, wanted)
	}
	return nil
}

// fromKnowledge returns what a download would come to, or nil if that is not known or would be READY.
func (l *look) fromKnowledge(src *source, stamp download.Stamp) *v1.ImageStatus {
	k := l.known
	if k == nil || k.stamp != stamp || !slices.Equal(k.sums, src.sums) {
		return nil
	}
	if k.refusal != nil {
		// A server that gives no ETag and no time may have another file by now, and a bad download may have been chance.
		mayBeChance := errors.Is(k.refusal, unpack.ErrMismatch) && time.Since(k.at) >= retryEvery
		if l.awaited && (stamp.Revision == "" || mayBeChance) {
			return nil
		}
		return l.failure(k.refusal)
	}
	if err := k.obstacle(l.Cache, l.mayEvict()); err != nil {
		return l.notKept(k.contents, err)
	}
	return nil
}

// fetch downloads and prepares the file, once it is this job's turn.
func (l *look) fetch(ctx context.Context, src *source, stamp download.Stamp) *v1.ImageStatus {
	l.progress.wait("waiting for other images to be prepared")
	release, err := l.claim(ctx, src.sums[0])
	if err != nil {
		return l.failure(err)
	}
	defer release()
	if status := l.fromCache(ctx, l.findCopy(src)); status != nil {
		return status
	}
	leave, err := l.awaitSlot(ctx)
	if err != nil {
		return l.failure(err)
	}
	defer leave()

	began := time.Now()
	status := l.conclude(ctx, &build{look: l, source: src, stamp: stamp})
	if ctx.Err() == nil {
		l.metrics.seconds.Observe(time.Since(began).Seconds())
		l.metrics.results.WithLabelValues(status.GetPhase().String()).Inc()
	}
	return status
}

// awaitSlot lets the images that nobody has asked for take only one of the slots, so that a new edge does not prepare
// all of them before the one that a run waits for.
func (l *look) awaitSlot(ctx context.Context) (leave func(), err error) {
	leaveUnasked := func() {}
	for !l.mayEvict() && ctx.Err() == nil {
		if l.unasked.TryLock() {
			leaveUnasked = l.unasked.Unlock
			break
		}
		_ = loop.Pause(ctx, tick/10, nil) // an end shows below
	}
	select {
	case l.slots <- struct{}{}:
		return func() {
			<-l.slots
			leaveUnasked()
		}, nil
	case <-ctx.Done():
		leaveUnasked()
		return nil, context.Cause(ctx)
	}
}

// conclude runs a build, and keeps what it has learnt.
func (l *look) conclude(ctx context.Context, b *build) *v1.ImageStatus {
	contents, err := b.run(ctx)
	if b.sourceErr != nil {
		return l.withoutSource(ctx, b.sourceErr)
	}
	if errors.Is(err, unpack.ErrTooLarge) {
		err = fmt.Errorf("%w, which is the edge's image_max_bytes", err)
	}
	if errors.Is(err, unpack.ErrMismatch) && l.order.GetVersion() != "" {
		err = fmt.Errorf("its source now has another version, and the edge has no copy: %w", err)
	}
	if err != nil && !fault.IsPermanent(err) {
		return l.failure(err) // of the edge's own disk, and so nothing that is known of the file
	}

	l.known = &knowledge{sums: b.source.sums, stamp: b.stamp, at: time.Now(), refusal: err, contents: contents, room: b.room}
	if err != nil {
		return l.failure(err)
	}
	if b.unkept == nil {
		l.Cache.Remember(l.place, contents.GetVersion())
		return &v1.ImageStatus{Phase: v1.ImageStatus_READY, Contents: contents}
	}
	if !errors.Is(b.unkept, cache.ErrNoRoom) {
		l.known.unkept = b.unkept
	}
	return l.notKept(contents, b.unkept)
}

// notKept is the status of a file that is good, and is not in the cache.
func (l *look) notKept(contents *v1.ImageContents, cause error) *v1.ImageStatus {
	// The spec no longer gives what the cache may still have for it.
	l.Cache.Remember(l.spec, contents.GetVersion())
	status := &v1.ImageStatus{Phase: v1.ImageStatus_DIRECT, Contents: contents, Message: "the edge cannot keep it: " + cause.Error()}
	if !download.ByMachines(l.order.GetImage()) {
		status.Phase = v1.ImageStatus_FAILED
		status.Message += "; machines cannot download it themselves"
	}
	if errors.Is(cause, cache.ErrNoRoom) && !l.mayEvict() {
		status.Message += "; a run that needs it may make room"
	}
	return status
}

func (l *look) failure(cause error) *v1.ImageStatus {
	status := &v1.ImageStatus{Phase: v1.ImageStatus_FAILED, Message: cause.Error()}
	switch {
	case errors.Is(cause, fs.ErrNotExist):
		l.mayPass = true
		status.Missing = true
	case l.isUnreachable(cause):
		l.mayPass = true
		status.Message = "the edge cannot reach it: " + cause.Error()
		if download.ByMachines(l.order.GetImage()) {
			status.Phase = v1.ImageStatus_DIRECT
		}
	}
	return status
}

// signedURL matches the signatures of S3, Google's storage, CloudFront, Swift and Azure.
var signedURL = regexp.MustCompile(`(?i)[?&][a-z_-]*sig(nature)?=`)

// isUnreachable reports whether an error may be the edge's alone. A server that refuses it may still serve machines,
// unless it has refused a login or a signed URL.
func (l *look) isUnreachable(cause error) bool {
	if refusal, ok := errors.AsType[*download.StatusError](cause); ok && refusal.Code == http.StatusForbidden {
		return l.order.GetLogin() == nil && !signedURL.MatchString(l.order.GetImage().GetUrl())
	}
	return !fault.IsPermanent(cause)
}
