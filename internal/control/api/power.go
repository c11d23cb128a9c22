package api

import (
	"context"
	"errors"
	"slices"
	"strings"
	"time"

	v1 "github.com/metalrun/metalrun/gen/metalrun/v1"
	"github.com/metalrun/metalrun/internal/control/identity"
	"github.com/metalrun/metalrun/internal/control/lifecycle"
	"github.com/metalrun/metalrun/internal/control/steps"
	"github.com/metalrun/metalrun/internal/control/store"
	"github.com/metalrun/metalrun/internal/fault"
	"github.com/metalrun/metalrun/providers"
)

type powerService struct {
	v1.UnimplementedPowerServiceServer
	*API
}

// powerReadTimeout allows for a slow BMC, and for the calls that are ahead of this one.
const powerReadTimeout = 45 * time.Second

func (s powerService) GetPower(ctx context.Context, req *v1.GetPowerRequest) (*v1.Power, error) {
	machine, err := s.Store.Machine(ctx, req.GetMachineId())
	if err != nil {
		return nil, err
	}
	power, err := s.openPower(ctx, machine)
	if err != nil {
		return nil, err
	}
	// The BMC's credential and pin are the site's, and hidden from a tenant.
	asSite := store.WithActor(ctx, store.CallerOf(ctx).Name)
	reading, cancel := context.WithTimeoutCause(asSite, powerReadTimeout, errors.New("no answer in time"))
	defer cancel()
	on, err := power.IsOn(reading)
	if err != nil {
		// UNAVAILABLE would have clients take it for trouble with the API.
		return nil, fault.FailedPrecondition.Errorf("%v", err)
	}
	return &v1.Power{
		MachineId:   machine.GetMachineId(),
		State:       providers.PowerState(on),
		SwitchedOff: !on && machine.GetStatus().GetSwitchedOff(),
	}, nil
}

// openPower refuses a BMC that may be another machine's.
func (s powerService) openPower(ctx context.Context, machine *v1.Machine) (providers.Power, error) {
	id := machine.GetMachineId()
	if machine.GetStatus().GetPhase() == v1.MachineStatus_RETIRED {
		return nil, fault.FailedPrecondition.Errorf("machine %s is RETIRED, and its BMC's address may have passed to another", id)
	}
	can, err := s.Site.Open(machine)
	if err != nil {
		return nil, err
	}
	if can.Power == nil {
		return nil, fault.FailedPrecondition.Errorf("machine %s has no BMC; check spec.bmc_endpoint", id)
	}
	conflicts, err := s.Store.Facts().Conflicts(ctx, id)
	if err != nil {
		return nil, err
	}
	uses := steps.Uses{BMC: true}
	conflicts = slices.DeleteFunc(conflicts, func(c identity.Conflict) bool { return !uses.ActsThrough(c.Field) })
	if len(conflicts) > 0 {
		why := identity.Describe(conflicts, store.TenantOf(ctx))
		return nil, fault.FailedPrecondition.Errorf("machine %s: %s; correct or retire one of them", id, why)
	}
	return can.Power, nil
}

var runTypeOfAction = map[string]string{
	lifecycle.SwitchOn:    lifecycle.PowerOn,
	lifecycle.SwitchOff:   lifecycle.PowerOff,
	lifecycle.SwitchCycle: lifecycle.PowerCycle,
}

func (s powerService) SetPower(ctx context.Context, req *v1.SetPowerRequest) (*v1.Run, error) {
	runType, ok := runTypeOfAction[strings.ToLower(req.GetAction())]
	if !ok {
		return nil, fault.Invalid("action", "must be on, off or cycle")
	}
	start := startRequest(req, runType)
	start.PlanId = s.Site.DefaultPlan(runType)
	if req.GetSkipDrain() {
		start.PlanId = lifecycle.UndrainedPlanID(runType)
	}
	return s.Store.StartRun(ctx, start, s.Site)
}

func (s runService) InspectMachine(ctx context.Context, req *v1.InspectMachineRequest) (*v1.Run, error) {
	start := startRequest(req, lifecycle.Inspect)
	inBand := strings.EqualFold(req.GetMode(), "installer")
	switch {
	case inBand && req.GetSkipDrain():
		start.PlanId = lifecycle.UndrainedPlanID(lifecycle.InstallerInspection)
	case inBand:
		start.PlanId = lifecycle.DefaultPlanID(lifecycle.InstallerInspection)
	default:
		start.PlanId = s.Site.DefaultPlan(lifecycle.Inspect)
	}
	return s.Store.StartRun(ctx, start, s.Site)
}

// shorthand is a request that stands for a StartRun.
type shorthand interface {
	GetRequestId() string
	GetMachineId() string
	GetTicket() string
	GetForce() bool
	GetAllowControlPlane() bool
	GetValidateOnly() bool
}

func startRequest(req shorthand, runType string) *v1.StartRunRequest {
	return &v1.StartRunRequest{
		RequestId:         req.GetRequestId(),
		MachineId:         req.GetMachineId(),
		Type:              runType,
		Ticket:            req.GetTicket(),
		Force:             req.GetForce(),
		AllowControlPlane: req.GetAllowControlPlane(),
		ValidateOnly:      req.GetValidateOnly(),
	}
}
