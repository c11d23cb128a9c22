package executor

import (
	"cmp"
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
	var position *v1.BootPosition
	err := store.Persist(ctx, func() (err error) {
		position, err = j.Site.Store.BootPosition(ctx)
		return err
	})
	waitingFor, told := "the boot edges", false
	for pause := 20 * time.Millisecond; err == nil; pause = min(2*pause, time.Second) {
		switch live, behind, err := j.Site.Store.EdgesBehind(ctx, position.GetRevision()); {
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
		err = loop.Pause(ctx, pause, nil)
	}
	return fmt.Errorf("%w while waiting for %s", cmp.Or(context.Cause(ctx), err), waitingFor)
}

func (j *job) OfferInstaller(ctx context.Context, task *v1.Task) error {
	machine := j.work.Machine
	task = proto.CloneOf(task)
	task.MachineId, task.MacAddresses, task.Serial = machine.GetMachineId(), machine.GetSpec().GetMacAddresses(), machine.GetSpec().GetSerial()
	task.RootDisk = machine.GetSpec().GetRootDisk()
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
	return err == nil && attempt.Started, err
}

func (j *job) InstallerFinished() bool { return j.installerFinished }

func (j *job) AwaitInstaller(ctx context.Context, netbootTimeout time.Duration) (*v1.Outcome, error) {
	id, began := j.work.Machine.GetMachineId(), time.Now()
	attempt := &store.Attempt{}
	var progress bootProgress
	for {
		latest, err := j.readAttempt(ctx)
		if err == nil {
			attempt = latest
			if !attempt.Started {
				j.followBoot(ctx, attempt, &progress)
			}
			switch waited := time.Since(began); {
			case attempt.Outcome != nil:
				j.installerFinished = true
				return attempt.Outcome, outcomeError(id, attempt.Outcome)
			case !attempt.Started && waited >= netbootTimeout:
				return nil, j.neverNetbooted(progress, fmt.Errorf("gave up after %s", netbootTimeout))
			case attempt.Started && min(waited, attempt.Silence) > installerSilence:
				return nil, fmt.Errorf("the installer on machine %s has been silent for %s; check its console, its power and its link to the edge", id, installerSilence)
			}
			err = loop.Pause(ctx, min(netbootTimeout, 5*time.Second), j.news)
		}
		if err != nil && ctx.Err() != nil && !attempt.Started {
			return nil, j.neverNetbooted(progress, context.Cause(ctx))
		}
		if err != nil {
			return nil, fmt.Errorf("waiting for the installer on machine %s: %w", id, cmp.Or(context.Cause(ctx), err))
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
		err = cmp.Or(j.flush(), err)
	}
	return attempt, err
}
