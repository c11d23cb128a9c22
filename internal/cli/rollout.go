package cli

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"strconv"
	"strings"
	"sync"

	"github.com/spf13/cobra"

	"github.com/metalrun/metalrun/client"
	v1 "github.com/metalrun/metalrun/gen/metalrun/v1"
)

var rolloutView = view[*v1.Rollout]{"ROLLOUT TYPE PHASE MACHINES CREATED MESSAGE", func(r *v1.Rollout) []string {
	return []string{r.GetRolloutId(), r.GetType(), r.GetPhase().String(), tally(r), when(r.GetCreatedAt()), r.GetMessage()}
}}

var rolloutMachineView = view[*v1.RolloutMachine]{"MACHINE GROUP STATE RUN MESSAGE", func(m *v1.RolloutMachine) []string {
	return []string{m.GetMachineId(), m.GetGroup(), m.GetState().String(), m.GetRunId(), m.GetMessage()}
}}

func tally(r *v1.Rollout) string {
	return fmt.Sprintf("%d/%d succeeded, %d running, %d failed, %d skipped", r.GetSucceeded(), r.GetTotal(), r.GetRunning(), r.GetFailed(), r.GetSkipped())
}

func (a *app) rolloutCommand() *cobra.Command {
	var cancelRuns bool
	cancel := a.call("cancel ROLLOUT", "Start no more runs, for good", func(ctx context.Context, args []string) error {
		return rolloutView.result(a)(a.api.Rollouts.CancelRollout(ctx, &v1.CancelRolloutRequest{RolloutId: args[0], CancelRuns: cancelRuns}))
	})
	cancel.Flags().BoolVar(&cancelRuns, "cancel-runs", false, "cancel its runs too; a repave that is cut off leaves a machine with no OS")
	return group("rollout", "Apply a plan to many machines, a few at a time",
		a.startRolloutCommand(), cancel,
		a.call("get ROLLOUT", "Show a rollout", func(ctx context.Context, args []string) error {
			return rolloutView.result(a)(a.api.Rollouts.GetRollout(ctx, &v1.GetRolloutRequest{RolloutId: args[0]}))
		}),
		listCommand(a, rolloutView, "phase=RUNNING", a.listRollouts),
		withExample(a.call("machines ROLLOUT [FILTER]", "List its machines", func(ctx context.Context, args []string) error {
			machines, err := lister[*v1.RolloutMachine](func(ctx context.Context, q query) ([]*v1.RolloutMachine, string, error) {
				page, err := a.api.Rollouts.ListRolloutMachines(ctx, &v1.ListRolloutMachinesRequest{RolloutId: args[0], Filter: q.filter, PageToken: q.token, PageSize: q.size})
				return page.GetMachines(), page.GetNextPageToken(), err
			}).all(ctx, args[1], 0)
			if err != nil {
				return err
			}
			return rolloutMachineView.print(a, machines...)
		}), "  metalrun rollout machines "+arguments["ROLLOUT"].sample+" state=FAILED"),
		a.call("pause ROLLOUT", "Start no more runs for now", func(ctx context.Context, args []string) error {
			return rolloutView.result(a)(a.api.Rollouts.PauseRollout(ctx, &v1.PauseRolloutRequest{RolloutId: args[0]}))
		}),
		a.call("resume ROLLOUT", "Go on after a pause", func(ctx context.Context, args []string) error {
			return rolloutView.result(a)(a.api.Rollouts.ResumeRollout(ctx, &v1.ResumeRolloutRequest{RolloutId: args[0]}))
		}),
		a.call("follow ROLLOUT", "Show its progress until it ends", func(ctx context.Context, args []string) error {
			return a.followRollout(ctx, args[0])
		}))
}

func (a *app) startRolloutCommand() *cobra.Command {
	req := &v1.StartRolloutRequest{}
	var budget string
	var dryRun, follow, yes bool
	cmd := a.call("start TYPE", "Start runs of a type on the machines that pass a filter", func(ctx context.Context, args []string) error {
		number, percent := strings.CutSuffix(budget, "%")
		n, err := strconv.ParseInt(number, 10, 32)
		if err != nil || n < 1 {
			return errors.New("--max-unavailable must be a count or a percentage, such as 5 or 10%")
		}
		if percent {
			req.MaxUnavailablePercent = int32(n)
		} else {
			req.MaxUnavailable = int32(n)
		}
		req.Type, req.RequestId = args[0], cmp.Or(req.GetRequestId(), client.NewRequestID())
		if dryRun || !yes {
			if err := a.previewRollout(ctx, req, dryRun); err != nil || dryRun {
				return err
			}
		}
		rollout, err := a.api.Rollouts.StartRollout(ctx, req)
		if err == nil && follow {
			return a.followRollout(ctx, rollout.GetRolloutId())
		}
		return rolloutView.result(a)(rollout, err)
	})
	cmd.Example = "  metalrun rollout start repave --filter labels.role=worker --image debian-13 \\\n    --max-unavailable 10% --group-by rack --follow"
	flags := cmd.Flags()
	flags.StringVar(&req.Filter, "filter", "", "which machines; 'machine_id=*' is all")
	flags.StringVar(&req.PlanId, "plan", "", "plan to follow, in place of the type's default")
	flags.StringVar(&req.Image, "image", "", "image to write, in place of each machine's")
	flags.StringVar(&budget, "max-unavailable", "1", "how many may be down at once, as a count or a percentage")
	flags.Int32Var(&req.MaxFailures, "max-failures", 0, "failed runs to tolerate")
	flags.StringVar(&req.GroupByLabel, "group-by", "", "finish all machines with one value of this label before the next")
	flags.BoolVar(&req.AllowControlPlane, "allow-control-plane", false, allowControlPlaneHelp)
	flags.BoolVar(&req.Force, "force", false, forceHelp)
	flags.StringVar(&req.RequestId, "request-id", "", "idempotency key; by default a new one")
	flags.BoolVar(&dryRun, "dry-run", false, "list the machines, and start nothing")
	flags.BoolVarP(&follow, "follow", "f", false, "show it until it ends; Ctrl-C only detaches")
	flags.BoolVarP(&yes, "yes", "y", false, "do not ask before runs that erase disks")
	return cmd
}

// previewRollout prints what a rollout would do, or else asks if that erases anything.
func (a *app) previewRollout(ctx context.Context, req *v1.StartRolloutRequest, onlyPrint bool) error {
	preview, err := a.api.Rollouts.PreviewRollout(ctx, &v1.PreviewRolloutRequest{Rollout: req})
	if err != nil || (onlyPrint && a.format != "table") {
		return a.whole(preview, err)
	}
	rollout, machines := preview.GetRollout(), preview.GetMachines()
	warn("", preview.GetWarnings())
	if onlyPrint {
		fmt.Fprintf(a.out, "Plan %s on %d machines, with at most %d down at once; %d are down now.\n\n", rollout.GetPlanId(), rollout.GetTotal(), rollout.GetMaxUnavailable(), preview.GetUnavailable())
		return rolloutMachineView.print(a, machines...)
	}
	plan, err := a.api.Plans.GetPlan(ctx, &v1.GetPlanRequest{PlanId: rollout.GetPlanId()})
	if err != nil {
		return err
	}
	var names []string
	for _, machine := range machines[:min(len(machines), 10)] {
		names = append(names, machine.GetMachineId())
	}
	if len(names) < len(machines) {
		names = append(names, "...")
	}
	return a.confirm(ctx, fmt.Sprintf("each of %d machines (%s)", rollout.GetTotal(), strings.Join(names, ", ")), erasures(plan.GetSteps(), nil, rollout.GetImage()))
}

func (a *app) followRollout(ctx context.Context, id string) error {
	out := a.progress()
	var rollout *v1.Rollout
	var runs sync.WaitGroup
	watching, stop := context.WithCancel(ctx)
	runs.Go(func() {
		for event, err := range a.api.WatchRuns(watching, "rollout_id="+strconv.Quote(id), "") {
			if run := event.GetSnapshot(); err == nil {
				out.line("%s  %s  %s", when(event.GetTs()), run.GetMachineId(), event.GetMessage())
			}
		}
	})
	var err error
	for event, failure := range a.api.WatchRollout(ctx, id) {
		if err, rollout = failure, event.GetSnapshot(); err == nil {
			ended := rollout.GetSucceeded() + rollout.GetFailed() + rollout.GetSkipped()
			out.status(int64(ended), int64(rollout.GetTotal()), strings.TrimSpace(fmt.Sprintf("%s: %s  %s", rollout.GetPhase(), tally(rollout), rollout.GetMessage())))
		}
	}
	stop()
	runs.Wait()
	if out.show(); ctx.Err() != nil {
		return fmt.Errorf("%w; the rollout goes on. To stop it: metalrun rollout cancel %s", errDetached, id)
	}
	if err := rolloutView.result(a)(rollout, err); err != nil || rollout.GetPhase() == v1.Rollout_SUCCEEDED {
		return err
	}
	return fmt.Errorf("%s %w: it is %s", id, errFailed, rollout.GetPhase())
}
