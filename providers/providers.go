// Package providers defines what metalrun can ask of the place where a machine lives. Steps are
// written against these capabilities, and each folder beneath implements some of them.
package providers

import (
	"cmp"
	"context"
	"io"
	"strings"
	"time"

	v1 "github.com/metalrun/metalrun/gen/metalrun/v1"
)

// A Provider manages the machines of one site. It is safe for concurrent use.
type Provider interface {
	// Open says what can be done with a machine. It makes no connection and does not call site,
	// because the apiserver uses it to check a run before queueing it.
	Open(machine *v1.Machine, site Site) (Capabilities, error)
}

// Capabilities is what a provider can do with one machine. A nil field is something that it cannot.
//
// Every method returns promptly once its context ends, with an error that wraps context.Cause and
// says what it was waiting for.
type Capabilities struct {
	Power       Power
	Netboot     Netboot
	Imaging     Imaging
	Inspect     Inspect
	Erase       Erase
	RemoteExec  RemoteExec
	ClusterJoin ClusterJoin
	Network     Network
	Probe       Probe
	Console     Console
	FastImaging FastImaging

	// DefaultImage, if set, is installed when neither step, run nor machine names an image.
	DefaultImage string
	// UsesProfiles means that the machine boots from metalrun's edges, and gets their images and boot profiles.
	UsesProfiles bool
	// PowerCredentials and OSCredentials are the ids of the credentials that Power and RemoteExec log in with.
	// A run that needs one is refused if it does not exist.
	PowerCredentials, OSCredentials []string
	// DefaultNetbootMode, if set, applies where neither step nor machine names a mode.
	DefaultNetbootMode NetbootMode
	// InspectsOnlyInBand means that Inspect cannot look from outside.
	InspectsOnlyInBand bool
	// CheckNetbootMode, if set, says why the machine cannot netboot in a mode. It makes no connection.
	CheckNetbootMode func(NetbootMode) error
	// BeforeStep, if set, runs at the start of each attempt. Its error fails the attempt.
	BeforeStep func(ctx context.Context, job Job) error
}

// Power switches a machine on and off. Steps repeat a call until it succeeds or gives a Permanent error, so
// each must read the state before it sends a command.
type Power interface {
	// IsOn reads the power state. A machine that is still shutting down is on.
	IsOn(ctx context.Context) (bool, error)
	// PowerOn returns once the machine reads as on. It may be on already.
	PowerOn(ctx context.Context) error
	// PowerOff cuts the power and returns once the machine reads as off. It may be off already.
	PowerOff(ctx context.Context) error
}

// PowerButton is a Power that can ask the OS to shut down.
type PowerButton interface {
	// PressPowerButton does not wait, and does nothing to a machine that is off. Its error is Permanent if the
	// BMC has no such button.
	PressPowerButton(ctx context.Context) error
}

// BootStage is what a machine that is on is running.
type BootStage int

// The stages.
const (
	StageUnknown BootStage = iota
	StageFirmware
	StageOS
)

// StageReader is a Power that may know how far the machine has booted.
type StageReader interface {
	BootStage(ctx context.Context) (BootStage, error)
}

// PortLister is a Power that can say which server it switches.
type PortLister interface {
	// Ports returns the MACs that it knows of, in lower case with colons. With an error, it may return some.
	Ports(ctx context.Context) ([]string, error)
}

// NetbootMode is how firmware fetches its first program.
type NetbootMode string

// The netboot modes.
const (
	PXE      NetbootMode = "PXE"
	HTTPBoot NetbootMode = "HTTP"
	// MediaBoot has the BMC mount the installer's ISO, and needs neither PXE nor DHCP.
	MediaBoot NetbootMode = "VIRTUAL_MEDIA"
)

// ParseNetbootMode reads a mode that the API has accepted, in any of its spellings.
func ParseNetbootMode(text string) NetbootMode {
	return NetbootMode(strings.ToUpper(strings.ReplaceAll(text, "-", "_")))
}

// NetbootModeOf is how a machine netboots where a plan names no mode.
func (can Capabilities) NetbootModeOf(machine *v1.Machine) NetbootMode {
	return cmp.Or(ParseNetbootMode(machine.GetSpec().GetNetbootMode()), can.DefaultNetbootMode, PXE)
}

// Netboot chooses where a machine boots from next.
type Netboot interface {
	// BootFromNetwork returns once the next boot will reach a boot service that knows the machine.
	BootFromNetwork(ctx context.Context, job Job, mode NetbootMode) error
	// BootFromDisk makes the next boot go to the local disk.
	BootFromDisk(ctx context.Context) error
}

// Imaging puts an OS on a machine.
type Imaging interface {
	// Install writes the image and leaves the machine for a Reboot step to start. Called again for the
	// same job, it joins the installation under way.
	Install(ctx context.Context, job Job, req Installation) (*Installed, error)
}

// InstallChecker is an Imaging that can tell beforehand, by asking, whether an installation would be refused.
type InstallChecker interface {
	// CheckInstall changes nothing.
	CheckInstall(ctx context.Context, req Installation) error
}

// Installation is a request for an OS.
type Installation struct {
	ImageID string
	Mode    NetbootMode
}

// Installed is the result of an Installation.
type Installed struct {
	// Summary says in one line what was written where.
	Summary    string
	InstanceID string
	// SSHHostKey is in authorized_keys form. If it is empty, the key is pinned at first use.
	SSHHostKey string
	// SSHUser is set if metalrun's own key opens another user than its credential names.
	SSHUser string
	// Hardware may be nil.
	Hardware *v1.Hardware
	// FirstBoot is set after a FastInstallation with StartOS.
	FirstBoot *v1.FirstBoot
}

// Inspect lists a machine's hardware.
type Inspect interface {
	// Inspect asks from outside, and does not disturb the OS.
	Inspect(ctx context.Context) (*v1.Hardware, error)
	// InspectInBand reboots the machine into a system that looks from inside.
	InspectInBand(ctx context.Context, job Job, mode NetbootMode) (*v1.Hardware, error)
}

// Erase wipes disks.
type Erase interface {
	// Erase returns a line that says what was wiped.
	Erase(ctx context.Context, job Job, what *v1.Erase, mode NetbootMode) (string, error)
}

// RemoteExec acts through the machine's OS.
type RemoteExec interface {
	// Run runs a command to its end and returns its exit code. The command outlives ctx and this
	// process: called again for the same job, Run picks it up and never starts it a second time. If its
	// fate cannot be learned, the error wraps ErrOutcomeUnknown.
	Run(ctx context.Context, job Job, cmd Command) (int, error)
	// Stop ends the job's command and its children, if it still runs.
	Stop(ctx context.Context, job Job, cmd Command) error
	// BootID returns a value that differs after each boot. It tries once.
	BootID(ctx context.Context) (string, error)
	// Flush has the OS write its caches to disk.
	Flush(ctx context.Context) error
	// Reboot asks the OS to restart, and does not wait for it.
	Reboot(ctx context.Context) error
	// AwaitCloudInit returns once cloud-init is done or proves absent. If it reports errors,
	// the error wraps ErrCloudInitFailed.
	AwaitCloudInit(ctx context.Context, job Job) error
}

// Halter is a RemoteExec that can shut its OS down.
type Halter interface {
	// Ping checks that the OS answers, and does not log in.
	Ping(ctx context.Context) error
	// Halt asks the OS to shut down and power off, and does not wait for it.
	Halt(ctx context.Context) error
}

// CloudInitReporter is a RemoteExec that can say more of a first boot than whether it failed.
type CloudInitReporter interface {
	// CloudInitWarnings returns what cloud-init ignored or could not do. It is called after AwaitCloudInit.
	CloudInitWarnings(ctx context.Context) ([]string, error)
}

// Command is a shell command, and where its output goes.
type Command struct {
	Script         string
	Sudo           bool
	Stdout, Stderr Output
}

// Output is one stream of a command's output.
type Output struct {
	io.Writer
	// Skip is how many bytes of the stream were kept before a takeover.
	Skip int64
}

// ClusterJoin moves a machine in and out of Kubernetes clusters.
type ClusterJoin interface {
	// Drain cordons the machine's node and evicts its pods. It reports false if there is no such node.
	Drain(ctx context.Context, job Job, clusterID string, consent *v1.DrainConsent) (bool, error)
	// Join makes the machine a node, unless it is one. Like a command, it outlives ctx.
	Join(ctx context.Context, job Job, req Joining) error
	// StopJoin ends a join that has failed or was cancelled, and takes back what it was given.
	StopJoin(ctx context.Context, job Job, clusterID string) error
	// Verify waits until the node is ready, lifts Drain's cordon if asked to, and reports whether the node
	// is schedulable.
	Verify(ctx context.Context, job Job, clusterID string, uncordon bool) (bool, error)
	// Leave removes the node, if there is one.
	Leave(ctx context.Context, job Job, clusterID string) error
}

// NodeReader is a ClusterJoin whose clusters are the ones that metalrun stores.
type NodeReader interface {
	// ReadNode returns the machine's node, or nil if it has none.
	ReadNode(ctx context.Context, clusterID string) (*Node, error)
}

// Node is a machine as its cluster has it.
type Node struct {
	ControlPlane, Cordoned bool
	// Kept is what should outlast a repave.
	Kept *v1.KeptNode
}

// Joining is a request to join a cluster, and where the output goes.
type Joining struct {
	ClusterID      string
	Spec           *v1.KubeadmJoin
	Stdout, Stderr Output
	// Kept is what the new node gets of the old one's, or nil.
	Kept *v1.KeptNode
}

// Network reconfigures a running OS.
type Network interface {
	// Apply makes the machine's spec.network its live and lasting configuration. The machine goes back to
	// the old one by itself unless it can be reached within a time. Apply returns the new SSH endpoint if
	// that has moved, and otherwise "".
	Apply(ctx context.Context, job Job, confirmWithin time.Duration) (string, error)
}

// Console is a machine's serial port.
type Console interface {
	// Attach calls opened once it is connected, and then copies both ways until in or ctx ends.
	Attach(ctx context.Context, in io.Reader, out io.Writer, opened func()) error
}

// Probe observes a machine and changes nothing.
type Probe interface {
	// Probe returns those of Reachable, BMCReachable and Degraded that apply. A condition's reason and
	// message stay the same while the facts do, so that it is not written again.
	Probe(ctx context.Context) []*v1.Condition
}

// Observer is a Probe that learns the power state in the same look.
type Observer interface {
	Observe(ctx context.Context) Observation
}

// Observation is the result of one probe.
type Observation struct {
	// Conditions are as Probe returns them.
	Conditions []*v1.Condition
	Power      v1.MachineStatus_PowerState
}

// The types of a machine's conditions.
const (
	Reachable         = "Reachable"
	BMCReachable      = "BMCReachable"
	Provisioned       = "Provisioned"
	InCustomerCluster = "InCustomerCluster"
	Drained           = "Drained"
	Degraded          = "Degraded"
	NeedsIntervention = "NeedsIntervention"
	// These two are present only while they are true.
	IdentityConflict = "IdentityConflict"
	NotErased        = "NotErased"
)

// A probe gives one of these reasons for a fault that only a person can mend.
const (
	ReasonLoginRefused = "LoginRefused"
	ReasonPinChanged   = "PinChanged"
)
