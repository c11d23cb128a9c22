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

// shuttingDown is the checkpoint that holds how long the OS gets to shut down, and "0s" once that is over.
// After a takeover it could not be told again, since sshd is among the first things to stop.
const shuttingDown = "shutting-down"

// halted is the checkpoint that says that the OS took an order to shut down, and so is gone even if the power is not.
const halted = "halted"

const (
	// unknownOSWait is for a machine that shows no sign of an OS, and none of being blank.
	unknownOSWait = 10 * time.Second
	// firstBootWait is for a new OS that was started by kexec, and has not answered.
	firstBootWait = time.Minute
	// An OS that still runs this long after its power button was pressed is asked over SSH.
	buttonPatience = 15 * time.Second
	sshPatience    = 5 * time.Second
)

// orderlyJob is a Job whose power cuts begin with a shutdown of the OS.
type orderlyJob struct {
	Job
	step Step
}

// ShutDown asks the OS to power the machine off, and waits for that for a bounded time.
func (j orderlyJob) ShutDown(ctx context.Context, power providers.Power) error {
	s := shutdown{Step: j.step, job: j.Job, power: power}
	s.button, _ = power.(providers.PowerButton)
	s.os, _ = s.Can.RemoteExec.(providers.Halter)
	_, s.resumed = pendingShutdown(j.Job)

	wait, why := s.decideWait(ctx)
	if wait == 0 {
		j.Logf("powering off%s", why)
		return nil
	}
	if deadline, ok := ctx.Deadline(); ok {
		wait = min(wait, time.Until(deadline)/3).Round(time.Second) // the rest of the step needs its time too
	}
	if err := j.Record(ctx, shuttingDown, wait.String()); err != nil {
		return err
	}
	j.Logf("asking the OS to shut down, and waiting up to %s%s", wait, why)
	began := time.Now()
	waiting, cancel := context.WithTimeoutCause(ctx, wait, fmt.Errorf("it has not shut down in %s", wait))
	defer cancel()
	if err := s.askAndWait(waiting); err != nil {
		j.Logf("powering off, since %v", err)
	} else {
		j.Logf("it shut down in %s", time.Since(began).Round(time.Second))
	}
	return j.Record(ctx, shuttingDown, "0s")
}

// shutdown is one try at bringing an OS down. Either way of asking it may be nil.
type shutdown struct {
	Step
	job    Job
	power  providers.Power
	button providers.PowerButton
	os     providers.Halter
	// resumed means that an earlier try may have asked the OS, which would then be too far down to be asked again.
	resumed bool
}

// pendingShutdown returns how long a shutdown that the job has asked for may still take.
func pendingShutdown(job Job) (wait time.Duration, asked bool) {
	text, asked := job.Recall(shuttingDown)
	wait, _ = time.ParseDuration(text) // 0 if there is none
	return wait, asked && !providers.PoweredOn(job)
}

func (s Step) forced() bool {
	spec := s.Spec()
	return s.Run.GetForce() || spec.GetReboot().GetForce() || spec.GetRepave().GetForce() || spec.GetPower().GetForce()
}

// decideWait goes by the best sign of what the machine runs. It also returns words for the log.
func (s shutdown) decideWait(ctx context.Context) (time.Duration, string) {
	if wait, asked := pendingShutdown(s.job); asked {
		return wait, ""
	}
	switch {
	case s.forced():
		return 0, ", by force"
	case s.Waits.Shutdown == 0, s.button == nil && s.os == nil:
		return 0, ""
	case s.answersSSH(ctx):
		return s.Waits.Shutdown, ""
	case s.mayBeInFirstBoot():
		return min(firstBootWait, s.Waits.Shutdown), ", since its new OS may only be slow"
	case s.wentSilent():
		return 0, ""
	case s.runsInstaller(ctx):
		return 0, "; the machine is in the installer"
	}
	stage := providers.StageUnknown
	if reader, ok := s.power.(providers.StageReader); ok {
		stage, _ = reader.BootStage(ctx) // it stays unknown
	}
	status := s.Machine.GetStatus()
	switch {
	case stage == providers.StageFirmware:
		return 0, "; the machine is still in its firmware"
	case lifecycle.Condition(status, providers.Provisioned).GetReason() == lifecycle.ReasonDiskOverwritten:
		return 0, "; the machine has no OS"
	case stage == providers.StageOS, status.GetOs() != nil, lifecycle.Holds(status, providers.InCustomerCluster):
		return s.Waits.Shutdown, ""
	}
	return min(unknownOSWait, s.Waits.Shutdown), ", since there is no sign that it has one"
}

func (s shutdown) answersSSH(ctx context.Context) bool {
	if s.os == nil {
		return false
	}
	briefly, cancel := context.WithTimeout(ctx, sshPatience)
	defer cancel()
	return s.os.Ping(briefly) == nil
}

// mayBeInFirstBoot reports whether the new OS was started by kexec. A cut could leave its first boot half done for good.
func (s shutdown) mayBeInFirstBoot() bool {
	_, givenUp := s.job.Recall(leftToBMC)
	return givenUp && s.Machine.GetStatus().GetOs().GetFirstBoot().GetByKexec()
}

// wentSilent reports whether the machine has had its time after a kexec, so that there is no OS to wait for.
func (s shutdown) wentSilent() bool {
	_, secondKexec := s.job.Recall(leftToBMC)
	return secondKexec || providers.Launched(s.job)
}

func (s shutdown) runsInstaller(ctx context.Context) bool {
	if s.Machine.GetStatus().GetInInstaller() || bootsInstaller(s.lastBootStep()) {
		return true
	}
	if !providers.PoweredOn(s.job) {
		return false
	}
	started, _ := s.job.InstallerStarted(ctx) // if that is unknown, it is waited for
	return started
}

// askAndWait prefers the power button, which needs no login and cannot reach another host. It returns once
// the machine is off, or says why it is not.
func (s shutdown) askAndWait(ctx context.Context) error {
	mayPress := s.button != nil
	mayHalt := s.os != nil && !lifecycle.Holds(s.Machine.GetStatus(), providers.IdentityConflict)
	var askedAt time.Time
	refusal := errors.New("its BMC has no power button")

	for {
		if mayPress {
			refusal = s.button.PressPowerButton(ctx)
			mayPress = refusal != nil && !providers.IsPermanent(refusal)
			if refusal == nil {
				askedAt = time.Now()
			}
		}
		if mayHalt && time.Since(askedAt) > buttonPatience {
			mayHalt = false
			if err := s.halt(ctx); err == nil {
				askedAt = time.Now()
				mayPress = false
			}
		}
		if askedAt.IsZero() && !mayPress && !s.resumed {
			return fmt.Errorf("the OS cannot be asked: %w", refusal)
		}
		on, err := s.power.IsOn(ctx) // a failed read is made again
		if err == nil && !on {
			return nil
		}
		if err := loop.Pause(ctx, time.Second, nil); err != nil {
			return err
		}
	}
}

func (s shutdown) halt(ctx context.Context) error {
	briefly, cancel := context.WithTimeout(ctx, 3*sshPatience)
	defer cancel()
	if err := s.os.Halt(briefly); err != nil {
		s.job.Logf("the OS was not asked over SSH: %v", err)
		return err
	}
	return s.job.Record(ctx, halted, "")
}
