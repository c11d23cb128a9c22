package steps

import (
	"context"
	"errors"
	"fmt"
	"strings"
	"time"

	v1 "github.com/metalrun/metalrun/gen/metalrun/v1"
	"github.com/metalrun/metalrun/internal/control/lifecycle"
	"github.com/metalrun/metalrun/providers"
)

// reboot restarts the machine, and waits until its OS is up.
type reboot struct {
	Step
	spec *v1.Reboot
}

// oldBoot is the checkpoint that holds the boot id from before the restart.
const oldBoot = "old-boot-id"

// byBMC reports whether to cut the power. The installer has no SSH, so after it there is no other way.
func (s reboot) byBMC() bool {
	mode := strings.ToLower(s.spec.GetMode())
	// A plan that was written for a BMC still serves a fast repave with none.
	if mode == "bmc" && !s.followsFastRepave() {
		return true
	}
	if s.Can.Power == nil {
		return false
	}
	return mode == "" || bootsInstaller(s.lastBootStep())
}

func (s reboot) check() error {
	if s.BootsProfile() && s.NetbootMode() == providers.MediaBoot {
		return errProfileByMedia
	}
	if s.byBMC() || (s.spec.GetMode() == "" && s.Can.RemoteExec == nil) {
		return need(s.Can.Power != nil, "Power", hintBMC)
	}
	return need(s.Can.RemoteExec != nil, "RemoteExec", hintSSH)
}

func (s reboot) do(ctx context.Context, job Job) (lifecycle.StepResult, error) {
	switch {
	case s.followsFastRepave():
		result, err := s.restartAndWait(ctx, job, s.leaveInstaller)
		result.Message += s.howItStarted(job)
		return result, err
	case s.byBMC():
		return s.restartAndWait(ctx, job, s.cyclePower)
	}
	return s.restartAndWait(ctx, job, s.askOS)
}

func (s reboot) restartAndWait(ctx context.Context, job Job, restart func(context.Context, Job) error) (lifecycle.StepResult, error) {
	if err := restart(ctx, job); err != nil {
		return lifecycle.StepResult{}, err
	}
	if s.Can.RemoteExec == nil {
		return restarted("powered on; with no ssh_endpoint, the OS was not checked"), nil
	}

	job.Logf("waiting for SSH")
	old, _ := job.Recall(oldBoot)
	isNew := func(id string) (bool, error) { return id != old, nil }
	if err := s.awaitBoot(ctx, isNew, s.powerWatch(ctx, job)); err != nil {
		return lifecycle.StepResult{}, err
	}
	job.Logf("SSH answers; waiting for cloud-init")
	return s.awaitCloudInit(ctx, job)
}

func (s reboot) awaitCloudInit(ctx context.Context, job Job) (lifecycle.StepResult, error) {
	err := s.Can.RemoteExec.AwaitCloudInit(ctx, job)
	if err != nil && !errors.Is(err, providers.ErrCloudInitFailed) {
		return lifecycle.StepResult{}, err
	}
	if s.lastBootStep().GetRepave() != nil {
		warnings := s.reportCloudInit(ctx, job) // they are logged after a failure too
		return restarted("the OS is up%s", warnings), err
	}
	if err != nil {
		// Only a first boot depends on it. An old fault must not make every reboot fail.
		return restarted("the OS is up, but %v", err), nil
	}
	if s.BootsProfile() {
		warnings := s.reportCloudInit(ctx, job)
		return restarted("the OS is up%s", warnings), nil
	}
	return restarted("the OS is up"), nil
}

// reportCloudInit logs what cloud-init ignored in a first boot, and returns words for the step's message.
func (s reboot) reportCloudInit(ctx context.Context, job Job) string {
	reporter, ok := s.Can.RemoteExec.(providers.CloudInitReporter)
	if !ok {
		return ""
	}
	warnings, err := reporter.CloudInitWarnings(ctx)
	if err != nil {
		return fmt.Sprintf(", but cloud-init's warnings could not be read: %v", err)
	}
	for _, warning := range warnings {
		job.Logf("cloud-init warning: %s", warning)
	}
	switch len(warnings) {
	case 0:
		return ""
	case 1:
		return ", with a warning from cloud-init: " + warnings[0]
	}
	return fmt.Sprintf(", with %d warnings from cloud-init, which the log lists; the first: %s", len(warnings), warnings[0])
}

func (s reboot) cyclePower(ctx context.Context, job Job) error {
	_, recorded := job.Recall(oldBoot)
	if !recorded && s.Can.RemoteExec != nil && !bootsInstaller(s.lastBootStep()) {
		id := s.leaveOldBoot(ctx)
		if err := job.Record(ctx, oldBoot, id); err != nil {
			return err
		}
	}
	if s.BootsProfile() && s.Can.UsesProfiles && !s.touchedPower(job) {
		// Otherwise this wait would be spent with the machine off.
		if err := job.AwaitEdges(ctx); err != nil {
			return err
		}
	}
	return providers.PowerCycle(ctx, job, s.Can.Power, s.chooseBootWhileOff(job))
}

// leaveOldBoot returns the boot id, or "" if the OS does not answer, which may be why it is rebooted. It has
// the caches written, in case the power must be cut.
func (s reboot) leaveOldBoot(ctx context.Context) string {
	briefly, cancel := context.WithTimeout(ctx, 15*time.Second)
	defer cancel()
	id, err := s.Can.RemoteExec.BootID(briefly)
	if err == nil {
		_ = s.Can.RemoteExec.Flush(briefly)
	}
	return id
}

// diskOverrideTries allows for a BMC that loses its link in the middle of one.
const diskOverrideTries = 3

// chooseBootWhileOff lets the machine start without a disk override that is refused, since the edge sends it
// to its disk anyway.
func (s reboot) chooseBootWhileOff(job Job) func(context.Context) error {
	refusals := 0
	return func(ctx context.Context) error {
		if refusals == diskOverrideTries {
			return nil
		}
		err := s.chooseBoot(ctx, job)
		if err == nil || s.BootsProfile() {
			return err
		}
		refusals++
		if refusals < diskOverrideTries && !providers.IsPermanent(err) {
			return err
		}
		refusals = diskOverrideTries
		job.Logf("rebooting without a boot override: %v", err)
		return nil
	}
}

// powerWatch returns a call that keeps the machine on, or nil. It leaves the BMC alone after a certain refusal,
// since a refused login that is repeated all through a boot would lock the account.
func (s reboot) powerWatch(ctx context.Context, job Job) func() {
	if !s.byBMC() {
		return nil
	}
	refused := false
	return func() {
		if refused {
			return
		}
		err := s.keepOn(ctx, job) // after any other error, the next call tries again
		refused = providers.IsPermanent(err)
	}
}

// keepOn starts a machine that has gone off again, as it does if a slow BMC acts on an old command.
func (s reboot) keepOn(ctx context.Context, job Job) error {
	briefly, cancel := context.WithTimeout(ctx, 30*time.Second)
	defer cancel()
	on, err := s.Can.Power.IsOn(briefly)
	if err != nil || on {
		return err
	}
	job.Logf("the machine has gone off again")
	return providers.PowerCycle(briefly, job, s.Can.Power, s.chooseBootWhileOff(job))
}

// askOS has the OS restart itself, unless it has done so since an earlier try.
func (s reboot) askOS(ctx context.Context, job Job) error {
	old, resumed := job.Recall(oldBoot)
	if !resumed {
		var err error
		old, err = s.Can.RemoteExec.BootID(ctx)
		if err != nil {
			return err
		}
	}
	rebootIfOld := func(id string) (bool, error) {
		if id != old {
			return true, nil
		}
		if err := s.chooseBootWhileOn(ctx, job); err != nil {
			return false, err
		}
		if err := job.Record(ctx, oldBoot, old); err != nil {
			return false, err
		}
		job.Logf("asking the OS to reboot")
		// An OS that was asked before the takeover may be too far down to answer.
		if err := s.Can.RemoteExec.Reboot(ctx); err != nil && !resumed {
			return false, err
		}
		return true, nil
	}
	return s.awaitBoot(ctx, rebootIfOld, nil)
}

// chooseBootWhileOn must work with a dead BMC, unless the machine is to netboot. The disk is the default anyway.
func (s reboot) chooseBootWhileOn(ctx context.Context, job Job) error {
	if s.BootsProfile() {
		return s.insistOnNetboot(ctx, job)
	}
	briefly, cancel := context.WithTimeout(ctx, 30*time.Second)
	defer cancel()
	if err := s.chooseBoot(briefly, job); err != nil {
		job.Logf("rebooting without a boot override: %v", err)
	}
	return nil
}

func (s reboot) chooseBoot(ctx context.Context, job Job) error {
	switch {
	case s.Can.Netboot == nil:
		return nil
	case s.BootsProfile():
		return s.Can.Netboot.BootFromNetwork(ctx, job, s.NetbootMode())
	case !s.byBMC() && lifecycle.Holds(s.Machine.GetStatus(), providers.IdentityConflict):
		return errors.New("its BMC may be another machine's")
	default:
		return s.Can.Netboot.BootFromDisk(ctx)
	}
}

// awaitBoot reads the boot id until accept takes one. It outwaits every SSH error, because a booting
// OS shows wrong host keys and refuses logins until cloud-init has done its work. Now and then it calls
// meanwhile, unless that is nil.
func (s Step) awaitBoot(ctx context.Context, accept func(id string) (bool, error), meanwhile func()) error {
	var last error
	calledAt := time.Now()
	for {
		if meanwhile != nil && time.Since(calledAt) > 30*time.Second {
			meanwhile()
			calledAt = time.Now()
		}
		id, err := s.Can.RemoteExec.BootID(ctx)
		if err == nil {
			accepted, acceptErr := accept(id)
			if accepted || acceptErr != nil {
				return acceptErr
			}
			err = errors.New("it still runs the same boot")
		}
		// A call that was cut short says less than the one before it.
		if ctx.Err() == nil || last == nil {
			last = err
		}
		select {
		case <-time.After(2 * time.Second):
		case <-ctx.Done():
			return fmt.Errorf("machine %s did not come back on SSH (%w): %w; check its console and spec.ssh_endpoint",
				s.Machine.GetMachineId(), context.Cause(ctx), last)
		}
	}
}
