package store

import (
	"context"
	"maps"
	"slices"
	"time"

	"google.golang.org/protobuf/proto"
	"google.golang.org/protobuf/reflect/protoreflect"

	"github.com/metalrun/metalrun/gen/db"
	v1 "github.com/metalrun/metalrun/gen/metalrun/v1"
	"github.com/metalrun/metalrun/internal/control/filter"
	"github.com/metalrun/metalrun/internal/control/lifecycle"
	"github.com/metalrun/metalrun/internal/fault"
	"github.com/metalrun/metalrun/providers"
)

var machines = table[*v1.Machine]{noun: "machine", from: "machines", key: "machine_id", large: true, visible: toItsCustomer, fields: machineFields()}

func machineFields() filter.Schema {
	fields := withFields(textFields("machine_id"), filter.Schema{
		"labels":                 {Type: filter.Labels, Column: "labels"},
		"created_at":             timeField("created_at"),
		"updated_at":             timeField("updated_at"),
		"spec.mac_addresses":     {Type: filter.List, Column: "coalesce(spec->'mac_addresses', '[]')", Canonical: canonicalMAC},
		"status.phase":           enumField("phase", v1.MachineStatus_READY),
		"status.effective_state": enumField("effective_state", v1.MachineStatus_READY),
		"status.power_state":     enumField("power_state", v1.MachineStatus_ON),
		"status.active_run_id":   {Column: "active_run_id"},
		"cluster":                {Column: "cluster_id"},
		"status.conditions": {Type: filter.Flags, Column: "conditions", Canonical: filter.OneOf(
			providers.Reachable, providers.BMCReachable, providers.Provisioned, providers.InCustomerCluster,
			providers.Drained, providers.Degraded, providers.NeedsIntervention, providers.IdentityConflict, providers.NotErased)},
	})
	for spec, i := new(v1.MachineSpec).ProtoReflect().Descriptor().Fields(), 0; i < spec.Len(); i++ {
		if field := spec.Get(i); field.Kind() == protoreflect.StringKind && !field.IsList() {
			fields["spec."+field.TextName()] = filter.Field{Column: "coalesce(spec->>'" + field.TextName() + "', '')"}
		}
	}
	fields["spec.customer_id"] = filter.Field{Column: "customer_id"}
	return fields
}

// Machine returns one machine.
func (s *Store) Machine(ctx context.Context, id string) (*v1.Machine, error) {
	return machines.get(ctx, s.pool, id)
}

// Machines returns a page of machines.
func (s *Store) Machines(ctx context.Context, query Query) (Page[*v1.Machine], error) {
	return machines.list(ctx, s.pool, query)
}

// RegisterMachines adds machines, or replaces their spec and labels: all of them or none. Their ids
// must differ.
func (s *Store) RegisterMachines(ctx context.Context, requested []*v1.Machine) ([]*v1.Machine, error) {
	ids := make([]string, len(requested))
	for i, machine := range requested {
		ids[i] = machine.GetMachineId()
	}
	return s.changeMachines(ctx, ids, func(i int, machine *v1.Machine, _ time.Time) (*v1.Machine, error) {
		if err := checkEtag(machine, requested[i].GetEtag()); err != nil {
			return nil, err
		}
		if machine == nil {
			machine = &v1.Machine{MachineId: ids[i], Status: &v1.MachineStatus{Phase: v1.MachineStatus_FACTORY_READY}}
		}
		// A hand-over edits the spec, and this may run again.
		lifecycle.Respecify(machine, proto.CloneOf(requested[i].GetSpec()), requested[i].GetLabels())
		return machine, nil
	})
}

// EachMachine visits the machines that pass a filter, in the order of their ids.
func (s *Store) EachMachine(ctx context.Context, filter string, visit func(*v1.Machine)) error {
	return Each(ctx, s.Machines, filter, visit)
}

// UpdateMachine lets edit change a machine, if etag is empty or current.
func (s *Store) UpdateMachine(ctx context.Context, id, etag string, edit func(*v1.Machine) error) (*v1.Machine, error) {
	return s.changeMachine(ctx, id, func(machine *v1.Machine, _ time.Time) error {
		if err := checkEtag(machine, etag); err != nil {
			return err
		}
		return edit(machine)
	})
}

// ClaimProbes returns machines that are due for a probe, and makes them due again after interval.
func (s *Store) ClaimProbes(ctx context.Context, limit int, interval time.Duration) ([]*v1.Machine, error) {
	records, err := s.q.ClaimProbes(ctx, interval.Seconds(), int32(limit))
	if err != nil {
		return nil, err
	}
	due := make([]*v1.Machine, len(records))
	for i, record := range records {
		if due[i], err = decode[*v1.Machine](record); err != nil {
			return nil, err
		}
	}
	return due, nil
}

// Observe lets observe record what was seen of a machine from outside, in its conditions.
func (s *Store) Observe(ctx context.Context, id string, observe func(machine *v1.Machine, now time.Time)) error {
	_, err := s.changeMachine(ctx, id, func(machine *v1.Machine, now time.Time) error {
		observe(machine, now)
		return nil
	})
	return err
}

func checkEtag(machine *v1.Machine, etag string) error {
	// An etag from another site, on a machine that is new here, is of no account.
	if etag != "" && machine != nil && etag != machine.GetEtag() {
		return fault.Aborted.Errorf("machine %s has changed since that etag was read; read it again", machine.GetMachineId())
	}
	return nil
}

func (s *Store) changeMachine(ctx context.Context, id string, edit func(*v1.Machine, time.Time) error) (*v1.Machine, error) {
	changed, err := s.changeMachines(ctx, []string{id}, func(_ int, machine *v1.Machine, now time.Time) (*v1.Machine, error) {
		if machine == nil || !Sees(ctx, machine.GetSpec().GetCustomerId()) {
			return nil, hidden("machine", id)
		}
		return machine, edit(machine, now)
	})
	if err != nil {
		return nil, err
	}
	return changed[0], nil
}

// changeMachines locks machines and saves what edit makes of each. An unknown one is passed as nil.
func (s *Store) changeMachines(ctx context.Context, ids []string, edit func(int, *v1.Machine, time.Time) (*v1.Machine, error)) ([]*v1.Machine, error) {
	before, after := make([]*v1.Machine, len(ids)), make([]*v1.Machine, len(ids))
	change := func(ctx context.Context, t *tx, rows ...db.ReadMachinesRow) (err error) {
		for i, row := range rows {
			if before[i] = nil; row.Record != nil {
				if before[i], err = decode[*v1.Machine](row.Record); err != nil {
					return err
				}
			}
			if after[i], err = edit(i, proto.CloneOf(before[i]), row.Now); err != nil {
				return err
			}
			if err := t.checkChange(ctx, before[i], after[i], row.Now); err != nil {
				return err
			}
			// MACs are taken at the commit, so they can move between these machines.
			if freed := missing(heldMACs(before[i]), heldMACs(after[i])); freed != nil {
				t.hold(t.FreeMacs(ctx, freed, ids[i]))
			}
			t.saveMachine(ctx, before[i], after[i], row.Now)
		}
		return nil
	}
	var err error
	if len(ids) == 1 {
		err = s.machineEdits.do(ctx, ids[0], ids[0], func(ctx context.Context, t *tx, row db.ReadMachinesRow) error { return change(ctx, t, row) })
	} else {
		err = s.inTx(ctx, func(t *tx) error {
			rows, err := t.lockMachines(ctx, ids)
			if err != nil {
				return err
			}
			return change(ctx, t, rows...)
		})
	}
	if violated(err) == "machine_macs_pkey" {
		err = s.explainMACConflict(ctx, after)
	}
	return after, err
}

func (t *tx) lockMachines(ctx context.Context, ids []string) ([]db.ReadMachinesRow, error) {
	t.hold(t.LockMachines(ctx, ids))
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
	lifecycle.NoteLabels(after, before.GetLabels(), TenantOf(ctx) != "")
	lifecycle.NoteSpec(after, before.GetSpec(), TenantOf(ctx) != "")
	if before.GetSpec().GetCustomerId() == after.GetSpec().GetCustomerId() {
		return t.keepOutOfOldCluster(ctx, before, after)
	}
	return t.handOver(ctx, before, after, now)
}

func (s *Store) explainMACConflict(ctx context.Context, wanted []*v1.Machine) error {
	taker, changing := map[string]string{}, map[string]bool{}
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
			return fault.AlreadyExists.Errorf("spec.mac_addresses of machine %s: %s belongs to machine %s; remove it there, or retire that machine",
				taker[owner.Mac], owner.Mac, owner.MachineID)
		}
	}
	return fault.Aborted.Errorf("another request was moving one of these MACs; try again")
}
