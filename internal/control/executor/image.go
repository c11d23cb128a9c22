package executor

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"slices"
	"strings"
	"time"

	"google.golang.org/protobuf/proto"

	v1 "github.com/metalrun/metalrun/gen/metalrun/v1"
	"github.com/metalrun/metalrun/internal/control/lifecycle"
	"github.com/metalrun/metalrun/internal/control/steps"
	"github.com/metalrun/metalrun/internal/control/store"
	"github.com/metalrun/metalrun/internal/process/loop"
	"github.com/metalrun/metalrun/providers"
)

const (
	// imageStall is how long a run waits for an image whose preparation does not move.
	imageStall = 30 * time.Minute
	// checksGoStale is how long a wait for an image may be before the run's other checks are made again.
	checksGoStale = time.Minute
)

// checkImages comes after a step's other checks. It settles the run on one version of each image that it will write,
// waits until the edges have that, and refuses one that does not fit the machine.
func (w *worker) checkImages(step steps.Step, job *job) error {
	mayHaveActed := len(job.work.Checkpoints) > 0 || step.Run.GetSteps()[step.Index].GetRetryCount() > 0
	if mayHaveActed || !step.Can.UsesProfiles {
		return nil
	}
	outcome, due := step.ChecksAreDue()
	if !due {
		return nil
	}
	began := time.Now()
	for _, id := range imagesToWrite(step) {
		err := contain(w.log, func() error { return job.checkImage(w.running, step, id) })
		if err != nil {
			return providers.Permanent(fmt.Errorf("image %s %w; %s", id, err, outcome))
		}
	}
	if time.Since(began) > checksGoStale {
		return w.precheck(step, job)
	}
	return nil
}

func imagesToWrite(step steps.Step) []string {
	var ids []string
	for _, later := range step.Rest() {
		if id := later.Uses().Image; id != "" && !slices.Contains(ids, id) {
			ids = append(ids, id)
		}
	}
	return ids
}

func (j *job) checkImage(ctx context.Context, step steps.Step, id string) error {
	held, err := j.settleVersion(ctx, id)
	if err != nil {
		return fmt.Errorf("cannot be used: %w", err)
	}
	status, err := j.awaitHeld(ctx, held)
	if err != nil {
		return fmt.Errorf("cannot be used in the version that was chosen, %.12s: %w", held.Version(), err)
	}
	contents := held.Image.GetStatus().GetContents()
	if err := lifecycle.CheckFit(contents, step.Machine, bootModeFor(ctx, step, contents)); err != nil {
		return err
	}

	if status.GetPhase() == v1.ImageStatus_DIRECT {
		j.Logf("the machine will download image %s itself: %s", id, status.GetMessage())
		return nil
	}
	j.Logf("image %s is prepared, in version %.12s", id, held.Version())
	if warning := cmp.Or(status.GetMessage(), held.Image.GetStatus().GetMessage()); warning != "" {
		j.Logf("warning: image %s: %s", id, warning)
	}
	return nil
}

// bootModeFor asks the BMC where the answer matters and is not known.
func bootModeFor(ctx context.Context, step steps.Step, contents *v1.ImageContents) string {
	known := lifecycle.BootMode(step.Machine)
	if known != "" || len(contents.GetBootModes()) != 1 || step.Can.Inspect == nil || step.Can.InspectsOnlyInBand {
		return known
	}
	ctx, cancel := context.WithTimeout(ctx, time.Minute)
	defer cancel()
	hardware, _ := step.Can.Inspect.Inspect(ctx) // with no answer, the installer is the one to refuse
	return hardware.GetBootMode()
}

// settleVersion returns the version that the run's rollout holds, or else takes what the image's source has now.
func (j *job) settleVersion(ctx context.Context, id string) (*store.HeldImage, error) {
	held, err := j.heldImage(ctx, id)
	if err != nil {
		return nil, err
	}
	// A rollout that began with the image out of the edges' reach looks again for each run.
	if held != nil && held.Version() != "" {
		return held, nil
	}
	image, err := j.recheckImage(ctx, id, "")
	if err != nil {
		return nil, err
	}
	if held != nil && !lifecycle.SameSource(held.Image, image) {
		return held, nil
	}
	if err := failureOf(image); err != nil {
		return nil, err
	}
	if held != nil && !isSameFile(held.Checksum, image.GetStatus().GetContents()) {
		return nil, fmt.Errorf("it has changed since the rollout's first machine was written, with %s", held.Checksum)
	}
	err = store.Persist(ctx, func() (err error) {
		held, err = j.Site.Store.HoldImage(ctx, j.work.Run, image)
		return err
	})
	return held, err
}

// isSameFile is true where either side is not known.
func isSameFile(sum string, contents *v1.ImageContents) bool {
	_, digits, _ := strings.Cut(sum, ":")
	return sum == "" || contents == nil || digits == contents.GetVersion() || digits == contents.GetSha512()
}

func failureOf(image *v1.Image) error {
	if status := image.GetStatus(); status.GetPhase() == v1.ImageStatus_FAILED {
		return errors.New(status.GetMessage())
	}
	return nil
}

func (j *job) heldImage(ctx context.Context, id string) (held *store.HeldImage, err error) {
	err = store.Persist(ctx, func() (err error) {
		held, err = j.Site.Store.HeldImage(ctx, j.work.Run, id)
		return err
	})
	return held, err
}

// awaitHeld returns once the edges have a version that is held, or have left it to the machine.
func (j *job) awaitHeld(ctx context.Context, held *store.HeldImage) (*v1.ImageStatus, error) {
	if held.Version() == "" {
		return held.Image.GetStatus(), nil
	}
	id := held.Image.GetImageId()
	image, err := j.awaitImage(ctx, id, held.Version(), held.FirstCheck)
	if err != nil {
		return nil, err
	}
	// An edge keeps what is held, so only another answer than READY can be out of date.
	if image.GetStatus().GetPhase() == v1.ImageStatus_READY {
		return image.GetStatus(), nil
	}
	image, err = j.recheckImage(ctx, id, held.Version())
	if err != nil {
		return nil, err
	}
	return image.GetStatus(), failureOf(image)
}

// recheckImage has the edges look at an image's source, and returns the image once they have finished with that.
func (j *job) recheckImage(ctx context.Context, id, version string) (*v1.Image, error) {
	var check int64
	err := store.Persist(ctx, func() (err error) {
		check, err = j.Site.Store.RequestImageCheck(ctx, id)
		return err
	})
	if err != nil {
		return nil, err
	}
	return j.awaitImage(ctx, id, version, check)
}

// awaitImage returns an image once the edges have finished with a check, or with a later one.
func (j *job) awaitImage(ctx context.Context, id, version string, check int64) (*v1.Image, error) {
	var last *v1.ImageStatus
	var movedAt time.Time
	nextLine := time.Now().Add(time.Second)
	for pause := 20 * time.Millisecond; ; pause = min(2*pause, time.Second) {
		var state store.ImageState
		err := store.Persist(ctx, func() (err error) {
			state, err = j.Site.Store.ImageState(ctx, id, version, check)
			return err
		})
		if err != nil {
			return nil, err
		}
		status := state.Image.GetStatus()
		if state.Answered && status.GetPhase() != v1.ImageStatus_PREPARING {
			return state.Image, nil
		}

		if !proto.Equal(status, last) {
			last = status
			movedAt = time.Now()
		}
		if time.Since(movedAt) > imageStall {
			return nil, fmt.Errorf("its preparation has not moved for %s: %s", imageStall, lifecycle.DescribeProgress(status))
		}
		if time.Now().After(nextLine) {
			j.Logf("waiting for image %s to be prepared: %s", id, lifecycle.DescribeProgress(status))
			nextLine = time.Now().Add(30 * time.Second)
		}
		if err := loop.Pause(ctx, pause, nil); err != nil {
			return nil, err
		}
	}
}
