package cli

import (
	"context"

	"github.com/spf13/cobra"

	v1 "github.com/metalrun/metalrun/gen/metalrun/v1"
	"github.com/metalrun/metalrun/internal/control/lifecycle"
)

var powerView = view[*v1.Power]{"MACHINE POWER", func(p *v1.Power) []string {
	return []string{p.GetMachineId(), powerText(p.GetState(), p.GetSwitchedOff())}
}}

func powerText(state v1.MachineStatus_PowerState, switchedOff bool) string {
	switch {
	case state == v1.MachineStatus_ON:
		return "on"
	case state == v1.MachineStatus_OFF && switchedOff:
		return "off (by request)"
	case state == v1.MachineStatus_OFF:
		return "off"
	}
	return ""
}

const noDrainHelp = "leave the machine's node in Kubernetes alone"

func (a *app) powerCommand() *cobra.Command {
	status := a.call("status MACHINE", "Ask a machine's BMC whether it is on", func(ctx context.Context, args []string) error {
		return powerView.result(a)(a.api.Power.GetPower(ctx, &v1.GetPowerRequest{MachineId: args[0]}))
	})
	return group("power", "Read and switch the power", status,
		a.switchCommand(lifecycle.SwitchOn, "Power a machine on, and let workloads back onto its node"),
		a.switchCommand(lifecycle.SwitchOff, "Drain a machine, shut its OS down, and leave it off"),
		a.switchCommand(lifecycle.SwitchCycle, "Drain a machine, shut its OS down, and power it on again"))
}

func (a *app) switchCommand(action, short string) *cobra.Command {
	var noDrain bool
	s := &starter{app: a}
	s.shorthand = func(ctx context.Context, req *v1.StartRunRequest) (*v1.Run, error) {
		return a.api.Power.SetPower(ctx, &v1.SetPowerRequest{
			RequestId: req.GetRequestId(), MachineId: req.GetMachineId(), Action: action, SkipDrain: noDrain,
			Force: req.GetForce(), AllowControlPlane: req.GetAllowControlPlane(), ValidateOnly: req.GetValidateOnly(), Ticket: req.GetTicket(),
		})
	}
	cmd := a.call(action+" MACHINE", short, s.startOn)
	cmd.Flags().BoolVar(&noDrain, "no-drain", false, noDrainHelp)
	return s.addFlags(cmd, true)
}

func (a *app) inspectCommand() *cobra.Command {
	var mode string
	var noDrain bool
	s := &starter{app: a}
	s.shorthand = func(ctx context.Context, req *v1.StartRunRequest) (*v1.Run, error) {
		return a.api.Runs.InspectMachine(ctx, &v1.InspectMachineRequest{
			RequestId: req.GetRequestId(), MachineId: req.GetMachineId(), Mode: mode, SkipDrain: noDrain,
			Force: req.GetForce(), AllowControlPlane: req.GetAllowControlPlane(), ValidateOnly: req.GetValidateOnly(), Ticket: req.GetTicket(),
		})
	}
	cmd := a.call("inspect MACHINE", "List a machine's hardware, and keep that in its status", func(ctx context.Context, args []string) error {
		if err := s.startOn(ctx, args); err != nil {
			return err
		}
		if s.detach || !s.thenFollow || s.req.GetValidateOnly() || a.format != "table" {
			return nil
		}
		machine, err := a.api.Machines.GetMachine(ctx, &v1.GetMachineRequest{MachineId: args[0]})
		return a.whole(machine.GetStatus().GetHardware(), err)
	})
	cmd.Example = "  metalrun machine inspect m-1\n  metalrun machine inspect m-1 --mode installer"
	cmd.Flags().StringVar(&mode, "mode", "bmc", `"bmc" asks the BMC; "installer" drains the machine and restarts it, and sees more`)
	cmd.Flags().BoolVar(&noDrain, "no-drain", false, noDrainHelp)
	return s.addFlags(cmd, true)
}

// startOn starts the run on the machine that the first argument names.
func (s *starter) startOn(ctx context.Context, args []string) error {
	s.req.MachineId = args[0]
	return s.start(ctx)
}
