package cli

import (
	"context"
	"fmt"
	"strconv"
	"strings"
	"sync"

	"github.com/spf13/cobra"

	v1 "github.com/metalrun/metalrun/gen/metalrun/v1"
)

var rolloutView = view[*v1.Rollout]{"ROLLOUT TYPE PHASE MACHINES CREATED MESSAGE", func(r *v1.Rollout) []string {
	return []string{r.GetRolloutId(), r.GetType(), r.GetPhase().String(), formatCounts(r), formatTime(r.GetCreatedAt()), r.GetMessage()}
}}

var rolloutMachineView = view[*v1.RolloutMachine]{"MACHINE GROUP STATE RUN MESSAGE", func(m *v1.RolloutMachine) []string {
	return []string{m.GetMachineId(), m.GetGroup(), m.GetState().String(), m.GetRunId(), m.GetMessage()}
}}

func formatCounts(r *v1.Rollout) string {
	return fmt.Sprintf("%d/%d succeeded, %d running, %d failed, %d skipped",
		r.GetSucceeded(), r.GetTotal(), r.GetRunning(), r.GetFailed(), r.GetSkipped())
}

func (a *app) rolloutCommand() *cobra.Command {
	machines := a.apiCommand("machines ROLLOUT [FILTER]", "List its machines", a.printRolloutMachines)
	machines.Example = "  metalrun rollout machines " + arguments["ROLLOUT"].sample + " state=FAILED"
	follow := func(ctx context.Context, args []string) error { return a.followRollout(ctx, args[0]) }
	return group("rollout", "Apply a plan to many machines, a few at a time",
		a.startRolloutCommand(),
		a.cancelRolloutCommand(),
		a.apiCommand("get ROLLOUT", "Show a rollout", a.showRollout),
		listCommand(a, rolloutView, "phase=RUNNING", a.listRollouts),
		machines,
		a.apiCommand("pause ROLLOUT", "Start no more runs for now", a.pauseRollout),
		a.apiCommand("resume ROLLOUT", "Go on after a pause", a.resumeRollout),
		a.apiCommand("follow ROLLOUT", "Show its progress until it ends", follow),
	)
}

func (a *app) cancelRolloutCommand() *cobra.Command {
	var cancelRuns bool
	cmd := a.apiCommand("cancel ROLLOUT", "Start no more runs, for good", func(ctx context.Context, args []string) error {
		rollout, err := a.api.Rollouts.CancelRollout(ctx, &v1.CancelRolloutRequest{RolloutId: args[0], CancelRuns: cancelRuns})
		if err != nil {
			return err
		}
		return rolloutView.print(a, rollout)
	})
	cmd.Flags().BoolVar(&cancelRuns, "cancel-runs", false, "cancel its runs too; a repave that is cut off leaves a machine with no OS")
	return cmd
}

func (a *app) showRollout(ctx context.Context, args []string) error {
	rollout, err := a.api.Rollouts.GetRollout(ctx, &v1.GetRolloutRequest{RolloutId: args[0]})
	if err != nil {
		return err
	}
	return rolloutView.print(a, rollout)
}

func (a *app) pauseRollout(ctx context.Context, args []string) error {
	rollout, err := a.api.Rollouts.PauseRollout(ctx, &v1.PauseRolloutRequest{RolloutId: args[0]})
	if err != nil {
		return err
	}
	return rolloutView.print(a, rollout)
}

func (a *app) resumeRollout(ctx context.Context, args []string) error {
	rollout, err := a.api.Rollouts.ResumeRollout(ctx, &v1.ResumeRolloutRequest{RolloutId: args[0]})
	if err != nil {
		return err
	}
	return rolloutView.print(a, rollout)
}

func (a *app) printRolloutMachines(ctx context.Context, args []string) error {
	list := func(ctx context.Context, q query) ([]*v1.RolloutMachine, string, error) {
		req := &v1.ListRolloutMachinesRequest{RolloutId: args[0], Filter: q.filter, PageToken: q.token, PageSize: q.size}
		page, err := a.api.Rollouts.ListRolloutMachines(ctx, req)
		return page.GetMachines(), page.GetNextPageToken(), err
	}
	machines, err := listAll(ctx, list, args[1], 0)
	if err != nil {
		return err
	}
	return rolloutMachineView.print(a, machines...)
}

func (a *app) followRollout(ctx context.Context, id string) error {
	out := a.progressScreen()
	var runs sync.WaitGroup
	runsCtx, stopRuns := context.WithCancel(ctx)
	runs.Go(func() { a.showRolloutRuns(runsCtx, id, out) })
	rollout, err := a.showRolloutProgress(ctx, id, out)
	stopRuns()
	runs.Wait()
	out.clearPanel()

	if ctx.Err() != nil {
		return fmt.Errorf("%w; the rollout goes on. To stop it: metalrun rollout cancel %s", errDetached, id)
	}
	if err != nil {
		return err
	}
	if err := rolloutView.print(a, rollout); err != nil {
		return err
	}
	if rollout.GetPhase() != v1.Rollout_SUCCEEDED {
		return fmt.Errorf("%s %w: it is %s", id, errFailed, rollout.GetPhase())
	}
	return nil
}

// showRolloutRuns writes a line for each change to one of a rollout's runs.
func (a *app) showRolloutRuns(ctx context.Context, id string, out *screen) {
	for event, err := range a.api.WatchRuns(ctx, "rollout_id="+strconv.Quote(id), "") {
		if err != nil {
			return // the rollout's own stream decides how the command ends
		}
		out.line("%s  %s  %s", formatTime(event.GetTs()), event.GetSnapshot().GetMachineId(), event.GetMessage())
	}
}

// showRolloutProgress keeps the status up to date, and returns the rollout as it ended.
func (a *app) showRolloutProgress(ctx context.Context, id string, out *screen) (*v1.Rollout, error) {
	var rollout *v1.Rollout
	for event, err := range a.api.WatchRollout(ctx, id) {
		if err != nil {
			return nil, err
		}
		rollout = event.GetSnapshot()
		ended := rollout.GetSucceeded() + rollout.GetFailed() + rollout.GetSkipped()
		text := fmt.Sprintf("%s: %s  %s", rollout.GetPhase(), formatCounts(rollout), rollout.GetMessage())
		out.status(int64(ended), int64(rollout.GetTotal()), strings.TrimSpace(text))
	}
	return rollout, nil
}
