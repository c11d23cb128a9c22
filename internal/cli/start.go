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
	req                 v1.StartRunRequest
	follow, detach, yes bool
	// customStart, if set, is the call that takes the place of StartRun.
	customStart func(context.Context, *v1.StartRunRequest) (*v1.Run, error)
}

const (
	allowControlPlaneHelp = "consent to drain or wipe a control-plane node of Kubernetes"
	forceHelp             = "cut the power without asking the OS to shut down"
	fastHelp              = "repave by kexec over SSH, with no firmware boot; the new boot loader stays untried"
)

// What a command does once its run has started, unless a flag says otherwise.
const (
	followByDefault = true
	detachByDefault = false
)

func (s *starter) addFlags(cmd *cobra.Command, follow bool) {
	flags := cmd.Flags()
	flags.StringVar(&s.req.RequestId, "request-id", "", "idempotency key; by default a new one")
	flags.StringVar(&s.req.Ticket, "ticket", "", "reference to your own records")
	flags.BoolVar(&s.req.AllowControlPlane, "allow-control-plane", false, allowControlPlaneHelp)
	flags.BoolVar(&s.req.Force, "force", false, forceHelp)
	flags.BoolVar(&s.req.ValidateOnly, "dry-run", false, "make every check, show the steps, and start nothing")
	flags.BoolVarP(&s.yes, "yes", "y", false, "do not ask before a run that erases a disk")
	flags.BoolVarP(&s.follow, "follow", "f", follow, "show the run until it ends; Ctrl-C only detaches")
	if follow {
		flags.BoolVarP(&s.detach, "detach", "d", false, "start the run, and return at once")
	}
}

func (s *starter) addPlanFlag(cmd *cobra.Command) {
	cmd.Flags().StringVar(&s.req.PlanId, "plan", "", "plan to follow, in place of the type's default")
}

func (s *starter) addImageFlag(cmd *cobra.Command) {
	cmd.Flags().StringVar(&s.req.Image, "image", "", "image to write, in place of the machine's")
}

func (s *starter) addFastFlag(cmd *cobra.Command) {
	cmd.Flags().BoolVar(&s.req.Fast, "fast", false, fastHelp)
}

func (a *app) startCommand() *cobra.Command {
	s := &starter{app: a}
	short := "Start a run of a type: " + strings.Join(lifecycle.RunTypes, ", ")
	cmd := a.apiCommand("start MACHINE TYPE", short, func(ctx context.Context, args []string) error {
		s.req.Type = args[1]
		return s.startOn(ctx, args)
	})
	cmd.Example = "  metalrun run start m-1 upgrade --follow"
	s.addPlanFlag(cmd)
	s.addImageFlag(cmd)
	s.addFastFlag(cmd)
	s.addFlags(cmd, detachByDefault)
	return cmd
}

func (a *app) repaveCommand() *cobra.Command {
	s := &starter{app: a}
	s.req.Type = lifecycle.Repave
	cmd := a.apiCommand("repave MACHINE", "Drain a machine, write its OS, and join it to its cluster", s.startOn)
	cmd.Example = "  metalrun repave m-1 --image debian-12"
	s.addPlanFlag(cmd)
	s.addImageFlag(cmd)
	s.addFastFlag(cmd)
	s.addFlags(cmd, followByDefault)
	return cmd
}

func (a *app) rebootCommand() *cobra.Command {
	s := &starter{app: a}
	s.req.Type = lifecycle.Reboot
	cmd := a.apiCommand("reboot MACHINE", "Drain a machine and reboot it", s.startOn)
	s.addPlanFlag(cmd)
	s.addFlags(cmd, followByDefault)
	return cmd
}

func (a *app) rmaCommand() *cobra.Command {
	s := &starter{app: a}
	s.req.Type = lifecycle.RMA
	var erase string
	start := func(ctx context.Context, args []string) error {
		if erase != "" {
			plan, err := a.getPlan(ctx, lifecycle.ErasingRMAPlanID(strings.ToLower(erase)))
			if err != nil {
				return fmt.Errorf("--erase must be metadata or full: %s", explainError(err))
			}
			s.req.PlanId = plan.GetPlanId()
		}
		return s.startOn(ctx, args)
	}
	cmd := a.apiCommand("rma MACHINE", "Take a machine out of its cluster and power it off, for its return", start)
	cmd.Example = "  metalrun rma m-1 --ticket HW-4711 --erase full"
	cmd.Flags().StringVar(&erase, "erase", "", `wipe all disks: "metadata" clears their signatures, and "full" writes zeros everywhere`)
	cmd.Flags().StringVar(&s.req.PlanId, "plan", "", "plan to follow, in place of the default")
	cmd.MarkFlagsMutuallyExclusive("erase", "plan")
	s.addFlags(cmd, followByDefault)
	return cmd
}

func (a *app) resumeCommand() *cobra.Command {
	s := &starter{app: a}
	resume := func(ctx context.Context, args []string) error {
		earlier, err := a.getRun(ctx, args[0])
		if err != nil {
			return err
		}
		s.req.MachineId = earlier.GetMachineId()
		s.req.ResumeRunId = earlier.GetRunId()
		return s.start(ctx)
	}
	cmd := a.apiCommand("resume RUN", "Start a new run at the step where this one failed", resume)
	s.addFastFlag(cmd)
	s.addFlags(cmd, detachByDefault)
	return cmd
}

// startOn starts the run on the machine that the first argument names.
func (s *starter) startOn(ctx context.Context, args []string) error {
	s.req.MachineId = args[0]
	return s.start(ctx)
}

func (s *starter) start(ctx context.Context) error {
	s.req.RequestId = cmp.Or(s.req.GetRequestId(), client.NewRequestID())
	if s.req.GetValidateOnly() {
		run, err := s.send(ctx, &s.req)
		if err != nil {
			return err
		}
		return s.printRun(run)
	}
	if !s.yes {
		if err := s.askFirst(ctx); err != nil {
			return err
		}
	}

	run, err := s.send(ctx, &s.req)
	if code := status.Code(err); code == codes.Unavailable || code == codes.Canceled {
		return fmt.Errorf("%s\nIf the call got through, the run has started. It is safe to repeat with --request-id %s",
			explainError(err), s.req.GetRequestId())
	}
	if err != nil {
		return err
	}
	if s.yes {
		warn(run.GetWarnings()...) // askFirst has shown them otherwise
	}
	if s.follows() {
		return s.followRun(ctx, run.GetRunId())
	}
	return runView.print(s.app, run)
}

func (s *starter) follows() bool { return s.follow && !s.detach }

func (s *starter) send(ctx context.Context, req *v1.StartRunRequest) (*v1.Run, error) {
	if s.customStart != nil {
		return s.customStart(ctx, req)
	}
	return s.api.Runs.StartRun(ctx, req)
}

// askFirst has the server say which plan the request would follow, and asks if that erases anything.
func (s *starter) askFirst(ctx context.Context) error {
	trial := proto.CloneOf(&s.req)
	trial.ValidateOnly = true
	run, err := s.send(ctx, trial)
	if err != nil {
		return err
	}
	if run.GetRunId() != "" {
		return nil // a replay starts nothing
	}
	warn(run.GetWarnings()...)
	machine, err := s.getMachine(ctx, run.GetMachineId())
	if err != nil {
		return err
	}
	plan, err := s.getPlan(ctx, run.GetPlanId())
	if err != nil {
		return err
	}
	where := fmt.Sprintf("machine %s, which is %s", machine.GetMachineId(), machine.GetStatus().GetEffectiveState())
	stepsLeft := plan.GetSteps()[lifecycle.NextStep(run):]
	lost := erasures(stepsLeft, machine, run.GetImage())
	return s.confirm(ctx, where, lost, run.GetWarnings())
}
