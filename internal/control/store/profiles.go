package store

import (
	"context"
	"errors"

	"github.com/jackc/pgx/v5"

	"github.com/metalrun/metalrun/gen/db"
	v1 "github.com/metalrun/metalrun/gen/metalrun/v1"
	"github.com/metalrun/metalrun/internal/fault"
)

var profiles = table[*v1.BootProfile]{
	noun:    "profile",
	from:    "boot.profiles",
	key:     "profile_id",
	large:   true,
	fields:  textFields("profile_id", "role", "machine_id"),
	visible: "machine_id IN (SELECT machines.machine_id FROM machines WHERE " + toItsCustomer + ")",
}

// Profile returns one boot profile.
func (s *Store) Profile(ctx context.Context, id string) (*v1.BootProfile, error) {
	return profiles.get(ctx, s.pool, id)
}

// Profiles returns a page of boot profiles.
func (s *Store) Profiles(ctx context.Context, query Query) (Page[*v1.BootProfile], error) {
	return profiles.list(ctx, s.pool, query)
}

// PutProfile stores a boot profile.
func (s *Store) PutProfile(ctx context.Context, profile *v1.BootProfile) error {
	id := profile.GetProfileId()
	role := profile.GetRole()
	machineID := profile.GetMachineId()
	err := s.inTx(ctx, func(t *tx) error {
		customer, err := t.lockProfile(ctx, id, machineID)
		if err != nil {
			return err
		}
		changed := profiles.changes(ctx, t, id, profile)
		t.emitBoot(&v1.Event{
			Type:          "profile.saved",
			ResourceId:    id,
			MachineId:     machineID,
			CustomerId:    customer,
			ChangedFields: changed,
			Snapshot:      &v1.Event_Profile{Profile: profile},
		}, true)
		return t.PutProfile(ctx, db.PutProfileParams{ProfileID: id, Record: t.encode(profile), Role: role, MachineID: machineID})
	})
	if violatedConstraint(err) == "one_profile_per_target" {
		other, err := profileFor(ctx, s.q, role, machineID)
		if err != nil {
			return err
		}
		target := role + machineID // only one of them is set
		return fault.AlreadyExists.Errorf("%s already has the profile %s; replace or delete that one", target, other.GetProfileId())
	}
	return err
}

var errRoleProfile = fault.PermissionDenied.Errorf("a tenant's profile must be for one machine, and not for a role")

// CheckProfileTarget says early why the caller may not have a profile for a machine, or with "" for a role.
func (s *Store) CheckProfileTarget(ctx context.Context, machineID string) error {
	if TenantOf(ctx) == "" {
		return nil
	}
	if machineID == "" {
		return errRoleProfile
	}
	_, err := s.Machine(ctx, machineID)
	return err
}

// lockProfile keeps a profile's machine from changing customer until the commit, and returns that
// customer. A tenant may have profiles only for single machines of its own.
func (t *tx) lockProfile(ctx context.Context, id, machineID string) (customer string, err error) {
	if _, err := t.lockMachines(ctx, []string{machineID}); err != nil {
		return "", err
	}
	t.deferErr(t.LockProfileID(ctx, id))
	machine, err := machines.get(ctx, t, machineID)
	switch {
	case TenantOf(ctx) == "" && fault.KindOf(err) == fault.NotFound:
		return "", nil
	case machineID == "":
		return "", errRoleProfile
	case err != nil:
		return "", err
	}
	_, errAsCaller := profiles.get(ctx, t, id)
	_, errAsSite := profiles.get(unscoped(ctx), t, id)
	belongsToAnother := errAsSite == nil && errAsCaller != nil
	if belongsToAnother {
		return "", fault.AlreadyExists.Errorf("the profile_id %s is taken; use a new one", id)
	}
	return machine.GetSpec().GetCustomerId(), nil
}

// DeleteProfile removes a boot profile that applies to no machine, or with force any.
func (s *Store) DeleteProfile(ctx context.Context, id string, force bool) error {
	return s.inTx(ctx, func(t *tx) error {
		t.deferErr(t.LockProfileID(ctx, id))
		if _, err := profiles.get(ctx, t, id); err != nil {
			return err
		}
		user, err := t.ProfileUser(ctx, id)
		unused := errors.Is(err, pgx.ErrNoRows)
		if err != nil && !unused {
			return err
		}
		if !unused && !force {
			return fault.FailedPrecondition.Errorf("profile %s is in use by machine %s; set force to delete it all the same", id, user)
		}
		return profiles.delete(ctx, t, id, true)
	})
}

// profileFor returns the profile of a role or of a machine, or nil.
func profileFor(ctx context.Context, q *db.Queries, role, machineID string) (*v1.BootProfile, error) {
	record, err := q.ProfileFor(ctx, role, machineID)
	if errors.Is(err, pgx.ErrNoRows) {
		return nil, nil
	}
	if err != nil {
		return nil, err
	}
	return decode[*v1.BootProfile](record)
}
