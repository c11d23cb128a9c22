package store

import (
	"context"
	"maps"
	"slices"
	"time"

	"google.golang.org/protobuf/proto"

	"github.com/metalrun/metalrun/gen/db"
	v1 "github.com/metalrun/metalrun/gen/metalrun/v1"
	"github.com/metalrun/metalrun/internal/control/lifecycle"
	"github.com/metalrun/metalrun/internal/fault"
)

// machineEdit changes a locked machine in place. now is the database's time.
type machineEdit func(machine *v1.Machine, now time.Time) error

// indexedEdit returns what is to be saved of the i-th of some locked machines, which is nil if it is unknown.
type indexedEdit func(i int, machine *v1.Machine, now time.Time) (*v1.Machine, error)

// changeMachine saves what edit makes of one machine that the caller may see.
func (s *Store) changeMachine(ctx context.Context, id string, edit machineEdit) (*v1.Machine, error) {
	changed, err := s.changeMachines(ctx, []string{id}, func(_ int, machine *v1.Machine, now time.Time) (*v1.Machine, error) {
		if machine == nil || !Sees(ctx, machine.GetSpec().GetCustomerId()) {
			return nil, notFound("machine", id)
		}
		if err := edit(machine, now); err != nil {
			return nil, err
		}
		return machine, nil
	})
	if err != nil {
		return nil, err
	}
	return changed[0], nil
}

// changeMachines locks machines and saves what edit makes of each.
func (s *Store) changeMachines(ctx context.Context, ids []string, edit indexedEdit) ([]*v1.Machine, error) {
	after := make([]*v1.Machine, len(ids))
	change := func(ctx context.Context, t *tx, rows ...db.ReadMachinesRow) error {
		for i, row := range rows {
			before, err := machineOrNil(row.Record)
			if err != nil {
				return err
			}
			after[i], err = edit(i, proto.CloneOf(before), row.Now)
			if err != nil {
				return err
			}
			if err := t.checkChange(ctx, before, after[i], row.Now); err != nil {
				return err
			}
			// MACs are taken at the commit, so they can move between these machines.
			if freed := missing(heldMACs(before), heldMACs(after[i])); freed != nil {
				t.deferErr(t.FreeMacs(ctx, freed, ids[i]))
			}
			t.saveMachine(ctx, before, after[i], row.Now)
		}
		return nil
	}

	var err error
	if len(ids) == 1 {
		err = s.machineEdits.do(ctx, ids[0], ids[0], func(ctx context.Context, t *tx, row db.ReadMachinesRow) error {
			return change(ctx, t, row)
		})
	} else {
		err = s.inTx(ctx, func(t *tx) error {
			rows, err := t.lockMachines(ctx, ids)
			if err != nil {
				return err
			}
			return change(ctx, t, rows...)
		})
	}
	if violatedConstraint(err) == "machine_macs_pkey" {
		err = s.explainMACConflict(ctx, after)
	}
	return after, err
}

func machineOrNil(record []byte) (*v1.Machine, error) {
	if record == nil {
		return nil, nil
	}
	return decode[*v1.Machine](record)
}

func (t *tx) lockMachines(ctx context.Context, ids []string) ([]db.ReadMachinesRow, error) {
	t.deferErr(t.LockMachines(ctx, ids))
	return t.ReadMachines(ctx, ids)
}

// checkChange refuses a cluster that the caller may not use, notes who wrote which label, and sees to a
// change of customer.
func (t *tx) checkChange(ctx context.Context, before, after *v1.Machine, now time.Time) error {
	if cluster := after.GetSpec().GetTargetClusterRef(); cluster != before.GetSpec().GetTargetClusterRef() {
		if err := t.facts.checkClusters(ctx, nil, cluster); err != nil {
			return err
		}
	}
	if before == nil {
		return nil
	}
	byTenant := TenantOf(ctx) != ""
	lifecycle.NoteLabels(after, before.GetLabels(), byTenant)
	lifecycle.NoteSpec(after, before.GetSpec(), byTenant)
	if before.GetSpec().GetCustomerId() == after.GetSpec().GetCustomerId() {
		return t.keepOutOfOldCluster(ctx, before, after)
	}
	return t.handOver(ctx, before, after, now)
}

func (s *Store) explainMACConflict(ctx context.Context, wanted []*v1.Machine) error {
	taker := map[string]string{} // the machine that wants each MAC
	changing := map[string]bool{}
	for _, machine := range wanted {
		changing[machine.GetMachineId()] = true
		for _, addr := range heldMACs(machine) {
			if other, twice := taker[addr]; twice {
				return fault.Invalid("mac_addresses", "%s is given to both %s and %s", addr, other, machine.GetMachineId())
			}
			taker[addr] = machine.GetMachineId()
		}
	}
	owners, err := s.q.MacOwners(ctx, slices.Collect(maps.Keys(taker)))
	if err != nil {
		return err
	}
	for _, owner := range owners {
		if !changing[owner.MachineID] {
			return fault.AlreadyExists.Errorf(
				"spec.mac_addresses of machine %s: %s belongs to machine %s; remove it there, or retire that machine",
				taker[owner.Mac], owner.Mac, owner.MachineID)
		}
	}
	return fault.Aborted.Errorf("another request was moving one of these MACs; try again")
}
