package cli

import (
	"context"
	"strings"

	"github.com/spf13/cobra"

	v1 "github.com/metalrun/metalrun/gen/metalrun/v1"
)

var planView = view[*v1.Plan]{"PLAN STEPS NAME", func(p *v1.Plan) []string {
	var names []string
	for _, step := range p.GetSteps() {
		names = append(names, step.GetName())
	}
	return []string{p.GetPlanId(), strings.Join(names, ","), p.GetDisplayName()}
}}

func (a *app) planCommand() *cobra.Command {
	add := addFileCommand(a, planView, &v1.Plan{}, a.putPlan)
	add.Example = `  echo '{plan_id: uptime, steps: [{name: ask, ssh: {command: uptime}}]}' | metalrun plan add -f -`
	return group("plan", "Keep the recipes that runs follow",
		add,
		getCommand(a, "PLAN", "Show a plan", a.getPlan),
		listCommand(a, planView, "plan_id=default-*", a.listPlans),
		a.deleteCommand("PLAN", "", a.deletePlan),
	)
}

func (a *app) deletePlan(ctx context.Context, id string, _ bool) error {
	_, err := a.api.Plans.DeletePlan(ctx, &v1.DeletePlanRequest{PlanId: id})
	return err
}
