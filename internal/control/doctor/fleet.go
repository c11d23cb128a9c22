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
func (d *diagnosis) checkFleet(machineID string) error {
	only := ""
	if machineID != "" {
		only = " AND machine_id=" + strconv.Quote(machineID)
	}
	for _, condition := range []string{providers.IdentityConflict, providers.NotErased} {
		filter := "conditions." + condition + "=true AND phase!=RETIRED" + only
		page, err := d.Store.Machines(d.ctx, store.Query{Filter: filter, Limit: mostNamed})
		if err != nil {
			return err
		}
		for _, machine := range page.Items {
			if err := d.noteCondition(machine, condition); err != nil {
				return err
			}
		}
		if page.Last != "" {
			advice := fmt.Sprintf("metalrun machine list --filter '%s'", filter)
			d.note(v1.Check_WARNING, "machines", "more of them have "+condition, advice)
		}
	}
	return nil
}

func (d *diagnosis) noteCondition(machine *v1.Machine, condition string) error {
	subject := "machine " + machine.GetMachineId()
	if condition == providers.NotErased {
		message := lifecycle.Condition(machine.GetStatus(), condition).GetMessage()
		d.note(v1.Check_WARNING, subject, message, `a step such as "erase": {"all_disks": true} does that`)
		return nil
	}
	// The condition's own message leaves out the machines of other customers.
	conflicts, err := d.Store.Facts().Conflicts(d.ctx, machine.GetMachineId())
	if err != nil {
		return err
	}
	if len(conflicts) > 0 {
		d.note(v1.Check_FAILED, subject, identity.Describe(conflicts, ""),
			"correct or retire one of them; until then, runs that act through that are refused")
	}
	return nil
}
