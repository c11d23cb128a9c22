package cli

import (
	"context"
	"fmt"
	"slices"

	"github.com/spf13/cobra"
	"google.golang.org/grpc/codes"
	"google.golang.org/grpc/status"

	v1 "github.com/metalrun/metalrun/gen/metalrun/v1"
)

func (a *app) doctorCommand() *cobra.Command {
	cmd := a.apiCommand("doctor [MACHINE]", "Check what usually goes wrong, and say how to mend it", a.doctor)
	cmd.Example = "  metalrun doctor\n  metalrun doctor m-1"
	return cmd
}

func (a *app) doctor(ctx context.Context, args []string) error {
	checks, err := a.diagnose(ctx, args[0])
	if err != nil {
		return err
	}
	for _, check := range checks {
		if err := a.printCheck(check); err != nil {
			return err
		}
	}
	if slices.ContainsFunc(checks, func(c *v1.Check) bool { return c.GetResult() == v1.Check_FAILED }) {
		return fmt.Errorf("a check %w", errFailed)
	}
	return nil
}

// adviceByCode is for the failures that the server cannot diagnose, since the call does not get that far.
var adviceByCode = map[codes.Code]string{
	codes.Unavailable:     "check the URL, that an apiserver runs there, and for https its certificate",
	codes.Unauthenticated: "check the token; an admin can make a new one with: metalrun token create",
}

func (a *app) diagnose(ctx context.Context, machineID string) ([]*v1.Check, error) {
	reply, err := a.api.Site.Diagnose(ctx, &v1.DiagnoseRequest{MachineId: machineID})
	if advice, known := adviceByCode[status.Code(err)]; known {
		message := status.Convert(err).Message()
		return []*v1.Check{{Subject: "api", Result: v1.Check_FAILED, Message: message, Advice: advice}}, nil
	}
	if err != nil {
		return nil, err
	}
	return reply.GetChecks(), nil
}

func (a *app) printCheck(check *v1.Check) error {
	if a.format != "table" {
		return a.printWhole(check)
	}
	fmt.Fprintf(a.out, "%-8s %s: %s\n", check.GetResult(), stripControls(check.GetSubject()), stripControls(check.GetMessage()))
	if check.GetAdvice() != "" {
		fmt.Fprintf(a.out, "%8s To mend it: %s\n", "", stripControls(check.GetAdvice()))
	}
	return nil
}
