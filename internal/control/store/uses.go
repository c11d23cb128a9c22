package store

import (
	"cmp"
	"context"
	"errors"
	"strings"

	"github.com/jackc/pgx/v5"
	"google.golang.org/protobuf/proto"

	v1 "github.com/metalrun/metalrun/gen/metalrun/v1"
	"github.com/metalrun/metalrun/internal/fault"
)

// uses lists the resources that a row refers to, each as "noun/id".
type uses []string

func (u *uses) add(noun string, ids ...string) {
	for _, id := range ids {
		if id != "" {
			*u = append(*u, noun+"/"+id)
		}
	}
}

func machineUses(machine *v1.Machine) uses {
	spec := machine.GetSpec()
	refs := uses{}
	refs.add("image", spec.GetImage())
	refs.add("cluster", spec.GetTargetClusterRef())
	refs.add("credential", spec.GetBmcCredentialRef(), spec.GetSshCredentialRef())
	for _, hop := range spec.GetSshJumpHosts() {
		refs.add("credential", hop.GetCredentialRef())
	}
	return refs
}

func planUses(plan *v1.Plan) uses {
	refs := uses{}
	for _, step := range plan.GetSteps() {
		refs.add("image", step.GetRepave().GetImage())
	}
	refs.add("cluster", planClusters(plan)...)
	return refs
}

// planClusters returns the clusters that a plan's steps name.
func planClusters(plan *v1.Plan) (ids []string) {
	for _, step := range plan.GetSteps() {
		id := cmp.Or(step.GetDrain().GetClusterRef(), step.GetJoin().GetClusterRef(), step.GetVerify().GetClusterRef())
		if id != "" {
			ids = append(ids, id)
		}
	}
	return ids
}

// deleteUnused deletes a resource unless a machine, a queued run, a rollout that has not ended or a plan refers to it.
func deleteUnused[T proto.Message](ctx context.Context, s *Store, from table[T], id string, ignorePlans bool) error {
	return s.inTx(ctx, func(t *tx) error {
		if err := from.delete(ctx, t, id, false); err != nil {
			return err
		}
		user, err := t.findUser(ctx, Ref{from.noun, id}, ignorePlans)
		if errors.Is(err, pgx.ErrNoRows) {
			return nil
		}
		if err != nil {
			return err
		}
		if strings.HasPrefix(user, "plan ") {
			user += "; set force to delete it all the same"
		}
		return fault.FailedPrecondition.Errorf("%s %s is in use by %s", from.noun, id, user)
	})
}

// findUser names something that refers to a resource. Its error is pgx.ErrNoRows if nothing does.
func (t *tx) findUser(ctx context.Context, ref Ref, ignorePlans bool) (string, error) {
	if ref.Noun == "image" {
		records, err := t.UnfinishedRollouts(ctx)
		if err != nil {
			return "", err
		}
		for _, record := range records {
			rollout, err := decode[*v1.Rollout](record)
			if err != nil {
				return "", err
			}
			if rollout.GetImage() == ref.ID {
				return "rollout " + rollout.GetRolloutId(), nil
			}
		}
	}
	if ref.Noun == "credential" {
		id, err := t.ImageWithCredential(ctx, ref.ID)
		if !errors.Is(err, pgx.ErrNoRows) {
			return "image " + id, err
		}
	}
	return t.FindUser(ctx, ref.Noun+"/"+ref.ID, ignorePlans)
}
