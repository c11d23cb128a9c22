package steps

import (
	"context"
	"errors"
	"fmt"
	"time"

	"github.com/metalrun/metalrun/internal/control/lifecycle"
	"github.com/metalrun/metalrun/internal/process/loop"
	"github.com/metalrun/metalrun/providers"
)

// A fast repave spans three steps. SetNetboot does nothing, RepaveImage has the provider start the installer from the old
// OS, and the installer starts the new OS as soon as that step is recorded, so that Reboot has only to wait for it.

// The checkpoints of the Reboot of a fast repave. One of them is saved when the wait for the new kernel is over.
const (
	// kernelAnswered means that the new OS has shown a sign of life.
	kernelAnswered = "kernel-answered"
	// leftToBMC holds why the power is cycled after all.
	leftToBMC = "left-to-bmc"
)

// askedToBeFast reports whether the step is a repave that the run or the plan wants to be fast.
func (s Step) askedToBeFast() bool {
	repave := s.Spec().GetRepave()
	return repave != nil && (repave.GetFast() || s.Run.GetFast())
}

// SkipsFirmware reports whether the step is a fast repave, on a machine whose provider knows how.
func (s Step) SkipsFirmware() bool { return s.askedToBeFast() && s.Can.FastImaging != nil }

// hintToInstall says what would let the machine start the installer.
func (s Step) hintToInstall() string {
	if s.Can.FastImaging == nil {
		return hintNetboot
	}
	return hintNetboot + ", or repave it over SSH with fast (--fast)"
}

// rebootIsNext reports whether nothing needs the installer to stay once this step is done.
func (s Step) rebootIsNext() bool {
	next := s.Index + 1
	return next < len(s.Plan.GetSteps()) && s.at(next).Spec().GetReboot() != nil
}

func (s Step) fastInstallation() providers.FastInstallation {
	provisioned := lifecycle.Condition(s.Machine.GetStatus(), providers.Provisioned)
	return providers.FastInstallation{
		Installation: providers.Installation{ImageID: s.Uses().Image, Mode: s.NetbootMode()},
		StartOS:      s.rebootIsNext(),
		Force:        s.forced(),
		OSIsGone:     provisioned.GetReason() == lifecycle.ReasonDiskOverwritten,
	}
}

// checkFast asks the OS that runs now, if that is the one that will have to start the installer.
func (s Step) checkFast(ctx context.Context, job Job) error {
	for _, step := range s.Rest() {
		if step.SkipsFirmware() {
			return s.Can.FastImaging.CheckFast(ctx, job, step.fastInstallation())
		}
		if step.Uses().Restarts {
			break
		}
	}
	return nil
}

// isNeedless reports whether the next boot is that of a fast repave. An override would outlast it, and catch the next real
// boot. If the repave falls back, it sets its own.
func (s setNetboot) isNeedless() bool {
	for _, step := range s.Rest()[1:] {
		spec := step.Spec()
		if lifecycle.StartsMachine(spec) || bootsInstaller(spec) || spec.GetRma() != nil {
			return step.SkipsFirmware()
		}
	}
	return false
}

func (s reboot) followsFastRepave() bool { return s.Index > 0 && s.at(s.Index-1).SkipsFirmware() }

// leaveInstaller returns once the new OS is on its way. The installer starts it, or else the BMC.
func (s reboot) leaveInstaller(ctx context.Context, job Job) error {
	if s.Can.Power == nil {
		job.Logf("the installer is starting the new OS")
		return nil
	}
	if _, answered := job.Recall(kernelAnswered); answered {
		return nil
	}
	if _, decided := job.Recall(leftToBMC); !decided {
		failure := s.awaitKexec(ctx, job)
		if failure == nil {
			return job.Record(ctx, kernelAnswered, "")
		}
		if ctx.Err() != nil {
			return fmt.Errorf("%w while waiting for the new OS", context.Cause(ctx))
		}
		job.Logf("falling back to the BMC: %v", failure)
		if err := job.Record(ctx, leftToBMC, fmt.Sprintf("%.1000s", failure)); err != nil {
			return err
		}
	}
	return s.cyclePower(ctx, job)
}

// kexecObstacle says why the installer does not start the new OS by kexec.
func (s reboot) kexecObstacle() error {
	firstBoot := s.Machine.GetStatus().GetOs().GetFirstBoot()
	switch {
	case s.Can.RemoteExec == nil:
		return errors.New("with no ssh_endpoint, nothing could tell whether a kexec has worked")
	case !s.at(s.Index - 1).ranInThisRun():
		return errors.New("the run that wrote the OS has ended")
	case firstBoot == nil:
		return errors.New("the installer is too old to start an OS; update the edges' boot files")
	case !firstBoot.GetByKexec():
		return errors.New(firstBoot.GetObstacle())
	}
	return nil
}

// awaitKexec waits for a sign of life. A greeting from sshd will do, since cloud-init may take long to allow a login.
func (s reboot) awaitKexec(ctx context.Context, job Job) error {
	if err := s.kexecObstacle(); err != nil {
		return err
	}
	limit := s.Can.FastImaging.KexecTimeout()
	if deadline, ok := ctx.Deadline(); ok {
		limit = min(limit, time.Until(deadline)/2).Round(time.Second) // the fallback needs its time too
	}
	job.Logf("the installer is starting the new OS by kexec")
	ctx, cancel := context.WithTimeoutCause(ctx, limit, fmt.Errorf("the machine went silent: its new OS has not answered in %s", limit))
	defer cancel()
	for s.signOfLife(ctx) != nil {
		if err := loop.Pause(ctx, time.Second, nil); err != nil {
			return err
		}
	}
	return nil
}

func (s reboot) signOfLife(ctx context.Context) error {
	ctx, cancel := context.WithTimeout(ctx, 30*time.Second)
	defer cancel()
	if host, ok := s.Can.RemoteExec.(providers.Halter); ok {
		return host.Ping(ctx)
	}
	_, err := s.Can.RemoteExec.BootID(ctx)
	return err
}

// howItStarted returns words for the message of the Reboot of a fast repave.
func (s reboot) howItStarted(job Job) string {
	if reason, fellBack := job.Recall(leftToBMC); fellBack {
		return "; fell back to the BMC to start it: " + reason
	}
	// With no BMC, a resumed run finds the OS as the installer has started it.
	byKexec := s.Machine.GetStatus().GetOs().GetFirstBoot().GetByKexec()
	if err := s.kexecObstacle(); err != nil && !byKexec {
		return "; it was started through the firmware: " + err.Error()
	}
	return "; it was started by kexec, so its boot loader is untried"
}
