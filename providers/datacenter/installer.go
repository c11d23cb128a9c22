package datacenter

import (
	"cmp"
	"context"
	"fmt"
	"time"

	v1 "github.com/metalrun/metalrun/gen/metalrun/v1"
	"github.com/metalrun/metalrun/providers"
)

func (m *machine) Install(ctx context.Context, job providers.Job, req providers.Installation) (*providers.Installed, error) {
	task, err := m.writeTask(ctx, job, req.ImageID)
	if err != nil {
		return nil, err
	}
	outcome, err := m.runInstaller(ctx, job, req.Mode, task)
	if err != nil {
		return nil, err
	}
	return installed(job, outcome), nil
}

func (m *machine) writeTask(ctx context.Context, job providers.Job, imageID string) (*v1.Task, error) {
	image, err := m.site.Image(ctx, imageID)
	if err != nil {
		return nil, err
	}
	own, err := m.site.Credential(ctx, providers.OwnCredential)
	if err != nil {
		return nil, err
	}
	write := &v1.WriteImageTask{
		Image:            image,
		Network:          m.GetSpec().GetNetwork(),
		InstanceId:       job.ID(),
		Hostname:         cmp.Or(m.GetSpec().GetHostname(), m.GetMachineId()),
		SshUser:          own.GetUsername(),
		SshAuthorizedKey: own.GetPublicKey(),
	}
	return &v1.Task{Kind: &v1.Task_WriteImage{WriteImage: write}}, nil
}

func installed(job providers.Job, outcome *v1.Outcome) *providers.Installed {
	return &providers.Installed{
		Summary:    outcome.GetSummary(),
		InstanceID: job.ID(),
		SSHHostKey: outcome.GetSshHostKey(),
		Hardware:   outcome.GetHardware(),
		FirstBoot:  outcome.GetFirstBoot(),
	}
}

func (m *machine) InspectInBand(ctx context.Context, job providers.Job, mode providers.NetbootMode) (*v1.Hardware, error) {
	outcome, err := m.runInstaller(ctx, job, mode, &v1.Task{Kind: &v1.Task_Inspect{Inspect: &v1.InspectTask{}}})
	return outcome.GetHardware(), err
}

func (m *machine) Erase(ctx context.Context, job providers.Job, what *v1.Erase, mode providers.NetbootMode) (string, error) {
	outcome, err := m.runInstaller(ctx, job, mode, &v1.Task{Kind: &v1.Task_Erase{Erase: what}})
	return outcome.GetSummary(), err
}

// runInstaller boots the machine into the installer, unless that has been done, and waits for its task.
func (m *machine) runInstaller(ctx context.Context, job providers.Job, mode providers.NetbootMode, task *v1.Task) (*v1.Outcome, error) {
	if err := m.bootInstaller(ctx, job, mode, task); err != nil {
		return nil, err
	}
	return m.awaitInstaller(ctx, job, mode == providers.MediaBoot)
}

func (m *machine) awaitInstaller(ctx context.Context, job providers.Job, byMedia bool) (*v1.Outcome, error) {
	job.Logf("waiting for the installer")
	outcome, err := job.AwaitInstaller(ctx, m.config.NetbootTimeout)
	drive, hasDrive := m.bmc.(providers.VirtualMedia)
	if hasDrive && byMedia && ctx.Err() == nil {
		if err := drive.EjectMedia(ctx, m.mediaURL()); err != nil {
			job.Logf("the ISO stays mounted, which does no harm: %v", err)
		}
	}
	return outcome, err
}

const startLimit = 30 * time.Minute

func (m *machine) bootInstaller(ctx context.Context, job providers.Job, mode providers.NetbootMode, task *v1.Task) error {
	started, err := job.InstallerStarted(ctx)
	if err != nil {
		return err
	}
	if started {
		return nil
	}
	if err := job.OfferInstaller(ctx, task); err != nil {
		return err
	}
	if task.GetErase() != nil {
		// An erase has days, and a dead machine must not take them to say that it will not start.
		timedOut := fmt.Errorf("the machine could not be started in %s", startLimit)
		var cancel context.CancelFunc
		ctx, cancel = context.WithTimeoutCause(ctx, startLimit, timedOut)
		defer cancel()
	}
	return providers.PowerCycle(ctx, job, m.bmc, func(ctx context.Context) error {
		return m.BootFromNetwork(ctx, job, mode)
	})
}
