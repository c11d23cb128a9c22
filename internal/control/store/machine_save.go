package store

import (
	"context"
	"crypto/sha256"
	"encoding/hex"
	"encoding/json"
	"fmt"
	"slices"
	"strings"
	"time"

	"google.golang.org/protobuf/encoding/protojson"
	"google.golang.org/protobuf/proto"
	"google.golang.org/protobuf/types/known/timestamppb"

	"github.com/metalrun/metalrun/gen/db"
	v1 "github.com/metalrun/metalrun/gen/metalrun/v1"
	"github.com/metalrun/metalrun/internal/control/lifecycle"
)

// saveMachine writes what differs between two states of a locked machine, with all that follows from
// it: MACs taken, identities, the boot entry, the next probe and the event. before is nil for a new machine.
func (t *tx) saveMachine(ctx context.Context, before, after *v1.Machine, now time.Time) {
	id := after.GetMachineId()
	status := after.GetStatus()
	status.EffectiveState = lifecycle.EffectiveState(status)
	digest := sha256.Sum256(t.encode(&v1.Machine{Labels: after.GetLabels(), Spec: after.GetSpec()}))
	after.Etag = hex.EncodeToString(digest[:8])
	if proto.Equal(before, after) {
		return
	}
	if t.saved[id] {
		t.deferErr(fmt.Errorf("machine %s was saved twice in one transaction", id))
	}
	t.saved[id] = true
	after.UpdatedAt = timestamppb.New(now)

	customer := after.GetSpec().GetCustomerId()
	event := &v1.Event{
		Type:          "machine.status_changed",
		ResourceId:    id,
		MachineId:     id,
		CustomerId:    customer,
		ChangedFields: ChangedFields(before, after),
		Snapshot:      &v1.Event_Machine{Machine: after},
	}
	switch {
	case before == nil:
		event.Type = "machine.registered"
		after.CreatedAt = after.GetUpdatedAt()
		t.insertMachine(after)
	case before.GetEtag() != after.GetEtag():
		event.Type = "machine.updated"
		t.deferErr(t.UpdateMachineSpec(ctx, db.UpdateMachineSpecParams{
			MachineID:  id,
			Labels:     jsonObject(after.GetLabels()),
			Spec:       t.specJSON(after),
			Uses:       machineUses(after),
			CustomerID: customer,
			HandOvers:  status.GetHandOvers(),
		}))
		if customer != before.GetSpec().GetCustomerId() {
			event.ChangedFields = withoutLabelKeys(event.GetChangedFields())
		}
	case before.GetStatus().GetPhase() != status.GetPhase():
		event.Type = "machine.phase_changed"
		event.Message = fmt.Sprintf("%s to %s", before.GetStatus().GetPhase(), status.GetPhase())
	}
	if before != nil {
		t.updateMachine(after)
	}

	t.saveIdentities(before, after)
	for _, addr := range missing(heldMACs(after), heldMACs(before)) {
		add(&t.rows.macs, addr)
		add(&t.rows.owners, id)
	}
	if !inUse(after) {
		t.deferErr(t.StopProbing(ctx, id))
	} else if needsProbe(before, after) {
		add(&t.rows.probes, id)
	}
	bootChanged := t.saveBootEntry(ctx, bootEntry(before), bootEntry(after))
	t.emitBoot(event, bootChanged)
}

// needsProbe reports whether a change to a machine that is in use calls for a probe soon.
func needsProbe(before, after *v1.Machine) bool {
	if !inUse(before) || !proto.Equal(before.GetSpec(), after.GetSpec()) {
		return true
	}
	// A run may have mended a machine that did not answer.
	runChanged := before.GetStatus().GetActiveRunId() != after.GetStatus().GetActiveRunId()
	return runChanged && lifecycle.Unreachable(after.GetStatus())
}

// withoutLabelKeys keeps the old customer's keys from the event that the new one sees.
func withoutLabelKeys(paths []string) []string {
	for i, path := range paths {
		if strings.HasPrefix(path, "labels.") {
			paths[i] = "labels"
		}
	}
	return slices.Compact(paths)
}

func (t *tx) insertMachine(machine *v1.Machine) {
	row := &t.rows.newMachines
	add(&row.MachineIds, machine.GetMachineId())
	add(&row.Records, t.encode(machine))
	add(&row.Labels, jsonObject(machine.GetLabels()))
	add(&row.Specs, t.specJSON(machine))
	add(&row.CustomerIds, machine.GetSpec().GetCustomerId())
	add(&row.ClusterIds, lifecycle.ClusterOf(machine))
	add(&row.Uses, strings.Join(machineUses(machine), " "))
	add(&row.Times, machine.GetCreatedAt().AsTime())
}

func (t *tx) updateMachine(machine *v1.Machine) {
	status := machine.GetStatus()
	conditions := map[string]bool{}
	for _, c := range status.GetConditions() {
		conditions[c.GetType()] = c.GetStatus()
	}
	row := &t.rows.machines
	add(&row.MachineIds, machine.GetMachineId())
	add(&row.Records, t.encode(machine))
	add(&row.Phases, status.GetPhase().String())
	add(&row.EffectiveStates, status.GetEffectiveState().String())
	add(&row.ActiveRunIds, status.GetActiveRunId())
	add(&row.Conditions, jsonObject(conditions))
	add(&row.ClusterIds, lifecycle.ClusterOf(machine))
	add(&row.PowerStates, status.GetPowerState().String())
	add(&row.Downs, lifecycle.Down(status))
	add(&row.Times, machine.GetUpdatedAt().AsTime())
}

// inUse reports whether a machine exists and is not retired.
func inUse(machine *v1.Machine) bool {
	return machine != nil && machine.GetStatus().GetPhase() != v1.MachineStatus_RETIRED
}

func heldMACs(machine *v1.Machine) []string {
	if !inUse(machine) {
		return nil
	}
	return machine.GetSpec().GetMacAddresses()
}

// missing returns the members of all that some lacks.
func missing(all, some []string) (rest []string) {
	for _, member := range all {
		if !slices.Contains(some, member) {
			rest = append(rest, member)
		}
	}
	return rest
}

func (t *tx) specJSON(machine *v1.Machine) []byte {
	text, err := protojson.MarshalOptions{UseProtoNames: true}.Marshal(machine.GetSpec())
	t.deferErr(err)
	return text
}

func jsonObject[V string | bool](object map[string]V) []byte {
	if len(object) == 0 {
		return []byte("{}")
	}
	text, _ := json.Marshal(object) // cannot fail for these types
	return text
}
