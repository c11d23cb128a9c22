package store

import (
	"context"
	"crypto/sha256"
	"fmt"
	"maps"
	"slices"
	"time"

	"google.golang.org/protobuf/proto"

	"github.com/metalrun/metalrun/gen/db"
	v1 "github.com/metalrun/metalrun/gen/metalrun/v1"
	"github.com/metalrun/metalrun/internal/control/identity"
	"github.com/metalrun/metalrun/internal/control/lifecycle"
	"github.com/metalrun/metalrun/providers"
)

// Runs are refused by the table machine_identities, which is written with each machine. The condition
// IdentityConflict only shows that to people. It is set after the commit, when the machines of other
// transactions can be seen and locked.

// reidentified is what a transaction has done to identities.
type reidentified struct {
	// machines have new identities. They are the transaction's replies, and get their marks too.
	machines map[string]*v1.Machine
	// freed has the keys that a marked machine had before.
	freed [][]byte
}

func keyOf(claim identity.Claim) []byte {
	digest := sha256.Sum256([]byte(claim.Key))
	return digest[:16]
}

// partOf is a digest too, since a URL's path may hold what Postgres cannot.
func partOf(claim identity.Claim) string {
	if claim.Part == "" {
		return ""
	}
	return fmt.Sprintf("%.12x", sha256.Sum256([]byte(claim.Part)))
}

func isMarked(machine *v1.Machine) bool {
	return lifecycle.Holds(machine.GetStatus(), providers.IdentityConflict)
}

// saveIdentities replaces a machine's rows, if its identities have changed.
func (t *tx) saveIdentities(before, after *v1.Machine) {
	sameCluster := before.GetStatus().GetClusterId() == after.GetStatus().GetClusterId()
	if before.GetEtag() == after.GetEtag() && inUse(before) == inUse(after) && sameCluster {
		return
	}
	old := identity.Of(before)
	if slices.Equal(old, identity.Of(after)) {
		return
	}
	t.writeIdentities(after, before != nil)
	t.reidentified.machines[after.GetMachineId()] = after
	if isMarked(before) {
		for _, claim := range old {
			add(&t.reidentified.freed, keyOf(claim))
		}
	}
}

func (t *tx) writeIdentities(machine *v1.Machine, replacing bool) {
	if replacing {
		add(&t.rows.oldIdentities, machine.GetMachineId())
	}
	row := &t.rows.identities
	for _, claim := range identity.Of(machine) {
		add(&row.MachineIds, machine.GetMachineId())
		add(&row.Fields, string(claim.Field))
		add(&row.Keys, keyOf(claim))
		add(&row.Parts, partOf(claim))
	}
}

// conflictsOf returns a few conflicts for each contested field of some machines, by machine.
func conflictsOf(ctx context.Context, q *db.Queries, ids []string) (map[string][]identity.Conflict, error) {
	rows, err := q.Rivals(ctx, ids)
	if err != nil {
		return nil, err
	}
	conflicts := map[string][]identity.Conflict{}
	for _, row := range rows {
		conflicts[row.MachineID] = append(conflicts[row.MachineID], identity.Conflict{
			MachineID:       row.MachineID,
			Field:           identity.Field(row.Field),
			RivalID:         row.RivalID,
			RivalField:      identity.Field(row.RivalField),
			RivalCustomerID: row.RivalCustomerID,
		})
	}
	return conflicts, nil
}

// markAround updates the marks of the machines that a committed transaction changed, and of their rivals.
func (s *Store) markAround(ctx context.Context, changed reidentified) error {
	conflicts, err := conflictsOf(ctx, s.q, slices.Collect(maps.Keys(changed.machines)))
	if err != nil {
		return err
	}
	var ids []string
	if len(changed.freed) > 0 {
		ids, err = s.q.IdentityHolders(ctx, changed.freed)
		if err != nil {
			return err
		}
	}
	for id, machine := range changed.machines {
		if isMarked(machine) || len(conflicts[id]) > 0 {
			add(&ids, id)
		}
		for _, conflict := range conflicts[id] {
			add(&ids, conflict.RivalID)
		}
	}
	return s.updateMarks(ctx, ids, func(marked *v1.Machine) {
		reply := changed.machines[marked.GetMachineId()]
		if reply != nil && reply.GetEtag() == marked.GetEtag() {
			reply.Status = marked.GetStatus()
			reply.UpdatedAt = marked.GetUpdatedAt()
		}
	})
}

// MarkConflicts mends every mark that a crash or a race has left wrong.
func (s *Store) MarkConflicts(ctx context.Context) error {
	ids, err := s.q.SuspectedOfConflicts(ctx)
	if err != nil {
		return err
	}
	return s.updateMarks(ctx, ids, func(*v1.Machine) {})
}

// updateMarks sets or drops IdentityConflict on machines, and passes each to saved as it is then.
func (s *Store) updateMarks(ctx context.Context, ids []string, saved func(*v1.Machine)) error {
	slices.Sort(ids)
	for batch := range slices.Chunk(slices.Compact(ids), 500) {
		err := s.inTx(ctx, func(t *tx) error { return t.updateMarks(ctx, batch, saved) })
		if err != nil {
			return err
		}
	}
	return nil
}

func (t *tx) updateMarks(ctx context.Context, ids []string, saved func(*v1.Machine)) error {
	rows, err := t.lockMachines(ctx, ids)
	if err != nil {
		return err
	}
	conflicts, err := conflictsOf(ctx, t.Queries, ids)
	if err != nil {
		return err
	}
	mark := func(machine *v1.Machine, now time.Time) error {
		if own := conflicts[machine.GetMachineId()]; len(own) > 0 {
			lifecycle.SetCondition(machine.GetStatus(), identity.Mark(machine, own), now)
		} else {
			lifecycle.DropConditions(machine.GetStatus(), providers.IdentityConflict)
		}
		return nil
	}
	return t.editEach(ctx, rows, mark, saved)
}

// editEach saves what edit makes of each locked machine, and then passes that to saved.
func (t *tx) editEach(ctx context.Context, rows []db.ReadMachinesRow, edit machineEdit, saved func(*v1.Machine)) error {
	for _, row := range rows {
		before, err := decode[*v1.Machine](row.Record)
		if err != nil {
			return err
		}
		after := proto.CloneOf(before)
		if err := edit(after, row.Now); err != nil {
			return err
		}
		t.saveMachine(ctx, before, after, row.Now)
		saved(after)
	}
	return nil
}

// MACOfAnother returns one of some MACs that a machine other than this one holds, or "".
func (s *Store) MACOfAnother(ctx context.Context, machineID string, macs []string) (string, error) {
	owners, err := s.q.MacOwners(ctx, macs)
	if err != nil {
		return "", err
	}
	for _, owner := range owners {
		if owner.MachineID != machineID {
			return owner.Mac, nil
		}
	}
	return "", nil
}
