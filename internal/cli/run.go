package cli

import (
	"bufio"
	"context"
	"errors"
	"fmt"
	"os"
	"slices"
	"strings"

	"github.com/spf13/cobra"

	v1 "github.com/metalrun/metalrun/gen/metalrun/v1"
)

var runView = view[*v1.Run]{"RUN MACHINE TYPE PLAN PHASE STEP CREATED TOOK", func(r *v1.Run) []string {
	return []string{
		r.GetRunId(), r.GetMachineId(), r.GetType(), r.GetPlanId(), r.GetPhase().String(), r.GetCurrentStep(),
		when(r.GetCreatedAt()), took(r.GetCreatedAt(), r.GetFinishedAt()),
	}
}}

var stepView = view[*v1.StepStatus]{"STEP STATE RETRIES TOOK MESSAGE", func(s *v1.StepStatus) []string {
	return []string{s.GetName(), s.GetState().String(), fmt.Sprint(s.GetRetryCount()), took(s.GetStartedAt(), s.GetFinishedAt()), s.GetMessage()}
}}

func (a *app) runCommand() *cobra.Command {
	watchView := view[*v1.RunEvent]{row: func(e *v1.RunEvent) []string {
		run := e.GetSnapshot()
		return []string{when(e.GetTs()), run.GetRunId(), run.GetMachineId(), run.GetPhase().String(), e.GetMessage()}
	}}
	return group("run", "Start and watch runs",
		a.startCommand(), a.resumeCommand(),
		a.call("get RUN", "Show a run and its steps", func(ctx context.Context, args []string) error {
			return a.printRun(a.api.Runs.GetRun(ctx, &v1.GetRunRequest{RunId: args[0]}))
		}),
		listCommand(a, runView, (*v1.ListRunsResponse).GetRuns, func(ctx context.Context, filter, token string) (*v1.ListRunsResponse, error) {
			return a.api.Runs.ListRuns(ctx, &v1.ListRunsRequest{Filter: filter, PageToken: token})
		}),
		a.call("cancel RUN", "Cancel a run", func(ctx context.Context, args []string) error {
			return runView.result(a)(a.api.Runs.CancelRun(ctx, &v1.CancelRunRequest{RunId: args[0]}))
		}),
		a.call("follow RUN", "Show a run's steps and output until it ends", func(ctx context.Context, args []string) error {
			return a.follow(ctx, args[0])
		}),
		a.call("logs RUN", "Copy the output of a run's commands, byte for byte", a.logs),
		a.call("watch [FILTER]", "Show changes to runs as they happen", func(ctx context.Context, args []string) error {
			return printStream(ctx, a, watchView, a.api.WatchRuns(ctx, args[0], ""))
		}))
}

func (a *app) printRun(run *v1.Run, err error) error {
	if err := runView.result(a)(run, err); err != nil || a.format != "table" {
		return err
	}
	fmt.Fprintln(a.out)
	return stepView.print(a, run.GetSteps()...)
}

// starter is what starting and resuming share.
type starter struct {
	*app
	req             v1.StartRunRequest
	thenFollow, yes bool
}

func (s *starter) addFlags(cmd *cobra.Command) {
	cmd.Flags().StringVar(&s.req.RequestId, "request-id", "", "idempotency key; by default a new one")
	cmd.Flags().BoolVarP(&s.thenFollow, "follow", "f", false, "show the run until it ends; Ctrl-C only detaches")
	cmd.Flags().BoolVarP(&s.yes, "yes", "y", false, "do not ask before a run that erases a disk")
}

func (a *app) startCommand() *cobra.Command {
	s := &starter{app: a}
	cmd := a.call("start MACHINE TYPE", "Start a REPAVE, REBOOT, UPGRADE, NET_RECONFIG or RMA", func(ctx context.Context, args []string) error {
		s.req.MachineId, s.req.Type = args[0], args[1]
		return s.start(ctx, args[1], s.req.GetPlanId())
	})
	cmd.Example = "  metalrun run start m-1 repave --image debian-12 --follow"
	cmd.Flags().StringVar(&s.req.PlanId, "plan", "", "plan to follow, in place of the type's default")
	cmd.Flags().StringVar(&s.req.Image, "image", "", "image to write, in place of the machine's")
	s.addFlags(cmd)
	return cmd
}

func (a *app) resumeCommand() *cobra.Command {
	s := &starter{app: a}
	cmd := a.call("resume RUN", "Start a new run at the step where this one failed", func(ctx context.Context, args []string) error {
		earlier, err := a.api.Runs.GetRun(ctx, &v1.GetRunRequest{RunId: args[0]})
		if err != nil {
			return err
		}
		s.req.MachineId, s.req.ResumeRunId = earlier.GetMachineId(), earlier.GetRunId()
		return s.start(ctx, earlier.GetType(), earlier.GetPlanId())
	})
	s.addFlags(cmd)
	return cmd
}

func (s *starter) start(ctx context.Context, runType, planID string) error {
	// This also fails at once if there is no API, where StartRun would keep trying.
	machine, err := s.api.Machines.GetMachine(ctx, &v1.GetMachineRequest{MachineId: s.req.GetMachineId()})
	if err != nil {
		return err
	}
	erases := strings.EqualFold(runType, "REPAVE")
	if planID != "" {
		plan, err := s.api.Plans.GetPlan(ctx, &v1.GetPlanRequest{PlanId: planID})
		if err != nil {
			return err
		}
		erases = slices.ContainsFunc(plan.GetSteps(), func(step *v1.Step) bool { return step.GetRepave() != nil || step.GetErase() != nil })
	}
	if erases && !s.yes {
		fmt.Fprintf(os.Stderr, "This erases a disk of machine %s, which is %s. Go on? [y/N] ", machine.GetMachineId(), machine.GetStatus().GetEffectiveState())
		if !s.confirmed(ctx) {
			return errors.New("nothing was started; --yes skips the question")
		}
	}

	run, err := s.api.StartRun(ctx, &s.req)
	if err == nil && s.thenFollow {
		return s.follow(ctx, run.GetRunId())
	}
	return runView.result(s.app)(run, err)
}

func (a *app) confirmed(ctx context.Context) bool {
	answers := make(chan string, 1)
	go func() {
		answer, _ := bufio.NewReader(a.in).ReadString('\n')
		answers <- strings.ToLower(strings.TrimSpace(answer))
	}()
	select {
	case answer := <-answers:
		return answer == "y" || answer == "yes"
	case <-ctx.Done():
		return false
	}
}
