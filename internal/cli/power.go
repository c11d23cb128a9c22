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
	return group("power", "Read and switch the power",
		a.apiCommand("status MACHINE", "Ask a machine's BMC whether it is on", a.printPower),
		a.switchCommand(lifecycle.SwitchOn, "Power a machine on, and let workloads back onto its node"),
		a.switchCommand(lifecycle.SwitchOff, "Drain a machine, shut its OS down, and leave it off"),
		a.switchCommand(lifecycle.SwitchCycle, "Drain a machine, shut its OS down, and power it on again"),
	)
}

func (a *app) printPower(ctx context.Context, args []string) error {
	power, err := a.api.Power.GetPower(ctx, &v1.GetPowerRequest{MachineId: args[0]})
	if err != nil {
		return err
	}
	return powerView.print(a, power)
}

func (a *app) switchCommand(action, short string) *cobra.Command {
	var noDrain bool
	s := &starter{app: a}
	s.customStart = func(ctx context.Context, req *v1.StartRunRequest) (*v1.Run, error) {
		return a.api.Power.SetPower(ctx, &v1.SetPowerRequest{
			RequestId:         req.GetRequestId(),
			MachineId:         req.GetMachineId(),
			Action:            action,
			SkipDrain:         noDrain,
			Force:             req.GetForce(),
			AllowControlPlane: req.GetAllowControlPlane(),
			ValidateOnly:      req.GetValidateOnly(),
			Ticket:            req.GetTicket(),
		})
	}
	cmd := a.apiCommand(action+" MACHINE", short, s.startOn)
	cmd.Flags().BoolVar(&noDrain, "no-drain", false, noDrainHelp)
	s.addFlags(cmd, followByDefault)
	return cmd
}
