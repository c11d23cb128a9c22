package providers

import (
	"context"
	"time"

	v1 "github.com/metalrun/metalrun/gen/metalrun/v1"
)

// FastImaging puts an OS on a machine with no pass through its firmware, where it can. A machine with no Power may have it.
type FastImaging interface {
	// CheckFast says why a machine that has no other way could not be installed. It changes nothing.
	CheckFast(ctx context.Context, job FastJob, req FastInstallation) error
	// InstallFast is Imaging.Install, and takes that way by itself where the fast one fails. Its Summary says which it took.
	InstallFast(ctx context.Context, job FastJob, req FastInstallation) (*Installed, error)
	// KexecTimeout is how long a machine may be silent after a kexec, before its power is cycled.
	KexecTimeout() time.Duration
}

// FastInstallation is a request for a fast repave.
type FastInstallation struct {
	Installation
	// StartOS means that a Reboot step comes next. The new OS is then to start as soon as this step is recorded.
	StartOS bool
	// Force means that the old OS's services need not be waited for.
	Force bool
	// OSIsGone means that an earlier attempt has overwritten the old OS.
	OSIsGone bool
}

// FastJob is a Job whose installer may be started from the machine's OS.
type FastJob interface {
	Job
	// LaunchOffers returns those of the live edges.
	LaunchOffers(ctx context.Context) ([]*v1.LaunchOffer, error)
	// InstallerToken returns the secret of the offer, or "" if it is spent or there is none.
	InstallerToken(ctx context.Context) (string, error)
	// AwaitInstallerStart reports whether the installer has taken the offer within a time.
	AwaitInstallerStart(ctx context.Context, limit time.Duration) (bool, error)
	// WithdrawInstaller takes the offer back, unless the installer has started, which it reports. Otherwise no
	// installer can start until the next offer, which has another token.
	WithdrawInstaller(ctx context.Context) (started bool, err error)
}

// Launching is the checkpoint that holds the id of the boot which the job may have told to start the installer.
const Launching = "launching"

// Launched reports whether the job may have told the machine's OS to start the installer.
func Launched(job Job) bool {
	_, ok := job.Recall(Launching)
	return ok
}
