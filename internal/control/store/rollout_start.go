package store

import (
	"cmp"
	"context"
	"errors"
	"slices"
	"strings"

	"github.com/jackc/pgx/v5"
	"google.golang.org/protobuf/proto"
	"google.golang.org/protobuf/types/known/timestamppb"

	"github.com/metalrun/metalrun/gen/db"
	v1 "github.com/metalrun/metalrun/gen/metalrun/v1"
	"github.com/metalrun/metalrun/internal/control/lifecycle"
	"github.com/metalrun/metalrun/internal/fault"
)

// PreviewRollout works out a rollout from the machines as they are now, and lists them all. It refuses
// one with a machine that could not do the plan.
func (s *Store) PreviewRollout(ctx context.Context, req *v1.StartRolloutRequest, admission Admission) (*v1.RolloutPreview, error) {
	d, err := s.draftRollout(ctx, req, admission)
	if err != nil {
		return nil, err
	}
	return d.RolloutPreview, nil
}

// draft is a rollout that is not stored.
type draft struct {
	*v1.RolloutPreview
	facts *facts
	// handOvers has each machine's count as it was read.
	handOvers map[string]int32
}

func (s *Store) draftRollout(ctx context.Context, req *v1.StartRolloutRequest, admission Admission) (*draft, error) {
	plan, err := s.Plan(ctx, cmp.Or(req.GetPlanId(), admission.DefaultPlan(req.GetType())))
	if err != nil {
		return nil, err
	}
	d := &draft{RolloutPreview: &v1.RolloutPreview{}, facts: newFacts(s.pool), handOvers: map[string]int32{}}
	query := Query{Filter: req.GetFilter(), Limit: 2000}
	for {
		page, err := s.Machines(ctx, query)
		if err != nil {
			return nil, err
		}
		if err := d.addMembers(ctx, page.Items, req, plan, admission); err != nil {
			return nil, err
		}
		if page.Last == "" {
			break
		}
		query.After = page.Last
	}
	slices.SortStableFunc(d.Machines, func(a, b *v1.RolloutMachine) int { return strings.Compare(a.GetGroup(), b.GetGroup()) })
	d.Rollout, err = lifecycle.NewRollout(req, plan, d.RolloutPreview)
	if err != nil {
		return nil, err
	}
	d.Rollout.CustomerId = TenantOf(ctx)
	return d, nil
}

// addMembers makes members of the machines that are not retired, or says why one could not do the plan.
func (d *draft) addMembers(
	ctx context.Context, found []*v1.Machine, req *v1.StartRolloutRequest, plan *v1.Plan, admission Admission,
) error {
	found = slices.DeleteFunc(found, func(machine *v1.Machine) bool { return !inUse(machine) })
	var ids []string
	for _, machine := range found {
		add(&ids, machine.GetMachineId())
	}
	if err := d.facts.loadConflicts(ctx, ids); err != nil {
		return err
	}
	each := &v1.StartRunRequest{Type: req.GetType(), Image: req.GetImage(), Fast: req.GetFast()}
	start := lifecycle.Start{Plan: plan, Request: each}
	for _, machine := range found {
		id := machine.GetMachineId()
		group := lifecycle.GroupName(machine.GetLabels()[req.GetGroupByLabel()])
		d.Machines = append(d.Machines, &v1.RolloutMachine{MachineId: id, Group: group, State: v1.RolloutMachine_WAITING})
		d.handOvers[id] = machine.GetStatus().GetHandOvers()
		if lifecycle.Down(machine.GetStatus()) {
			d.Unavailable++
		}
		if err := d.facts.checkTenancy(ctx, machine, plan); err != nil {
			return err
		}
		run := start.Run("preview", machine)
		if err := admission.Admit(ctx, run, machine, plan, d.facts); err != nil {
			return err
		}
		addWarnings(d.RolloutPreview, run)
	}
	return nil
}

// addWarnings keeps the first few that differ, each with the first machine that has it.
func addWarnings(preview *v1.RolloutPreview, run *v1.Run) {
	for _, warning := range run.GetWarnings() {
		same := func(known string) bool { return strings.HasSuffix(known, warning) }
		if len(preview.GetWarnings()) < 20 && !slices.ContainsFunc(preview.GetWarnings(), same) {
			preview.Warnings = append(preview.Warnings, "machine "+run.GetMachineId()+": "+warning)
		}
	}
}

// StartRollout stores a rollout, or returns the one that the request has already made.
func (s *Store) StartRollout(ctx context.Context, req *v1.StartRolloutRequest, admission Admission) (*v1.Rollout, error) {
	// A repeat must not depend on the machines, which may have ceased to match.
	rollout, err := replayRollout(ctx, s.q, req)
	if !errors.Is(err, pgx.ErrNoRows) {
		return rollout, err
	}
	d, err := s.draftRollout(ctx, req, admission)
	if err != nil {
		return nil, err
	}
	err = s.inTx(ctx, func(t *tx) error {
		// A repeat may have stored it meanwhile.
		rollout, err = replayRollout(ctx, t.Queries, req)
		if !errors.Is(err, pgx.ErrNoRows) {
			return err
		}
		if err := t.checkRolloutQuota(ctx, s.quotas); err != nil {
			return err
		}
		rollout = d.GetRollout()
		return t.insertRollout(ctx, d, req)
	})
	return rollout, err
}

func (t *tx) insertRollout(ctx context.Context, d *draft, req *v1.StartRolloutRequest) error {
	// What the draft needs may have been deleted since.
	if _, err := t.lockPlan(ctx, d.GetRollout().GetPlanId()); err != nil {
		return err
	}
	for ref := range d.facts.found {
		if err := t.facts.Require(ctx, ref); err != nil {
			return err
		}
	}
	now, err := t.Now(ctx)
	if err != nil {
		return err
	}
	rollout := d.GetRollout()
	rollout.RolloutId = newID("rollout", now)
	rollout.CreatedAt = timestamppb.New(now)
	t.deferErr(t.InsertRollout(ctx, db.InsertRolloutParams{
		RolloutID:  rollout.GetRolloutId(),
		Record:     t.encode(rollout),
		RequestID:  req.GetRequestId(),
		Request:    t.encode(req),
		Type:       rollout.GetType(),
		PlanID:     rollout.GetPlanId(),
		CreatedAt:  now,
		CustomerID: rollout.GetCustomerId(),
	}))
	members := db.InsertRolloutMachinesParams{RolloutID: rollout.GetRolloutId()}
	for _, member := range d.GetMachines() {
		add(&members.MachineIds, member.GetMachineId())
		add(&members.Groups, member.GetGroup())
		add(&members.HandOvers, d.handOvers[member.GetMachineId()])
	}
	t.deferErr(t.InsertRolloutMachines(ctx, members))
	t.emitRollout(nil, rollout, "rollout.created")
	return nil
}

// replayRollout returns the rollout that a request has already made. Its error is pgx.ErrNoRows if there is none.
func replayRollout(ctx context.Context, q *db.Queries, req *v1.StartRolloutRequest) (*v1.Rollout, error) {
	row, err := q.RolloutByRequest(ctx, TenantOf(ctx), req.GetRequestId())
	if err != nil {
		return nil, err
	}
	rollout, err := decode[*v1.Rollout](row.Record)
	if err != nil {
		return nil, err
	}
	first, _ := decode[*v1.StartRolloutRequest](row.Request) // a damaged one counts as different
	if !proto.Equal(first, req) {
		return nil, fault.AlreadyExists.Errorf(
			"request_id %q already started rollout %s; use a new request_id for a different rollout",
			req.GetRequestId(), rollout.GetRolloutId())
	}
	return rollout, nil
}
