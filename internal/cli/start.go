package cli

import (
	"cmp"
	"context"
	"fmt"
	"strings"

	"github.com/spf13/cobra"
	"google.golang.org/grpc/codes"
	"google.golang.org/grpc/status"
	"google.golang.org/protobuf/proto"

	"github.com/metalrun/metalrun/client"
	v1 "github.com/metalrun/metalrun/gen/metalrun/v1"
	"github.com/metalrun/metalrun/internal/control/lifecycle"
)

// starter is what the commands that start a run share.
type starter struct {
	*app
	req                     v1.StartRunRequest
	thenFollow, detach, yes bool
	// shorthand, if set, is the call that takes the place of StartRun.
	shorthand func(context.Context, *v1.StartRunRequest) (*v1.Run, error)
}

const (
	allowControlPlaneHelp = "consent to drain or wipe a control-plane node of Kubernetes"
	forceHelp             = "cut the power without asking the OS to shut down"
)

func (s *starter) addFlags(cmd *cobra.Command, follows bool) *cobra.Command {
	flags := cmd.Flags()
	flags.StringVar(&s.req.RequestId, "request-id", "", "idempotency key; by default a new one")
	flags.StringVar(&s.req.Ticket, "ticket", "", "reference to your own records")
	flags.BoolVar(&s.req.AllowControlPlane, "allow-control-plane", false, allowControlPlaneHelp)
	flags.BoolVar(&s.req.Force, "force", false, forceHelp)
	flags.BoolVar(&s.req.ValidateOnly, "dry-run", false, "make every check, show the steps, and start nothing")
	flags.BoolVarP(&s.yes, "yes", "y", false, "do not ask before a run that erases a disk")
	if flags.BoolVarP(&s.thenFollow, "follow", "f", follows, "show the run until it ends; Ctrl-C only detaches"); follows {
		flags.BoolVarP(&s.detach, "detach", "d", false, "start the run, and return at once")
	}
	return cmd
}

// command starts a run of a type, or with none, of the type that its second argument gives.
func (s *starter) command(use, short, runType string) *cobra.Command {
	cmd := s.call(use, short, func(ctx context.Context, args []string) error {
		s.req.MachineId, s.req.Type = args[0], cmp.Or(runType, args[len(args)-1])
		return s.start(ctx)
	})
	cmd.Flags().StringVar(&s.req.PlanId, "plan", "", "plan to follow, in place of the type's default")
	if runType == "" || runType == lifecycle.Repave {
		cmd.Flags().StringVar(&s.req.Image, "image", "", "image to write, in place of the machine's")
	}
	return s.addFlags(cmd, runType != "")
}

func (a *app) startCommand() *cobra.Command {
	return withExample((&starter{app: a}).command("start MACHINE TYPE", "Start a run of a type: "+strings.Join(lifecycle.RunTypes, ", "), ""),
		"  metalrun run start m-1 upgrade --follow")
}

func (a *app) repaveCommand() *cobra.Command {
	return withExample((&starter{app: a}).command("repave MACHINE", "Drain a machine, write its OS, and join it to its cluster", lifecycle.Repave),
		"  metalrun repave m-1 --image debian-12")
}

func (a *app) rebootCommand() *cobra.Command {
	return (&starter{app: a}).command("reboot MACHINE", "Drain a machine and reboot it", lifecycle.Reboot)
}

func (a *app) rmaCommand() *cobra.Command {
	s, erase := &starter{app: a}, ""
	cmd := a.call("rma MACHINE", "Take a machine out of its cluster and power it off, for its return", func(ctx context.Context, args []string) error {
		if s.req.MachineId, s.req.Type = args[0], lifecycle.RMA; erase != "" {
			plan, err := a.api.Plans.GetPlan(ctx, &v1.GetPlanRequest{PlanId: lifecycle.ErasingRMAPlanID(strings.ToLower(erase))})
			if err != nil {
				return fmt.Errorf("--erase must be metadata or full: %s", explainError(err))
			}
			s.req.PlanId = plan.GetPlanId()
		}
		return s.start(ctx)
	})
	cmd.Example = "  metalrun rma m-1 --ticket HW-4711 --erase full"
	cmd.Flags().StringVar(&erase, "erase", "", `wipe all disks: "metadata" clears their signatures, and "full" writes zeros everywhere`)
	cmd.Flags().StringVar(&s.req.PlanId, "plan", "", "plan to follow, in place of the default")
	cmd.MarkFlagsMutuallyExclusive("erase", "plan")
	return s.addFlags(cmd, true)
}

func (a *app) resumeCommand() *cobra.Command {
	s := &starter{app: a}
	return s.addFlags(a.call("resume RUN", "Start a new run at the step where this one failed", func(ctx context.Context, args []string) error {
		earlier, err := a.api.Runs.GetRun(ctx, &v1.GetRunRequest{RunId: args[0]})
		if err != nil {
			return err
		}
		s.req.MachineId, s.req.ResumeRunId = earlier.GetMachineId(), earlier.GetRunId()
		return s.start(ctx)
	}), false)
}

func (s *starter) send(ctx context.Context, req *v1.StartRunRequest) (*v1.Run, error) {
	if s.shorthand != nil {
		return s.shorthand(ctx, req)
	}
	return s.api.Runs.StartRun(ctx, req)
}

func (s *starter) start(ctx context.Context) error {
	if s.req.RequestId = cmp.Or(s.req.GetRequestId(), client.NewRequestID()); s.req.GetValidateOnly() {
		return s.printRun(s.send(ctx, &s.req))
	}
	if !s.yes {
		if err := s.askFirst(ctx); err != nil {
			return err
		}
	}
	run, err := s.send(ctx, &s.req)
	if s.yes {
		warn("", run.GetWarnings())
	}
	if code := status.Code(err); code == codes.Unavailable || code == codes.Canceled {
		return fmt.Errorf("%s\nIf the call got through, the run has started. It is safe to repeat with --request-id %s", explainError(err), s.req.GetRequestId())
	} else if err == nil && s.thenFollow && !s.detach {
		return s.follow(ctx, run.GetRunId())
	}
	return runView.result(s.app)(run, err)
}

// askFirst has the server say which plan the request would follow, and asks if that erases anything.
func (s *starter) askFirst(ctx context.Context) error {
	trial := proto.CloneOf(&s.req)
	trial.ValidateOnly = true
	run, err := s.send(ctx, trial)
	if err != nil || run.GetRunId() != "" { // a replay starts nothing
		return err
	}
	warn("", run.GetWarnings())
	machine, machineErr := s.api.Machines.GetMachine(ctx, &v1.GetMachineRequest{MachineId: run.GetMachineId()})
	plan, planErr := s.api.Plans.GetPlan(ctx, &v1.GetPlanRequest{PlanId: run.GetPlanId()})
	if err := cmp.Or(machineErr, planErr); err != nil {
		return err
	}
	return s.confirm(ctx, fmt.Sprintf("machine %s, which is %s", machine.GetMachineId(), machine.GetStatus().GetEffectiveState()),
		erasures(plan.GetSteps()[lifecycle.NextStep(run):], machine, run.GetImage()))
}
