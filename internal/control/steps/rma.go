package steps

import (
	"cmp"
	"context"
	"errors"
	"strings"
	"time"

	v1 "github.com/metalrun/metalrun/gen/metalrun/v1"
	"github.com/metalrun/metalrun/internal/control/lifecycle"
	"github.com/metalrun/metalrun/providers"
)

// rmaAction readies a machine for its return: out of the cluster, erased if asked, and off. A dead machine
// is the usual reason for an RMA, so what needs the machine may fail without failing the step.
type rmaAction struct {
	clusterStep
	spec *v1.RmaAction
}

// The checkpoints for how the erase came out.
const (
	erased    = "rma-erased"
	notErased = "rma-not-erased"
)

func (s rmaAction) do(ctx context.Context, job Job) (lifecycle.StepResult, error) {
	record := &v1.RmaRecord{Ticket: cmp.Or(s.spec.GetTicket(), s.Run.GetTicket()), RunId: s.Run.GetRunId()}
	var report []string
	if record.GetTicket() != "" {
		report = append(report, "ticket "+record.GetTicket())
	}
	if err := job.Record(ctx, "rma", ""); err != nil {
		return lifecycle.StepResult{}, err
	}

	if s.cluster != "" {
		err := s.Can.ClusterJoin.Leave(ctx, job, s.cluster)
		switch {
		case errors.Is(err, providers.ErrNoKubeconfig):
			report = append(report, "its node was not deleted: "+err.Error())
		case err != nil:
			return lifecycle.StepResult{}, err
		default:
			record.LeftCluster = true
			report = append(report, "left cluster "+s.cluster)
		}
	}

	if s.spec.GetErase() != nil {
		if err := s.erase(ctx, job); err != nil {
			return lifecycle.StepResult{}, err
		}
		summary, ok := job.Recall(erased)
		record.Erased = ok
		if !ok {
			why, _ := job.Recall(notErased)
			summary = "NOT ERASED: " + why
		}
		report = append(report, summary)
	}

	if err := s.powerOff(ctx, job); err != nil {
		report = append(report, "not powered off: "+err.Error())
	} else {
		record.PoweredOff = true
		report = append(report, "powered off")
	}
	if ctx.Err() != nil {
		return lifecycle.StepResult{}, context.Cause(ctx)
	}

	record.Summary = lifecycle.Printable(strings.Join(report, "; "))
	erasedAll := record.GetErased() && s.spec.GetErase().GetAllDisks()
	result := lifecycle.StepResult{Message: record.GetSummary(), RMA: record, ErasedAll: erasedAll}
	if record.GetPoweredOff() {
		result.Power = v1.MachineStatus_OFF
	}
	return inNoCluster(result), nil
}

func (s rmaAction) powerOff(ctx context.Context, job Job) error {
	if err := s.reachBMC(ctx, job, min(patience, s.Waits.BMC)); err != nil {
		return err
	}
	bounded, cancel := context.WithTimeout(ctx, 3*s.Waits.Shutdown+5*time.Minute)
	defer cancel()
	return providers.SwitchOff(bounded, job, s.Can.Power)
}

// reachBMC tells a dead BMC from one that is only away for a moment. One that this job has used is not dead.
func (s rmaAction) reachBMC(ctx context.Context, job Job, limit time.Duration) error {
	if s.Can.Power == nil {
		return errors.New("the machine has no BMC")
	}
	if s.touchedPower(job) {
		return nil
	}
	return patiently(ctx, job, limit, s.readPower)
}

// erase tries once, and leaves a checkpoint that says how it went.
func (s rmaAction) erase(ctx context.Context, job Job) error {
	_, succeeded := job.Recall(erased)
	_, failed := job.Recall(notErased)
	if succeeded || failed {
		return nil
	}
	if s.Can.Erase == nil {
		return job.Record(ctx, notErased, "the machine's provider cannot erase it")
	}
	if err := s.reachBMC(ctx, job, s.Waits.BMC); err != nil {
		return job.Record(ctx, notErased, err.Error())
	}
	summary, err := s.Can.Erase.Erase(ctx, job, s.spec.GetErase(), s.NetbootMode())
	switch {
	case err != nil && ctx.Err() != nil:
		return err
	case err != nil:
		return job.Record(ctx, notErased, err.Error())
	case ctx.Err() != nil:
		return context.Cause(ctx)
	}
	return job.Record(ctx, erased, summary)
}

func (s rmaAction) stop(ctx context.Context, job Job) error { return s.stopInstaller(ctx, job) }
