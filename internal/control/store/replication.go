package store

import (
	"cmp"
	"context"
	"slices"
	"time"

	"google.golang.org/protobuf/proto"

	v1 "github.com/metalrun/metalrun/gen/metalrun/v1"
)

// BootPosition returns the position of the boot tables, with every change made before the call.
func (s *Store) BootPosition(ctx context.Context) (*v1.BootPosition, error) {
	if err := s.Relay(ctx); err != nil {
		return nil, err
	}
	head, err := s.q.EventHead(ctx)
	return &v1.BootPosition{Revision: head.BootRevision, Stamp: head.BootStamp.UnixMicro()}, err
}

// BootChanges sends one batch that takes an edge from a position to the current one, which it returns.
// Rows are read after the position is, so they may be newer: the next batch sends those again.
func (s *Store) BootChanges(ctx context.Context, from *v1.BootPosition, send func(*v1.BootChanges) error) (*v1.BootPosition, error) {
	head, err := s.q.EventHead(ctx)
	if err != nil {
		return nil, err
	}
	to := &v1.BootPosition{Revision: head.BootRevision, Stamp: head.BootStamp.UnixMicro()}
	batch := &bootBatch{Store: s, send: send, next: &v1.BootChanges{}}
	if !proto.Equal(from, to) {
		err = batch.fill(ctx, from, to)
	}
	if err != nil {
		return nil, err
	}
	batch.next.Position = to
	return to, send(batch.next)
}

// bootBatch splits a batch into messages of about a megabyte.
type bootBatch struct {
	*Store
	send func(*v1.BootChanges) error
	next *v1.BootChanges
	size int
}

func (b *bootBatch) fill(ctx context.Context, from, to *v1.BootPosition) error {
	changes, err := b.q.BootChangesBetween(ctx, cmp.Or(from, to).GetRevision(), to.GetRevision())
	if err != nil {
		return err
	}
	// Asked second, so that retention cannot have removed some of those changes unnoticed.
	known, err := b.q.IsBootPosition(ctx, from.GetRevision(), stampTime(from))
	if err != nil {
		return err
	}
	var machineIDs, profileIDs []string
	for _, change := range changes {
		switch change.Domain {
		case "edges":
			known = false
		case "profile":
			profileIDs = append(profileIDs, change.ResourceID)
		default:
			machineIDs = append(machineIDs, change.ResourceID)
		}
	}

	if known && from.GetRevision() <= to.GetRevision() {
		slices.Sort(machineIDs)
		err = b.addEntries(ctx, slices.Compact(machineIDs))
	} else {
		b.next.Full = true
		if profileIDs, err = b.q.ProfileIDs(ctx); err == nil {
			err = b.EachBootEntry(ctx, b.addEntry)
		}
	}
	if err != nil {
		return err
	}
	return b.addProfiles(ctx, profileIDs)
}

func (b *bootBatch) addEntries(ctx context.Context, machineIDs []string) error {
	for ids := range slices.Chunk(machineIDs, 1000) {
		rows, err := b.q.BootEntriesByID(ctx, ids)
		if err != nil {
			return err
		}
		if err := visitEntries(rows, b.addEntry); err != nil {
			return err
		}
		found := map[string]bool{}
		for _, row := range rows {
			found[row.MachineID] = true
		}
		for _, id := range ids {
			if !found[id] {
				if err := b.makeRoom(len(id)); err != nil {
					return err
				}
				b.next.RemovedMachineIds = append(b.next.RemovedMachineIds, id)
			}
		}
	}
	return nil
}

func (b *bootBatch) addEntry(entry *v1.BootEntry) error {
	err := b.makeRoom(proto.Size(entry))
	b.next.Entries = append(b.next.Entries, entry)
	return err
}

func (b *bootBatch) addProfiles(ctx context.Context, profileIDs []string) error {
	for ids := range slices.Chunk(profileIDs, 100) {
		rows, err := b.q.ProfilesByID(ctx, ids)
		if err != nil {
			return err
		}
		for i, record := range rows {
			if err := b.makeRoom(len(record) + len(ids[i])); err != nil {
				return err
			}
			if record == nil {
				b.next.RemovedProfileIds = append(b.next.RemovedProfileIds, ids[i])
				continue
			}
			profile, err := decode[*v1.BootProfile](record)
			if err != nil {
				return err
			}
			b.next.Profiles = append(b.next.Profiles, profile)
		}
	}
	return nil
}

func (b *bootBatch) makeRoom(size int) (err error) {
	if b.size > 0 && b.size+size > 1<<20 {
		err = b.send(b.next)
		b.next, b.size = &v1.BootChanges{}, 0
	}
	b.size += size
	return err
}

// stampTime is the time that a position's stamp stands for. One that no database gave matches nothing.
func stampTime(position *v1.BootPosition) time.Time {
	return time.UnixMicro(min(max(position.GetStamp(), 0), 1<<55))
}

// RequestFullSync has every edge copy the boot tables afresh.
func (s *Store) RequestFullSync(ctx context.Context) error {
	return s.inTx(ctx, func(t *tx) error {
		t.emitBoot(&v1.Event{Type: "edges.sync_requested"}, true)
		return nil
	})
}
