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
	return s.relayedBootPosition(ctx)
}

// relayedBootPosition counts only the changes whose events have been numbered.
func (s *Store) relayedBootPosition(ctx context.Context) (*v1.BootPosition, error) {
	head, err := s.q.EventHead(ctx)
	if err != nil {
		return nil, err
	}
	return &v1.BootPosition{Revision: head.BootRevision, Stamp: head.BootStamp.UnixMicro()}, nil
}

// BootChanges sends one batch that takes an edge from a position to the current one, which it returns.
// Rows are read after the position is, so they may be newer: the next batch sends those again.
func (s *Store) BootChanges(ctx context.Context, from *v1.BootPosition, send func(*v1.BootChanges) error) (*v1.BootPosition, error) {
	to, err := s.relayedBootPosition(ctx)
	if err != nil {
		return nil, err
	}
	batch := &bootBatch{Store: s, send: send, next: &v1.BootChanges{}}
	if !proto.Equal(from, to) {
		if err := batch.fill(ctx, from, to); err != nil {
			return nil, err
		}
	}
	batch.next.Position = to
	err = send(batch.next)
	return to, err
}

// bootBatch splits a batch into messages of about a megabyte.
type bootBatch struct {
	*Store
	send func(*v1.BootChanges) error
	next *v1.BootChanges
	size int
}

func (b *bootBatch) fill(ctx context.Context, from, to *v1.BootPosition) error {
	since := cmp.Or(from, to) // an edge with no position gets everything, and needs no list of changes
	changes, err := b.q.BootChangesBetween(ctx, since.GetRevision(), to.GetRevision())
	if err != nil {
		return err
	}
	// Asked second, so that retention cannot have removed some of those changes unnoticed.
	known, err := b.q.IsBootPosition(ctx, from.GetRevision(), stampTime(from))
	if err != nil {
		return err
	}
	needsAll := !known || from.GetRevision() > to.GetRevision()
	var machineIDs, profileIDs []string
	for _, change := range changes {
		switch change.Domain {
		case "edges":
			needsAll = true
		case "profile":
			profileIDs = append(profileIDs, change.ResourceID)
		default:
			machineIDs = append(machineIDs, change.ResourceID)
		}
	}

	if needsAll {
		return b.addAll(ctx)
	}
	slices.Sort(machineIDs)
	if err := b.addEntries(ctx, slices.Compact(machineIDs)); err != nil {
		return err
	}
	return b.addProfiles(ctx, profileIDs)
}

// addAll makes the batch a full copy of the boot tables.
func (b *bootBatch) addAll(ctx context.Context) error {
	b.next.Full = true
	profileIDs, err := b.q.ProfileIDs(ctx)
	if err != nil {
		return err
	}
	if err := b.EachBootEntry(ctx, b.addEntry); err != nil {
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
			if found[id] {
				continue
			}
			if err := b.makeRoom(len(id)); err != nil {
				return err
			}
			b.next.RemovedMachineIds = append(b.next.RemovedMachineIds, id)
		}
	}
	return nil
}

func (b *bootBatch) addEntry(entry *v1.BootEntry) error {
	if err := b.makeRoom(proto.Size(entry)); err != nil {
		return err
	}
	b.next.Entries = append(b.next.Entries, entry)
	return nil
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

// makeRoom counts size more bytes, after sending the message so far if they would not fit in it.
func (b *bootBatch) makeRoom(size int) error {
	const maxMessageBytes = 1 << 20
	if b.size > 0 && b.size+size > maxMessageBytes {
		if err := b.send(b.next); err != nil {
			return err
		}
		b.next = &v1.BootChanges{}
		b.size = 0
	}
	b.size += size
	return nil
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
