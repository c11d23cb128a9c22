package providers

import (
	"context"
	"time"

	v1 "github.com/metalrun/metalrun/gen/metalrun/v1"
)

// A Job is one attempt at one step. It may pass from one executor to another at any moment, and its
// code then runs again from the top: Record what you are about to do, and Recall it first.
type Job interface {
	// ID names the attempt, in letters, digits and hyphens. It stays the same through a takeover.
	ID() string
	// Step is the name of the step in its plan.
	Step() string
	// Logf adds a line to the run's log.
	Logf(format string, args ...any)

	// Record saves a checkpoint. An error means that this executor must not act on the machine.
	Record(ctx context.Context, name, value string) error
	// Recall returns a checkpoint of this attempt.
	Recall(name string) (value string, ok bool)

	// OverwritingOS records that the machine's OS is about to be lost. The installer does so itself.
	OverwritingOS(ctx context.Context) error

	// AwaitEdges returns once at least one boot edge is live, and each live one knows the machine as
	// it now stands.
	AwaitEdges(ctx context.Context) error
	// OfferInstaller has the edges boot the machine into the installer with this task, until the
	// attempt ends. It fills in the machine's identity, and awaits the edges. A repeat changes nothing.
	OfferInstaller(ctx context.Context, task *v1.Task) error
	// InstallerStarted reports whether the installer has taken the offer.
	InstallerStarted(ctx context.Context) (bool, error)
	// AwaitInstaller returns the outcome of a task that succeeded. It fails if the task does, if the
	// installer has not started within netbootTimeout, or if it falls silent.
	AwaitInstaller(ctx context.Context, netbootTimeout time.Duration) (*v1.Outcome, error)
}

// OwnCredential is the id of the generated SSH key that opens each OS that metalrun installs.
const OwnCredential = "metalrun"

// Site is what metalrun lends to a provider. An id that does not exist gives a Permanent error.
type Site interface {
	// Credential returns a login with its secrets.
	Credential(ctx context.Context, id string) (*v1.Credential, error)
	// Image returns an image.
	Image(ctx context.Context, id string) (*v1.Image, error)
	// Cluster returns a cluster with its secrets.
	Cluster(ctx context.Context, id string) (*v1.Cluster, error)
	Pins
}

// Pins remembers the identity of peers. See v1.Pin for the forms of both.
type Pins interface {
	// Pinned returns the identity that a peer must show, or "" before first use.
	Pinned(ctx context.Context, peer string) (string, error)
	// Trust pins an identity at first use. If another is pinned, the error wraps ErrPinChanged.
	Trust(ctx context.Context, peer, identity string) error
}

// SSHPeer names the pin of a machine's OS.
func SSHPeer(machineID string) string { return "ssh:" + machineID }

// JumpPeer names the pin of a jump host.
func JumpPeer(hostPort string) string { return "jump:" + hostPort }

// ConsolePeer names the pin of a BMC's SSH console.
func ConsolePeer(hostPort string) string { return "console:" + hostPort }

// BMCPeer names the pin of a BMC.
func BMCPeer(hostPort string) string { return "bmc:" + hostPort }
