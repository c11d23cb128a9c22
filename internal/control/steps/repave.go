package steps

import (
	"cmp"
	"context"
	"errors"

	v1 "github.com/metalrun/metalrun/gen/metalrun/v1"
	"github.com/metalrun/metalrun/internal/control/lifecycle"
	"github.com/metalrun/metalrun/providers"
)

// repaveImage writes an OS over the root disk. A Reboot step then starts it.
type repaveImage struct {
	Step
	spec *v1.RepaveImage
}

func (s repaveImage) image() string {
	return cmp.Or(s.spec.GetImage(), s.Run.GetImage(), s.Machine.GetSpec().GetImage(), s.Can.DefaultImage)
}

func (s repaveImage) check() error {
	able := s.Can.Imaging != nil || s.SkipsFirmware()
	if able && s.image() == "" {
		return errors.New("has no image; name one in the step, the request or the machine's spec.image")
	}
	if s.SkipsFirmware() && s.Can.Power == nil && !s.rebootIsNext() {
		return errors.New("must have a reboot step right after it, since with no BMC nothing could start the new OS later")
	}
	return need(able, "Imaging", s.hintToInstall())
}

func (s repaveImage) install(ctx context.Context, job Job) (*providers.Installed, error) {
	var note string
	switch {
	case s.SkipsFirmware() && !s.rebootIsNext():
		note = "; the new OS is left for the BMC to start, since no reboot step comes next"
	case s.askedToBeFast() && !s.SkipsFirmware():
		note = "; it went the usual way, since this machine's provider cannot skip the firmware"
	}
	var installed *providers.Installed
	var err error
	if s.SkipsFirmware() {
		installed, err = s.Can.FastImaging.InstallFast(ctx, job, s.fastInstallation())
	} else {
		installed, err = s.Can.Imaging.Install(ctx, job, providers.Installation{ImageID: s.image(), Mode: s.NetbootMode()})
	}
	if err != nil {
		return nil, err
	}
	installed.Summary += note
	return installed, nil
}

func (s repaveImage) do(ctx context.Context, job Job) (lifecycle.StepResult, error) {
	installed, err := s.install(ctx, job)
	if err != nil {
		return lifecycle.StepResult{}, err
	}
	return inNoCluster(lifecycle.StepResult{
		Message:  installed.Summary,
		Hardware: installed.Hardware,
		Power:    v1.MachineStatus_ON,
		OS: &v1.InstalledOs{
			InstanceId: installed.InstanceID,
			ImageId:    s.image(),
			SshHostKey: installed.SSHHostKey,
			SshUser:    installed.SSHUser,
			FirstBoot:  installed.FirstBoot,
		},
		Conditions: []*v1.Condition{
			{Type: providers.Provisioned, Status: true, Reason: "Installed", Message: "image " + s.image()},
		},
	}), nil
}

func (s repaveImage) stop(ctx context.Context, job Job) error { return s.stopInstaller(ctx, job) }

// stopInstaller cuts the power of a machine that runs this attempt's installer. An installer stops by itself
// when its attempt ends, but not if it is cut off from the edge. One that reported its own failure is left
// running, for its console to be read, and one that has not started no longer can.
func (s Step) stopInstaller(ctx context.Context, job Job) error {
	if !s.mayRunInstaller(ctx, job) {
		return nil
	}
	// After a kexec nothing says yet that the power is to be restored. A cancel leaves it off.
	if !s.touchedPower(job) && s.Run.GetPhase() != v1.Run_CANCELED {
		if err := job.Record(ctx, providers.PoweringOff, ""); err != nil {
			return err
		}
	}
	job.Logf("powering off, so that the installer cannot go on")
	return s.cutPower(ctx, job)
}

func (s Step) mayRunInstaller(ctx context.Context, job Job) bool {
	sentThere := providers.PoweredOn(job) || providers.Launched(job)
	if !s.Uses().Installer || !sentThere || job.InstallerFinished() || s.Can.Power == nil {
		return false
	}
	// A cancel has taken the attempt away, and then the status is fresh.
	if s.Run.GetPhase() == v1.Run_CANCELED {
		return s.Machine.GetStatus().GetInInstaller()
	}
	started, err := job.InstallerStarted(ctx)
	return started || err != nil
}
