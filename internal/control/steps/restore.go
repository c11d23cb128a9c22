package steps

import (
	"context"
	"errors"
	"fmt"
	"time"

	v1 "github.com/metalrun/metalrun/gen/metalrun/v1"
	"github.com/metalrun/metalrun/internal/control/lifecycle"
	"github.com/metalrun/metalrun/internal/process/loop"
	"github.com/metalrun/metalrun/providers"
)

// lateCut is how long a command to cut the power, which was under way when its step ended, may take to act.
const lateCut = 5 * time.Second

var errGaveUp = errors.New("gave up")

// ForRetry returns the checkpoints of a failed attempt that the next one goes on from, so that it does not cut the
// power again. Only the installer needs a new boot, since each attempt has its own token.
func (s Step) ForRetry(job Job) map[string]string {
	kept := map[string]string{}
	for _, name := range []string{kernelAnswered, leftToBMC} {
		if value, ok := job.Recall(name); ok {
			kept[name] = value
		}
	}
	if !s.touchedPower(job) {
		return kept
	}
	if s.Uses().Installer && providers.PoweredOn(job) {
		kept[providers.PoweringOff] = ""
		return kept
	}
	for _, name := range []string{providers.PoweringOff, providers.PoweringOn, shuttingDown, halted, oldBoot} {
		if value, ok := job.Recall(name); ok {
			kept[name] = value
		}
	}
	return kept
}

func (s Step) touchedPower(job Job) bool {
	return s.Can.Power != nil && (providers.CutPower(job) || providers.PoweredOn(job))
}

// RestorePower is for a step that has ended for good, by failing or by a cancel. If the step may have left the machine
// off, and that was not its purpose, it tries until a time to power it on. It reports whether it had to.
func (s Step) RestorePower(ctx context.Context, job Job, until time.Time) (restored bool, err error) {
	canceled := s.Run.GetPhase() == v1.Run_CANCELED
	meantToBeOff := !canceled && (s.Spec().GetRma() != nil || lifecycle.PowerAction(s.Spec()) == lifecycle.SwitchOff)
	stoppedByCancel := canceled && s.mayRunInstaller(ctx, job)
	if !s.touchedPower(job) || meantToBeOff || stoppedByCancel {
		return false, nil
	}
	var goingDown time.Duration
	if !providers.PoweredOn(job) {
		pending, _ := pendingShutdown(job)
		goingDown = max(pending, lateCut)
	}
	ctx, cancel := context.WithDeadlineCause(ctx, until.Add(goingDown), errGaveUp)
	defer cancel()

	wentOff, err := loop.Poll(ctx, goingDown, func() (bool, error) {
		on, err := s.readPowerToRestore(ctx, job)
		return !on, err
	})
	if err != nil {
		return false, fmt.Errorf("the machine MAY BE OFF: its power could not be read, to restore it: %w", err)
	}
	_, osIsGone := job.Recall(halted)
	haltedButOn := osIsGone && !providers.PoweredOn(job)
	if !wentOff && !haltedButOn {
		return false, nil
	}
	job.Logf("restoring the power")
	if err := s.startAgain(ctx, job, wentOff); err != nil {
		return false, fmt.Errorf("the machine is OFF: tried to restore its power, and could not: %w", err)
	}
	return true, nil
}

// readPowerToRestore repeats a refused login only after a cancel. A step that failed has had its tries, and more
// could lock the account.
func (s Step) readPowerToRestore(ctx context.Context, job Job) (bool, error) {
	if s.Run.GetPhase() == v1.Run_CANCELED {
		return providers.ReadPower(ctx, job, s.Can.Power)
	}
	var on bool
	err := providers.Insist(ctx, job, func() (err error) {
		on, err = s.Can.Power.IsOn(ctx)
		return err
	})
	return on, err
}

// startAgain first cuts the power of a machine whose OS has halted and left it on.
func (s Step) startAgain(ctx context.Context, job Job, isOff bool) error {
	if !isOff {
		if err := s.cutPower(ctx, job); err != nil {
			return err
		}
	}
	return providers.SwitchOn(ctx, job, s.Can.Power)
}

// cutPower does not ask the OS first.
func (s Step) cutPower(ctx context.Context, job Job) error {
	return providers.Insist(ctx, job, func() error { return s.Can.Power.PowerOff(ctx) })
}
