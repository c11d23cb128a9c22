package cli

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"strconv"
	"strings"

	"github.com/spf13/cobra"

	"github.com/metalrun/metalrun/client"
	v1 "github.com/metalrun/metalrun/gen/metalrun/v1"
)

func (a *app) startRolloutCommand() *cobra.Command {
	req := &v1.StartRolloutRequest{}
	var budget string
	var dryRun, follow, yes bool
	start := func(ctx context.Context, args []string) error {
		if err := setBudget(req, budget); err != nil {
			return err
		}
		req.Type = args[0]
		req.RequestId = cmp.Or(req.GetRequestId(), client.NewRequestID())
		if dryRun {
			return a.previewRollout(ctx, req)
		}
		if !yes {
			if err := a.confirmRollout(ctx, req); err != nil {
				return err
			}
		}
		rollout, err := a.api.Rollouts.StartRollout(ctx, req)
		if err != nil {
			return err
		}
		if follow {
			return a.followRollout(ctx, rollout.GetRolloutId())
		}
		return rolloutView.print(a, rollout)
	}
	cmd := a.apiCommand("start TYPE", "Start runs of a type on the machines that pass a filter", start)
	cmd.Example = "  metalrun rollout start repave --filter labels.role=worker --image debian-13 \\\n" +
		"    --max-unavailable 10% --group-by rack --follow"
	flags := cmd.Flags()
	flags.StringVar(&req.Filter, "filter", "", "which machines; 'machine_id=*' is all")
	flags.StringVar(&req.PlanId, "plan", "", "plan to follow, in place of the type's default")
	flags.StringVar(&req.Image, "image", "", "image to write, in place of each machine's")
	flags.StringVar(&budget, "max-unavailable", "1", "how many may be down at once, as a count or a percentage")
	flags.Int32Var(&req.MaxFailures, "max-failures", 0, "failed runs to tolerate")
	flags.StringVar(&req.GroupByLabel, "group-by", "", "finish all machines with one value of this label before the next")
	flags.BoolVar(&req.AllowControlPlane, "allow-control-plane", false, allowControlPlaneHelp)
	flags.BoolVar(&req.Force, "force", false, forceHelp)
	flags.BoolVar(&req.Fast, "fast", false, fastHelp)
	flags.StringVar(&req.RequestId, "request-id", "", "idempotency key; by default a new one")
	flags.BoolVar(&dryRun, "dry-run", false, "list the machines, and start nothing")
	flags.BoolVarP(&follow, "follow", "f", false, "show it until it ends; Ctrl-C only detaches")
	flags.BoolVarP(&yes, "yes", "y", false, "do not ask before runs that erase disks")
	return cmd
}

// setBudget takes the value of --max-unavailable.
func setBudget(req *v1.StartRolloutRequest, budget string) error {
	number, isPercent := strings.CutSuffix(budget, "%")
	n, err := strconv.ParseInt(number, 10, 32)
	if err != nil || n < 1 {
		return errors.New("--max-unavailable must be a count or a percentage, such as 5 or 10%")
	}
	if isPercent {
		req.MaxUnavailablePercent = int32(n)
	} else {
		req.MaxUnavailable = int32(n)
	}
	return nil
}

// previewRollout prints what a rollout would do.
func (a *app) previewRollout(ctx context.Context, req *v1.StartRolloutRequest) error {
	preview, err := a.api.Rollouts.PreviewRollout(ctx, &v1.PreviewRolloutRequest{Rollout: req})
	if err != nil {
		return err
	}
	if a.format != "table" {
		return a.printWhole(preview)
	}
	warn(preview.GetWarnings()...)
	rollout := preview.GetRollout()
	fmt.Fprintf(a.out, "Plan %s on %d machines, with at most %d down at once; %d are down now.\n\n",
		rollout.GetPlanId(), rollout.GetTotal(), rollout.GetMaxUnavailable(), preview.GetUnavailable())
	return rolloutMachineView.print(a, preview.GetMachines()...)
}

// confirmRollout has the server say what a rollout would do, and asks if that erases anything.
func (a *app) confirmRollout(ctx context.Context, req *v1.StartRolloutRequest) error {
	preview, err := a.api.Rollouts.PreviewRollout(ctx, &v1.PreviewRolloutRequest{Rollout: req})
	if err != nil {
		return err
	}
	warn(preview.GetWarnings()...)
	rollout := preview.GetRollout()
	plan, err := a.getPlan(ctx, rollout.GetPlanId())
	if err != nil {
		return err
	}
	where := fmt.Sprintf("each of %d machines (%s)", rollout.GetTotal(), firstNames(preview.GetMachines()))
	lost := erasures(plan.GetSteps(), nil, rollout.GetImage())
	return a.confirm(ctx, where, lost, preview.GetWarnings())
}

func firstNames(machines []*v1.RolloutMachine) string {
	const mostNamed = 10
	var names []string
	for _, machine := range machines[:min(len(machines), mostNamed)] {
		names = append(names, machine.GetMachineId())
	}
	if len(machines) > mostNamed {
		names = append(names, "...")
	}
	return strings.Join(names, ", ")
}
