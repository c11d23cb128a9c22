package datacenter

import (
	"context"
	"errors"
	"fmt"
	"strings"
	"time"

	v1 "github.com/metalrun/metalrun/gen/metalrun/v1"
	"github.com/metalrun/metalrun/internal/process/loop"
	"github.com/metalrun/metalrun/providers"
)

// fellBack is the checkpoint that holds why the installer is left to the BMC. From then on no kexec is tried or waited for.
const fellBack = "fell-back"

// lookEvery is how often a machine that should be starting the installer is looked for in its old OS.
const lookEvery = 5 * time.Second

func (m *machine) KexecTimeout() time.Duration { return m.config.KexecTimeout }

func (m *machine) CheckFast(ctx context.Context, job providers.FastJob, req providers.FastInstallation) error {
	if m.bmc != nil || req.OSIsGone {
		return nil
	}
	if err := m.newLaunch(job, req, nil).check(ctx); err != nil {
		return fmt.Errorf("machine %s has no BMC, and cannot start the installer by kexec: %w", m.GetMachineId(), err)
	}
	return nil
}

func (m *machine) InstallFast(ctx context.Context, job providers.FastJob, req providers.FastInstallation) (*providers.Installed, error) {
	task, err := m.writeTask(ctx, job, req.ImageID)
	if err != nil {
		return nil, err
	}
	// With no SSH, nothing could tell that the new kernel has gone silent.
	task.GetWriteImage().StartOs = req.StartOS && m.os != nil
	task.GetWriteImage().NoBmc = m.bmc == nil

	start := m.launchOrFallBack
	if m.bmc == nil {
		start = m.launchOrFail
	}
	if err := start(ctx, job, req, task); err != nil {
		return nil, err
	}
	reason, byBMC := job.Recall(fellBack)
	outcome, err := m.awaitInstaller(ctx, job, byBMC && req.Mode == providers.MediaBoot)
	if m.bmc != nil && outcome.GetLaunched() && strings.HasSuffix(outcome.GetError(), "nothing was written") {
		// A disk or a port may not have survived the kexec, so the error is not permanent.
		return nil, errors.New(err.Error() + "; it was started by kexec, and another attempt goes through the firmware")
	}
	if err != nil {
		return nil, err
	}
	result := installed(job, outcome)
	switch {
	case byBMC:
		result.Summary += "; fell back to the BMC to start the installer: " + reason
	case outcome.GetLaunched():
		result.Summary += "; the installer was started by kexec"
	default:
		result.Summary += "; the machine netbooted the installer by itself"
	}
	return result, nil
}

// launchOrFallBack returns once the installer has started, or the BMC has powered the machine on for it.
func (m *machine) launchOrFallBack(ctx context.Context, job providers.FastJob, req providers.FastInstallation, task *v1.Task) error {
	if _, decided := job.Recall(fellBack); !decided {
		failure := m.launchAndAwait(ctx, job, req, task)
		if failure == nil {
			return nil
		}
		started, err := withdraw(ctx, job, failure)
		if err != nil || started {
			return err
		}
		job.Logf("falling back to the BMC: %v", failure)
		if err := job.Record(ctx, fellBack, fmt.Sprintf("%.1000s", failure)); err != nil {
			return err
		}
	}
	if !providers.Launched(job) {
		return m.bootInstaller(ctx, job, req.Mode, task)
	}
	return m.bootInstallerAfterKexec(ctx, job, req.Mode, task)
}

// withdraw settles it: an installer that has started at the last moment goes on, and one that comes later is refused.
func withdraw(ctx context.Context, job providers.FastJob, failure error) (started bool, err error) {
	if ctx.Err() != nil {
		return false, fmt.Errorf("%w while starting the installer by kexec: %w", context.Cause(ctx), failure)
	}
	return job.WithdrawInstaller(ctx)
}

// bootInstallerAfterKexec makes its offer only while the power is off. A kernel that has failed may be on its way through
// the firmware, and must not start an installer whose power is about to be cut.
func (m *machine) bootInstallerAfterKexec(ctx context.Context, job providers.Job, mode providers.NetbootMode, task *v1.Task) error {
	started, err := job.InstallerStarted(ctx)
	if err != nil || started {
		return err
	}
	if err := job.AwaitEdges(ctx); err != nil {
		return err
	}
	return providers.PowerCycle(ctx, job, m.bmc, func(ctx context.Context) error {
		if err := job.OfferInstaller(ctx, task); err != nil {
			return err
		}
		return m.BootFromNetwork(ctx, job, mode)
	})
}

// launchOrFail is for a machine with no BMC.
func (m *machine) launchOrFail(ctx context.Context, job providers.FastJob, req providers.FastInstallation, task *v1.Task) error {
	failure := m.launchAndAwait(ctx, job, req, task)
	if failure == nil {
		return nil
	}
	started, err := withdraw(ctx, job, failure)
	if err != nil || started {
		return err
	}
	const format = "machine %s did not start the installer, and has no BMC to fall back on: %w; this attempt wrote nothing"
	return providers.Permanent(fmt.Errorf(format, m.GetMachineId(), failure))
}

// launchAndAwait returns once the installer has started, or says why it has not.
func (m *machine) launchAndAwait(ctx context.Context, job providers.FastJob, req providers.FastInstallation, task *v1.Task) error {
	// The token is read first, so that one which is spent meanwhile is not taken for one that was withdrawn.
	token, err := job.InstallerToken(ctx)
	if err != nil {
		return err
	}
	started, err := job.InstallerStarted(ctx)
	if err != nil || started {
		return err
	}
	switch {
	case m.os == nil:
		return errors.New("the machine has no ssh_endpoint")
	case providers.CutPower(job):
		return errors.New("an earlier attempt has cut the power")
	case providers.Launched(job) && token == "":
		return errors.New("the kexec was given up before a takeover")
	}

	launch := m.newLaunch(job, req, task)
	if m.bmc == nil && !providers.Launched(job) {
		err = m.launchOrFindInstaller(ctx, launch)
	} else {
		err = launch.run(ctx)
	}
	// An OS that has taken the order may be too far down to say so.
	if err != nil && (!providers.Launched(job) || errors.As(err, new(refusal))) {
		return err
	}
	return m.awaitLaunched(ctx, job)
}

// launchOrFindInstaller allows for what an earlier attempt may have left of a machine with no BMC: an installer that is on
// its way back to the old OS, or one that has overwritten that and waits for an offer.
func (m *machine) launchOrFindInstaller(ctx context.Context, launch *launching) error {
	for began := time.Now(); ; {
		err := launch.run(ctx)
		if launch.reached || ctx.Err() != nil {
			return err
		}
		if launch.req.OSIsGone {
			launch.job.Logf("the old OS is gone, so the task goes to the installer that overwrote it; SSH gave: %v", err)
			return launch.job.OfferInstaller(ctx, launch.task)
		}
		// An OS that is coming back refuses logins for a while.
		mayPass := !providers.IsPermanent(err) || errors.Is(err, providers.ErrLoginRefused)
		if !mayPass || time.Since(began) > m.config.NetbootTimeout {
			return err
		}
		if cause := loop.Pause(ctx, lookEvery, nil); cause != nil {
			return err
		}
	}
}

// awaitLaunched waits for the installer's first call.
func (m *machine) awaitLaunched(ctx context.Context, job providers.FastJob) error {
	limit := m.config.KexecTimeout
	if m.bmc == nil {
		limit += m.config.NetbootTimeout // for the installer to give up, and for the old OS to come back
	} else if deadline, ok := ctx.Deadline(); ok {
		limit = min(limit, time.Until(deadline)/3).Round(time.Second) // the fallback needs its time too
	}
	oldBoot, launched := job.Recall(providers.Launching)
	for end := time.Now().Add(limit); time.Now().Before(end); {
		started, err := job.AwaitInstallerStart(ctx, min(lookEvery, time.Until(end)))
		if err != nil || started {
			return err
		}
		if launched && m.hasRebooted(ctx, oldBoot) {
			return errors.New("the machine came back in its old OS; its console may say why")
		}
	}
	return fmt.Errorf("the machine went silent: the installer has not called in %s", limit)
}

// hasRebooted is quick where nothing answers, as is to be expected.
func (m *machine) hasRebooted(ctx context.Context, oldBoot string) bool {
	pinging, stopPinging := context.WithTimeout(ctx, 2*time.Second)
	defer stopPinging()
	if m.os.Ping(pinging) != nil {
		return false
	}
	asking, stopAsking := context.WithTimeout(ctx, sshProbeTimeout)
	defer stopAsking()
	id, err := m.os.BootID(asking)
	return err == nil && id != oldBoot
}
