package cli

import (
	"context"
	"fmt"

	"github.com/spf13/cobra"

	v1 "github.com/metalrun/metalrun/gen/metalrun/v1"
)

var runView = view[*v1.Run]{"RUN MACHINE TYPE PLAN PHASE STEP CREATED TOOK", func(r *v1.Run) []string {
	return []string{
		r.GetRunId(), r.GetMachineId(), r.GetType(), r.GetPlanId(), r.GetPhase().String(), r.GetCurrentStep(),
		formatTime(r.GetCreatedAt()), formatElapsed(r.GetCreatedAt(), r.GetFinishedAt()),
	}
}}

var stepView = view[*v1.StepStatus]{"STEP STATE RETRIES TOOK MESSAGE", func(s *v1.StepStatus) []string {
	elapsed := formatElapsed(s.GetStartedAt(), s.GetFinishedAt())
	return []string{s.GetName(), s.GetState().String(), fmt.Sprint(s.GetRetryCount()), elapsed, s.GetMessage()}
}}

var runEventView = view[*v1.RunEvent]{row: func(e *v1.RunEvent) []string {
	run := e.GetSnapshot()
	return []string{formatTime(e.GetTs()), run.GetRunId(), run.GetMachineId(), run.GetPhase().String(), e.GetMessage()}
}}

func (a *app) runCommand() *cobra.Command {
	follow := func(ctx context.Context, args []string) error { return a.followRun(ctx, args[0]) }
	return group("run", "Start and watch runs",
		a.startCommand(),
		a.resumeCommand(),
		a.apiCommand("get RUN", "Show a run and its steps", a.showRun),
		listCommand(a, runView, "machine_id=m-1 AND phase=FAILED", a.listRuns),
		a.apiCommand("cancel RUN", "Cancel a run", a.cancelRun),
		a.apiCommand("follow RUN", "Show a run's steps and output until it ends", follow),
		a.apiCommand("logs RUN", "Copy the output of a run's commands, byte for byte", a.copyLogs),
		a.apiCommand("watch [FILTER]", "Show changes to runs as they happen", a.watchRuns),
	)
}

func (a *app) showRun(ctx context.Context, args []string) error {
	run, err := a.getRun(ctx, args[0])
	if err != nil {
		return err
	}
	return a.printRun(run)
}

func (a *app) cancelRun(ctx context.Context, args []string) error {
	run, err := a.api.Runs.CancelRun(ctx, &v1.CancelRunRequest{RunId: args[0]})
	if err != nil {
		return err
	}
	return runView.print(a, run)
}

func (a *app) watchRuns(ctx context.Context, args []string) error {
	events := a.api.WatchRuns(ctx, args[0], "")
	return printStream(ctx, a, runEventView, events)
}

// printRun prints a run, and beneath a table its steps and its warnings.
func (a *app) printRun(run *v1.Run) error {
	if err := runView.print(a, run); err != nil {
		return err
	}
	if a.format != "table" {
		return nil
	}
	fmt.Fprintln(a.out)
	err := stepView.print(a, run.GetSteps()...)
	warn(run.GetWarnings()...)
	return err
}
