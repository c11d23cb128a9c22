package cli

import (
	"context"

	"github.com/spf13/cobra"

	v1 "github.com/metalrun/metalrun/gen/metalrun/v1"
)

func (a *app) inspectCommand() *cobra.Command {
	var mode string
	var noDrain bool
	s := &starter{app: a}
	s.customStart = func(ctx context.Context, req *v1.StartRunRequest) (*v1.Run, error) {
		return a.api.Runs.InspectMachine(ctx, &v1.InspectMachineRequest{
			RequestId:         req.GetRequestId(),
			MachineId:         req.GetMachineId(),
			Mode:              mode,
			SkipDrain:         noDrain,
			Force:             req.GetForce(),
			AllowControlPlane: req.GetAllowControlPlane(),
			ValidateOnly:      req.GetValidateOnly(),
			Ticket:            req.GetTicket(),
		})
	}
	inspect := func(ctx context.Context, args []string) error {
		if err := s.startOn(ctx, args); err != nil {
			return err
		}
		hasEnded := s.follows() && !s.req.GetValidateOnly()
		if !hasEnded || a.format != "table" {
			return nil
		}
		machine, err := a.getMachine(ctx, args[0])
		if err != nil {
			return err
		}
		return a.printWhole(machine.GetStatus().GetHardware())
	}
	cmd := a.apiCommand("inspect MACHINE", "List a machine's hardware, and keep that in its status", inspect)
	cmd.Example = "  metalrun machine inspect m-1\n  metalrun machine inspect m-1 --mode installer"
	cmd.Flags().StringVar(&mode, "mode", "bmc", `"bmc" asks the BMC; "installer" drains the machine and restarts it, and sees more`)
	cmd.Flags().BoolVar(&noDrain, "no-drain", false, noDrainHelp)
	s.addFlags(cmd, followByDefault)
	return cmd
}
