package store

import (
	"context"
	"errors"
	"fmt"

	"github.com/jackc/pgx/v5"

	"github.com/metalrun/metalrun/gen/db"
	v1 "github.com/metalrun/metalrun/gen/metalrun/v1"
	"github.com/metalrun/metalrun/internal/boot"
	"github.com/metalrun/metalrun/internal/control/identity"
	"github.com/metalrun/metalrun/internal/fault"
)

// Facts is what the admission of a run may ask of the database.
type Facts interface {
	// BootOf returns a machine with the boot profiles that apply to it.
	BootOf(ctx context.Context, machine *v1.Machine) (boot.Machine, error)
	// Conflicts returns some rivals for each of a machine's contested fields.
	Conflicts(ctx context.Context, machineID string) ([]identity.Conflict, error)
	// Require fails unless a resource exists. In a transaction, that then cannot be deleted before the commit.
	Require(ctx context.Context, ref Ref) error
	// ImageStatus returns what the edges last said of an image.
	ImageStatus(ctx context.Context, id string) (*v1.ImageStatus, error)
	// ClusterCustomer returns whose a cluster is: "" for one that is the site's, or is not stored.
	ClusterCustomer(ctx context.Context, id string) (string, error)
}

// Ref names an "image", a "cluster" or a "credential".
type Ref struct{ Noun, ID string }

// Facts returns facts for one request. They are read once, and not again if they change.
func (s *Store) Facts() Facts { return newFacts(s.pool) }

type facts struct {
	conn db.DBTX
	q    *db.Queries
	// roles has the profile of each role that was asked for, or nil.
	roles     map[string]*boot.Profile
	conflicts map[string][]identity.Conflict
	found     map[Ref]bool
	owners    map[string]clusterOwner
	images    map[string]*v1.ImageStatus
}

// clusterOwner says whose a cluster is.
type clusterOwner struct {
	// customer is "" for a cluster that is the site's, or is not stored.
	customer string
	stored   bool
}

func newFacts(conn db.DBTX) *facts {
	return &facts{
		conn:      conn,
		q:         db.New(conn),
		roles:     map[string]*boot.Profile{},
		conflicts: map[string][]identity.Conflict{},
		found:     map[Ref]bool{},
		owners:    map[string]clusterOwner{},
		images:    map[string]*v1.ImageStatus{},
	}
}

func (f *facts) BootOf(ctx context.Context, machine *v1.Machine) (boot.Machine, error) {
	role := machine.GetLabels()["role"]
	if _, known := f.roles[role]; !known && role != "" {
		profile, err := profileFor(ctx, f.q, role, "")
		if err != nil {
			return boot.Machine{}, err
		}
		f.roles[role] = boot.Compile(profile)
	}
	own, err := profileFor(ctx, f.q, "", machine.GetMachineId())
	if err != nil {
		return boot.Machine{}, err
	}
	return boot.Machine{Entry: bootEntry(machine), Own: boot.Compile(own), Role: f.roles[role]}, nil
}

func (f *facts) Conflicts(ctx context.Context, machineID string) ([]identity.Conflict, error) {
	if _, known := f.conflicts[machineID]; !known {
		if err := f.loadConflicts(ctx, []string{machineID}); err != nil {
			return nil, err
		}
	}
	return f.conflicts[machineID], nil
}

// loadConflicts spares a batch of machines a query each.
func (f *facts) loadConflicts(ctx context.Context, ids []string) error {
	conflicts, err := conflictsOf(ctx, f.q, ids)
	if err != nil {
		return err
	}
	for _, id := range ids {
		f.conflicts[id] = conflicts[id]
	}
	return nil
}

// referable is a table that a Ref can name.
type referable interface {
	preventDeletion(ctx context.Context, conn db.DBTX, id string) error
	hint(ctx context.Context, conn db.DBTX, typed string) string
}

var tablesByNoun = map[string]referable{"image": images, "cluster": clusters, "credential": credentials}

func (f *facts) Require(ctx context.Context, ref Ref) error {
	if f.found[ref] {
		return nil
	}
	from := tablesByNoun[ref.Noun]
	err := from.preventDeletion(ctx, f.conn, ref.ID)
	if errors.Is(err, pgx.ErrNoRows) {
		hint := from.hint(ctx, f.conn, ref.ID)
		if hint == "" {
			hint = fmt.Sprintf("; an admin can add it with: metalrun %s add", ref.Noun)
		}
		return fault.FailedPrecondition.Errorf("there is no %s %q%s", ref.Noun, ref.ID, hint)
	}
	if err != nil {
		return err
	}
	f.found[ref] = true
	return nil
}

func (f *facts) ImageStatus(ctx context.Context, id string) (*v1.ImageStatus, error) {
	if status, known := f.images[id]; known {
		return status, nil
	}
	state, err := imageState(ctx, f.q, id, "", 0)
	if err != nil {
		return nil, err
	}
	f.images[id] = state.Image.GetStatus()
	return f.images[id], nil
}

func (f *facts) ClusterCustomer(ctx context.Context, id string) (string, error) {
	owner, err := f.ownerOfCluster(ctx, id)
	return owner.customer, err
}

func (f *facts) ownerOfCluster(ctx context.Context, id string) (clusterOwner, error) {
	if owner, known := f.owners[id]; known {
		return owner, nil
	}
	customer, err := f.q.ClusterCustomer(ctx, id)
	absent := errors.Is(err, pgx.ErrNoRows)
	if err != nil && !absent {
		return clusterOwner{}, err
	}
	owner := clusterOwner{customer: customer, stored: !absent}
	f.owners[id] = owner
	return owner, nil
}
