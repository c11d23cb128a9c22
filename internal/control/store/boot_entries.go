package store

import (
	"cmp"
	"context"
	"errors"

	"github.com/jackc/pgx/v5"
	"google.golang.org/protobuf/proto"

	"github.com/metalrun/metalrun/gen/db"
	v1 "github.com/metalrun/metalrun/gen/metalrun/v1"
	"github.com/metalrun/metalrun/internal/control/lifecycle"
	"github.com/metalrun/metalrun/internal/fault"
	"github.com/metalrun/metalrun/internal/network/mac"
)

// bootEntry is what the edges know of a machine, or nil for one that must not netboot.
func bootEntry(machine *v1.Machine) *v1.BootEntry {
	if !inUse(machine) {
		return nil
	}
	id, spec := machine.GetMachineId(), machine.GetSpec()
	return &v1.BootEntry{
		MachineId:    id,
		MacAddresses: spec.GetMacAddresses(),
		Hostname:     lifecycle.Hostname(machine),
		Ip:           spec.GetIp(),
		Labels:       machine.GetLabels(),
		Architecture: cmp.Or(spec.GetArchitecture(), "amd64"),
		Network:      spec.GetNetwork(),
		InstanceId:   cmp.Or(machine.GetStatus().GetOs().GetInstanceId(), id),
	}
}

// saveBootEntry writes an entry if it has changed, and reports whether it had.
func (t *tx) saveBootEntry(ctx context.Context, before, after *v1.BootEntry) bool {
	switch {
	case proto.Equal(before, after):
		return false
	case after == nil:
		t.deferErr(t.DeleteBootEntry(ctx, before.GetMachineId()))
	default:
		add(&t.rows.entryIDs, after.GetMachineId())
		add(&t.rows.entries, t.encode(after))
	}
	return true
}

func entryOf(row db.BootEntry) (*v1.BootEntry, error) {
	entry, err := decode[*v1.BootEntry](row.Record)
	if err != nil {
		return nil, err
	}
	entry.InstallerToken = row.InstallerToken
	return entry, nil
}

// EachBootEntry visits every entry.
func (s *Store) EachBootEntry(ctx context.Context, visit func(*v1.BootEntry) error) error {
	after := ""
	for {
		rows, err := s.q.BootEntriesAfter(ctx, after, 2000)
		if err != nil {
			return err
		}
		if len(rows) == 0 {
			return nil
		}
		if err := visitEntries(rows, visit); err != nil {
			return err
		}
		after = rows[len(rows)-1].MachineID
	}
}

func visitEntries(rows []db.BootEntry, visit func(*v1.BootEntry) error) error {
	for _, row := range rows {
		entry, err := entryOf(row)
		if err != nil {
			return err
		}
		if err := visit(entry); err != nil {
			return err
		}
	}
	return nil
}

// BootFacts returns what decides a MAC's boot: its machine's entry, and the profiles of the machine and
// of its role. Each is nil if there is none.
func (s *Store) BootFacts(ctx context.Context, addr mac.Addr) (entry *v1.BootEntry, own, role *v1.BootProfile, err error) {
	row, err := s.q.BootEntryByMac(ctx, addr.String())
	if errors.Is(err, pgx.ErrNoRows) {
		return nil, nil, nil, nil
	}
	if err != nil {
		return nil, nil, nil, err
	}
	entry, err = entryOf(row)
	if err != nil {
		return nil, nil, nil, err
	}
	if TenantOf(ctx) != "" {
		_, err := s.Machine(ctx, entry.GetMachineId())
		if fault.KindOf(err) == fault.NotFound {
			// Another's MAC reads as one that nobody has.
			return nil, nil, nil, nil
		}
		if err != nil {
			return nil, nil, nil, err
		}
	}

	own, err = profileFor(ctx, s.q, "", entry.GetMachineId())
	if err != nil {
		return nil, nil, nil, err
	}
	role, err = profileFor(ctx, s.q, entry.GetLabels()["role"], "")
	if err != nil {
		return nil, nil, nil, err
	}
	return entry, own, role, nil
}
