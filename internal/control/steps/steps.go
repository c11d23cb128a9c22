// Package steps holds the procedure of each kind of step, one to a file, written against the
// providers' capabilities. A procedure may be cut off anywhere and run again from the top.
package steps

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"time"

	v1 "github.com/metalrun/metalrun/gen/metalrun/v1"
	"github.com/metalrun/metalrun/internal/control/lifecycle"
	"github.com/metalrun/metalrun/internal/fault"
	"github.com/metalrun/metalrun/providers"
)

// Step is one step of a plan, bound to a run and its machine.
type Step struct {
	Machine *v1.Machine
	Can     providers.Capabilities
	Run     *v1.Run
	Plan    *v1.Plan
	Index   int
	Waits   Waits
}

// Waits are how long steps wait for what may never come.
type Waits struct {
	// Shutdown is for a living OS to power its machine off.
	Shutdown time.Duration
	// BMC is for a BMC to answer at all, before a run has changed anything.
	BMC time.Duration
}

// Job is an attempt at a step.
type Job interface {
	providers.FastJob
	// Output returns the run's log for a command's "stdout" or "stderr".
	Output(stream string) providers.Output
	// InstallerFinished reports whether AwaitInstaller has seen the installer end its task.
	InstallerFinished() bool
	// MACOfAnother returns one of some MACs that another machine holds, or "".
	MACOfAnother(ctx context.Context, macs []string) (string, error)
	// CheckEdges says why the machine could not netboot now, or not into the installer.
	CheckEdges(ctx context.Context, installer bool, mode providers.NetbootMode) error
	// KeepNode stores what the machine's next Node is to have, for later attempts and runs too.
	KeepNode(ctx context.Context, kept *v1.KeptNode) error
}

// procedure is what each kind of step implements.
type procedure interface {
	// check says why the step could not be done on this machine.
	check() error
	do(ctx context.Context, job Job) (lifecycle.StepResult, error)
}

// stopper is a procedure that starts work which goes on without it.
type stopper interface {
	stop(ctx context.Context, job Job) error
}

// DefaultTimeouts holds the limit for one attempt at each kind of step, by the kind's name in a plan.
var DefaultTimeouts = map[string]time.Duration{
	"ssh":     10 * time.Minute,
	"reboot":  20 * time.Minute,
	"netboot": 5 * time.Minute,
	"repave":  time.Hour,
	"drain":   30 * time.Minute,
	"join":    15 * time.Minute,
	"verify":  10 * time.Minute,
	"net":     10 * time.Minute,
	"rma":     48 * time.Hour,
	"inspect": 30 * time.Minute,
	"erase":   48 * time.Hour,
	"power":   20 * time.Minute,
}

func (s Step) procedure() procedure {
	switch kind := s.Spec().GetKind().(type) {
	case *v1.Step_Ssh:
		return sshCommand{s, kind.Ssh}
	case *v1.Step_Reboot:
		return reboot{s, kind.Reboot}
	case *v1.Step_Netboot:
		return setNetboot{s}
	case *v1.Step_Repave:
		return repaveImage{s, kind.Repave}
	case *v1.Step_Drain:
		return drain{s.onCluster(kind.Drain.GetClusterRef()), kind.Drain}
	case *v1.Step_Join:
		target := cmp.Or(kind.Join.GetClusterRef(), s.Machine.GetSpec().GetTargetClusterRef())
		return kubeadmJoin{clusterStep{s, target}, kind.Join}
	case *v1.Step_Verify:
		return verifyInCluster{s.onCluster(kind.Verify.GetClusterRef())}
	case *v1.Step_Net:
		return netReconfig{s, kind.Net}
	case *v1.Step_Rma:
		return rmaAction{s.onCluster(""), kind.Rma}
	case *v1.Step_Inspect:
		return inspect{s, kind.Inspect}
	case *v1.Step_Erase:
		return erase{s, kind.Erase}
	case *v1.Step_Power:
		return switchPower{s}
	}
	return nil
}

// Spec is the step as its plan has it.
func (s Step) Spec() *v1.Step { return s.Plan.GetSteps()[s.Index] }

// Kind is the name of the step's kind in a plan, such as "ssh".
func (s Step) Kind() string {
	step := s.Spec().ProtoReflect()
	kinds := step.Descriptor().Oneofs().ByName("kind")
	field := step.WhichOneof(kinds)
	if field == nil {
		return ""
	}
	return string(field.Name())
}

// Check says why the step could not be done on its machine.
func (s Step) Check() error {
	p := s.procedure()
	if p == nil {
		return s.Refuse("it is of a kind that this version of metalrun does not know")
	}
	if err := p.check(); err != nil {
		return s.Refuse("it " + err.Error())
	}
	if err := s.CheckNetbootMode(); err != nil && !errors.Is(err, providers.ErrNotConfigured) {
		return s.Refuse("it cannot netboot: " + err.Error())
	}
	return nil
}

// Refuse is the error for a step that cannot be done.
func (s Step) Refuse(why string) error {
	return fault.FailedPrecondition.Errorf("step %s cannot run on machine %s: %s",
		s.Spec().GetName(), s.Machine.GetMachineId(), why)
}

// CheckNetbootMode says why a step that depends on a netboot could not have it.
func (s Step) CheckNetbootMode() error {
	uses := s.Uses()
	if !uses.Netboot || uses.BMCIsOptional || s.Can.CheckNetbootMode == nil {
		return nil
	}
	return s.Can.CheckNetbootMode(s.NetbootMode())
}

// Do makes one attempt at the step, or goes on with one.
func (s Step) Do(ctx context.Context, job Job) (lifecycle.StepResult, error) {
	if err := s.Check(); err != nil {
		return lifecycle.StepResult{}, providers.Permanent(err)
	}
	if s.Can.BeforeStep != nil {
		if err := s.Can.BeforeStep(ctx, job); err != nil {
			return lifecycle.StepResult{}, err
		}
	}
	return s.procedure().do(ctx, orderlyJob{job, s})
}

// Stop ends whatever an attempt that failed or was cancelled has left running on the machine.
func (s Step) Stop(ctx context.Context, job Job) error {
	p, ok := s.procedure().(stopper)
	if !ok || s.Check() != nil {
		return nil
	}
	return p.stop(ctx, job)
}

// need is the error for a capability that is absent. hint names what usually brings it.
func need(have bool, capability, hint string) error {
	if have {
		return nil
	}
	return fmt.Errorf("needs the %s capability, which the machine's provider does not offer for it%s", capability, hint)
}

const (
	hintBMC     = "; check spec.bmc_endpoint"
	hintNetboot = "; check spec.bmc_endpoint and spec.mac_addresses"
	hintSSH     = "; check spec.ssh_endpoint"
)

func done(format string, args ...any) lifecycle.StepResult {
	return lifecycle.StepResult{Message: fmt.Sprintf(format, args...)}
}

// restarted is the result of a step that has started the machine.
func restarted(format string, args ...any) lifecycle.StepResult {
	result := done(format, args...)
	result.Power = v1.MachineStatus_ON
	result.Restarted = true
	return result
}
