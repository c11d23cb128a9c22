package steps

import (
	"cmp"
	"context"
	"errors"
	"slices"
	"strings"
	"time"

	v1 "github.com/metalrun/metalrun/gen/metalrun/v1"
	"github.com/metalrun/metalrun/internal/control/lifecycle"
	"github.com/metalrun/metalrun/internal/process/loop"
	"github.com/metalrun/metalrun/providers"
)

// setNetboot makes the next boot a network boot. What the machine then gets is up to the step that
// powers it on: the installer for RepaveImage, its boot profile for Reboot.
type setNetboot struct{ Step }

func (s setNetboot) check() error {
	return need(s.Can.Netboot != nil || s.isNeedless(), "Netboot", s.hintToInstall())
}

func (s setNetboot) do(ctx context.Context, job Job) (lifecycle.StepResult, error) {
	if s.isNeedless() {
		return done("skipped: a fast repave netboots only if it must fall back"), nil
	}
	if err := job.Record(ctx, "netboot", ""); err != nil {
		return lifecycle.StepResult{}, err
	}
	setOverride := s.insistOnNetboot
	if s.cycleFollows() {
		setOverride = s.tryEarly
	}
	if err := setOverride(ctx, job); err != nil {
		return lifecycle.StepResult{}, err
	}
	return done("the next boot is by %s", s.NetbootMode()), nil
}

// cycleFollows reports whether the next boot begins with the power off, when the override is set again.
func (s setNetboot) cycleFollows() bool {
	switchedOff := false
	for _, step := range s.Rest()[1:] {
		uses := step.Uses()
		action := lifecycle.PowerAction(step.Spec())
		if action == lifecycle.SwitchOff {
			switchedOff = true
			continue
		}
		if !uses.Restarts {
			continue
		}
		if next, isReboot := step.procedure().(reboot); isReboot {
			return next.byBMC()
		}
		return uses.Installer || action == lifecycle.SwitchCycle || (action == lifecycle.SwitchOn && switchedOff)
	}
	return false
}

// tryEarly finds out what can be known before the power is cut. It fails only on what would fail then too: a
// BMC in POST, where a blank server may sit for ever, takes no override.
func (s setNetboot) tryEarly(ctx context.Context, job Job) error {
	if s.Can.UsesProfiles {
		if err := job.AwaitEdges(ctx); err != nil {
			return err
		}
	}
	limit := 20 * time.Second
	if s.NetbootMode() == providers.MediaBoot {
		limit = 4 * time.Minute // a BMC may fetch the whole ISO
	}
	if deadline, ok := ctx.Deadline(); ok {
		limit = min(limit, time.Until(deadline)*3/4)
	}
	briefly, cancel := context.WithTimeout(ctx, limit)
	defer cancel()

	began := time.Now()
	for {
		refusal := s.Can.Netboot.BootFromNetwork(briefly, job, s.NetbootMode())
		switch {
		case refusal == nil:
			return nil
		case providers.IsPermanent(refusal) || ctx.Err() != nil:
			return refusal
		case !errors.Is(refusal, providers.ErrMediaRefused) || briefly.Err() != nil:
			job.Logf("the boot override is left until the power is off: %v", refusal)
			return nil
		case time.Since(began) > patience:
			return refusal
		}
		if err := loop.Pause(ctx, time.Second, nil); err != nil {
			return err
		}
	}
}

// insistOnNetboot sets the override whatever the power state, for a boot that no power cycle begins.
func (s Step) insistOnNetboot(ctx context.Context, job Job) error {
	choose := providers.Limited(func(ctx context.Context) error {
		return s.Can.Netboot.BootFromNetwork(ctx, job, s.NetbootMode())
	})
	return providers.Insist(ctx, job, func() error {
		// An outage shows here, and so does not count as a refusal.
		if s.Can.Power != nil {
			if err := s.readPower(ctx, job); err != nil {
				return err
			}
		}
		return choose(ctx)
	})
}

// NetbootMode is the mode of the latest SetNetboot up to this step that names one, or else the machine's.
func (s Step) NetbootMode() providers.NetbootMode {
	mode := s.Can.NetbootModeOf(s.Machine)
	for _, step := range s.Plan.GetSteps()[:s.Index+1] {
		mode = cmp.Or(providers.ParseNetbootMode(step.GetNetboot().GetMode()), mode)
	}
	return mode
}

// lastBootStep is the latest step before this one that chose or changed what the machine runs, or nil.
func (s Step) lastBootStep() *v1.Step {
	for _, step := range slices.Backward(s.Plan.GetSteps()[:s.Index]) {
		if step.GetNetboot() != nil || lifecycle.StartsMachine(step) || bootsInstaller(step) {
			return step
		}
	}
	return nil
}

// BootsProfile reports whether the step starts the machine from its boot profile, as a diskless node.
func (s Step) BootsProfile() bool {
	return lifecycle.StartsMachine(s.Spec()) && s.lastBootStep().GetNetboot() != nil
}

func bootsInstaller(step *v1.Step) bool {
	return step.GetRepave() != nil || step.GetErase() != nil || strings.EqualFold(step.GetInspect().GetMode(), "installer")
}
