package store

import (
	"context"
	"strings"
	"time"

	v1 "github.com/metalrun/metalrun/gen/metalrun/v1"
	"github.com/metalrun/metalrun/internal/control/lifecycle"
)

// UpgradeMachines gives the machines that format 1 stored what a migration in SQL cannot work out: their
// identities, and which labels are their tenant's. Such a machine is known by having no identity.
func (s *Store) UpgradeMachines(ctx context.Context) error {
	after := ""
	for {
		ids, err := s.q.MachinesWithNoIdentity(ctx, after, 500)
		if err != nil {
			return err
		}
		if len(ids) == 0 && after == "" {
			return nil
		}
		if len(ids) == 0 {
			return s.MarkConflicts(ctx)
		}
		err = s.inTx(ctx, func(t *tx) error { return t.upgradeMachines(ctx, ids) })
		if err != nil {
			return err
		}
		after = ids[len(ids)-1]
	}
}

func (t *tx) upgradeMachines(ctx context.Context, ids []string) error {
	rows, err := t.lockMachines(ctx, ids)
	if err != nil {
		return err
	}
	upgrade := func(machine *v1.Machine, _ time.Time) error {
		t.writeIdentities(machine, true)
		return t.recallTenantLabels(ctx, machine)
	}
	return t.editEach(ctx, rows, upgrade, func(*v1.Machine) {})
}

// recallTenantLabels goes by the events that are still kept, and knows only the writers that had API tokens.
func (t *tx) recallTenantLabels(ctx context.Context, machine *v1.Machine) error {
	customer := machine.GetSpec().GetCustomerId()
	if customer == "" || len(machine.GetLabels()) == 0 {
		return nil
	}
	edits, err := t.EditsOfMachine(ctx, customer, machine.GetMachineId())
	if err != nil {
		return err
	}
	for _, edit := range edits {
		event, err := decode[*v1.Event](edit.Record)
		if err != nil {
			return err
		}
		for _, field := range event.GetChangedFields() {
			if key, isLabel := strings.CutPrefix(field, "labels."); isLabel {
				lifecycle.NoteLabel(machine, &v1.TenantLabel{Key: key}, edit.ByTenant)
			}
		}
	}
	return nil
}
