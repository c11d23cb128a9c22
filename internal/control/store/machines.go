package store

import (
	"context"
	"time"

	"google.golang.org/protobuf/proto"
	"google.golang.org/protobuf/reflect/protoreflect"

	v1 "github.com/metalrun/metalrun/gen/metalrun/v1"
	"github.com/metalrun/metalrun/internal/control/filter"
	"github.com/metalrun/metalrun/internal/control/lifecycle"
	"github.com/metalrun/metalrun/internal/fault"
	"github.com/metalrun/metalrun/providers"
)

var machines = table[*v1.Machine]{
	noun:    "machine",
	from:    "machines",
	key:     "machine_id",
	large:   true,
	visible: toItsCustomer,
	fields:  machineFields(),
}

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
	specFields := new(v1.MachineSpec).ProtoReflect().Descriptor().Fields()
	for i := range specFields.Len() {
		field := specFields.Get(i)
		if field.Kind() == protoreflect.StringKind && !field.IsList() {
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
		due[i], err = decode[*v1.Machine](record)
		if err != nil {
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
