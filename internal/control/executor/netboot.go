package executor

import (
	"context"
	"errors"
	"fmt"
	"strings"
	"time"

	"google.golang.org/protobuf/proto"

	v1 "github.com/metalrun/metalrun/gen/metalrun/v1"
	"github.com/metalrun/metalrun/internal/control/store"
	"github.com/metalrun/metalrun/internal/process/loop"
	"github.com/metalrun/metalrun/providers"
)

// installerSilence is how long an installer may go without calling. It calls every 10 seconds, but an
// edge or the apiserver may be restarting.
const installerSilence = 5 * time.Minute

func (j *job) AwaitEdges(ctx context.Context) error {
	waitingFor := "the boot edges"
	giveUp := func(err error) error {
		return fmt.Errorf("%w while waiting for %s", preferCause(ctx, err), waitingFor)
	}
	var position *v1.BootPosition
	err := store.Persist(ctx, func() (err error) {
		position, err = j.Site.Store.BootPosition(ctx)
		return err
	})
	if err != nil {
		return giveUp(err)
	}

	told := false
	for pause := 20 * time.Millisecond; ; pause = min(2*pause, time.Second) {
		live, behind, err := j.Site.Store.EdgesBehind(ctx, position.GetRevision())
		switch {
		case err != nil: // the next round asks again
		case live == 0:
			waitingFor = "a boot edge, and none is live; start bootedge, and check that it can reach the apiserver"
		case len(behind) > 0:
			waitingFor = "boot edge " + strings.Join(behind, ", ") + " to sync; see: metalrun edge list"
		default:
			return nil
		}
		if pause == time.Second && !told {
			j.Logf("waiting for %s", waitingFor)
			told = true
		}
		if err := loop.Pause(ctx, pause, nil); err != nil {
			return giveUp(err)
		}
	}
}

// preferCause returns why ctx has ended, if it has, since err then only follows from that.
func preferCause(ctx context.Context, err error) error {
	if cause := context.Cause(ctx); cause != nil {
		return cause
	}
	return err
}

func (j *job) OfferInstaller(ctx context.Context, task *v1.Task) error {
	machine := j.work.Machine
	task = proto.CloneOf(task)
	task.MachineId = machine.GetMachineId()
	task.MacAddresses = machine.GetSpec().GetMacAddresses()
	task.Serial = machine.GetSpec().GetSerial()
	task.RootDisk = machine.GetSpec().GetRootDisk()
	if err := j.holdToVersion(ctx, task.GetWriteImage()); err != nil {
		return err
	}
	err := j.write(func(notes store.Notes) (*store.Work, error) {
		return j.Site.Store.OfferInstaller(j.lease.ctx, j.claim, notes, j.id, task)
	})
	if err != nil {
		return err
	}
	return j.AwaitEdges(ctx)
}

func (j *job) InstallerStarted(ctx context.Context) (bool, error) {
	attempt, err := j.readAttempt(ctx)
	if errors.Is(err, store.ErrAttemptOver) {
		return false, nil
	}
	if err != nil {
		return false, err
	}
	return attempt.Started, nil
}

func (j *job) InstallerFinished() bool { return j.installerFinished }

func (j *job) AwaitInstaller(ctx context.Context, netbootTimeout time.Duration) (*v1.Outcome, error) {
	id := j.work.Machine.GetMachineId()
	began := time.Now()
	started := false
	var progress bootProgress
	giveUp := func(err error) error {
		if ctx.Err() != nil && !started {
			return j.neverNetbooted(progress, context.Cause(ctx))
		}
		return fmt.Errorf("waiting for the installer on machine %s: %w", id, preferCause(ctx, err))
	}

	for {
		attempt, err := j.readAttempt(ctx)
		if err != nil {
			return nil, giveUp(err)
		}
		started = attempt.Started
		if !started {
			j.followBoot(ctx, attempt, &progress)
		}
		waited := time.Since(began)
		switch {
		case attempt.Outcome != nil:
			j.installerFinished = true
			return attempt.Outcome, outcomeError(id, attempt.Outcome)
		case !started && waited >= netbootTimeout:
			return nil, j.neverNetbooted(progress, fmt.Errorf("gave up after %s", netbootTimeout))
		case started && min(waited, attempt.Silence) > installerSilence:
			return nil, fmt.Errorf("the installer on machine %s has been silent for %s; "+
				"check its console, its power and its link to the edge", id, installerSilence)
		}
		if err := loop.Pause(ctx, min(netbootTimeout, 5*time.Second), j.news); err != nil {
			return nil, giveUp(err)
		}
	}
}

func outcomeError(machineID string, outcome *v1.Outcome) error {
	if outcome.GetError() == "" {
		return nil
	}
	err := fmt.Errorf("installer on machine %s: %s", machineID, outcome.GetError())
	if outcome.GetPermanent() {
		return providers.Permanent(err)
	}
	return err
}

func (j *job) readAttempt(ctx context.Context) (attempt *store.Attempt, err error) {
	err = store.Persist(ctx, func() (err error) {
		attempt, err = j.Site.Store.Attempt(ctx, j.id)
		return err
	})
	// Only a cancel ends an attempt behind its worker's back, and that news may be a moment away.
	if errors.Is(err, store.ErrAttemptOver) {
		if err := j.flush(); err != nil {
			return nil, err
		}
	}
	return attempt, err
}
