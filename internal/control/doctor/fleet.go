package doctor

import (
	"fmt"
	"strconv"

	v1 "github.com/metalrun/metalrun/gen/metalrun/v1"
	"github.com/metalrun/metalrun/internal/control/identity"
	"github.com/metalrun/metalrun/internal/control/lifecycle"
	"github.com/metalrun/metalrun/internal/control/store"
	"github.com/metalrun/metalrun/providers"
)

// mostNamed is how many machines with one condition get a line each.
const mostNamed = 10

// checkFleet names the machines that could be taken for another, or that hold another customer's data. With
// an id, it looks only at that one.
func (v *visit) checkFleet(machineID string) error {
	only := ""
	if machineID != "" {
		only = " AND machine_id=" + strconv.Quote(machineID)
	}
	for _, condition := range []string{providers.IdentityConflict, providers.NotErased} {
		filter := "conditions." + condition + "=true AND phase!=RETIRED" + only
		page, err := v.Store.Machines(v.ctx, store.Query{Filter: filter, Limit: mostNamed})
		if err != nil {
			return err
		}
		for _, machine := range page.Items {
			if err := v.noteCondition(machine, condition); err != nil {
				return err
			}
		}
		if page.Last != "" {
			v.note(v1.Check_WARNING, "machines", "more of them have "+condition, fmt.Sprintf("metalrun machine list --filter '%s'", filter))
		}
	}
	return nil
}

func (v *visit) noteCondition(machine *v1.Machine, condition string) error {
	subject := "machine " + machine.GetMachineId()
	if condition == providers.NotErased {
		v.note(v1.Check_WARNING, subject, lifecycle.Condition(machine.GetStatus(), condition).GetMessage(), `a step such as "erase": {"all_disks": true} does that`)
		return nil
	}
	// The condition's own message leaves out the machines of other customers.
	conflicts, err := v.Store.Facts().Conflicts(v.ctx, machine.GetMachineId())
	if len(conflicts) > 0 {
		v.note(v1.Check_FAILED, subject, identity.Describe(conflicts, ""), "correct or retire one of them; until then, runs that act through that are refused")
	}
	return err
}
