package api

import (
	"cmp"
	"context"
	"crypto/rand"
	"fmt"
	"strings"

	"google.golang.org/protobuf/proto"

	v1 "github.com/metalrun/metalrun/gen/metalrun/v1"
	"github.com/metalrun/metalrun/internal/control/auth"
	"github.com/metalrun/metalrun/internal/control/lifecycle"
	"github.com/metalrun/metalrun/internal/control/store"
	"github.com/metalrun/metalrun/internal/fault"
	"github.com/metalrun/metalrun/internal/validate"
)

type machineService struct {
	v1.UnimplementedMachineServiceServer
	*API
}

func (s machineService) RegisterMachine(ctx context.Context, req *v1.RegisterMachineRequest) (*v1.Machine, error) {
	if err := prepare(req.GetMachine()); err != nil {
		return nil, fault.Within("machine", err)
	}
	registered, err := s.Store.RegisterMachines(ctx, []*v1.Machine{req.GetMachine()})
	if err != nil {
		return nil, err
	}
	return registered[0], nil
}

func (s machineService) BatchRegisterMachines(
	ctx context.Context, req *v1.BatchRegisterMachinesRequest,
) (*v1.BatchRegisterMachinesResponse, error) {
	seen := map[string]int{}
	for i, machine := range req.GetMachines() {
		err := prepare(machine)
		if first, twice := seen[machine.GetMachineId()]; twice {
			err = fault.Invalid("machine_id", "%s is also the id of machines[%d]", machine.GetMachineId(), first)
		}
		if err != nil {
			return nil, fault.Within(fmt.Sprintf("machines[%d]", i), err)
		}
		seen[machine.GetMachineId()] = i
	}
	registered, err := s.Store.RegisterMachines(ctx, req.GetMachines())
	if err != nil {
		return nil, err
	}
	return &v1.BatchRegisterMachinesResponse{Machines: registered}, nil
}

// maxMachineBytes keeps a machine, its boot entry and its events within any message.
const maxMachineBytes = 512 << 10

// prepare checks a machine's spec and fills in what a request may leave out.
func prepare(machine *v1.Machine) error {
	if machine.GetMachineId() == "" {
		machine.MachineId = "m-" + strings.ToLower(rand.Text()[:12])
	}
	machine.Spec = cmp.Or(machine.GetSpec(), &v1.MachineSpec{})
	if proto.Size(&v1.Machine{Labels: machine.GetLabels(), Spec: machine.GetSpec()}) > maxMachineBytes {
		return fault.Invalid("labels", "with the spec, are larger than the limit of %d KiB", maxMachineBytes>>10)
	}
	return lifecycle.NormalizeSpec(machine.GetSpec())
}

func (s machineService) GetMachine(ctx context.Context, req *v1.GetMachineRequest) (*v1.Machine, error) {
	return s.Store.Machine(ctx, req.GetMachineId())
}

func (s machineService) ListMachines(ctx context.Context, req *v1.ListMachinesRequest) (*v1.ListMachinesResponse, error) {
	machines, next, err := list(ctx, req, s.Store.Machines)
	return &v1.ListMachinesResponse{Machines: machines, NextPageToken: next}, err
}

func (s machineService) UpdateMachine(ctx context.Context, req *v1.UpdateMachineRequest) (*v1.Machine, error) {
	patch := req.GetMachine()
	if patch.GetMachineId() == "" {
		return nil, fault.Invalid("machine.machine_id", "value is required")
	}
	return s.Store.UpdateMachine(ctx, patch.GetMachineId(), patch.GetEtag(), func(machine *v1.Machine) error {
		next := proto.CloneOf(machine)
		if err := applyMask(next, patch, req.GetUpdateMask().GetPaths()); err != nil {
			return err
		}
		if err := validate.Message(next); err != nil {
			return fault.Within("machine", err)
		}
		if err := prepare(next); err != nil {
			return fault.Within("machine", err)
		}
		changed := store.ChangedFields(machine, next)
		lifecycle.Respecify(machine, next.GetSpec(), next.GetLabels())
		return auth.CallerOf(ctx).CheckEdit(changed)
	})
}

func (s machineService) SetMachinePhase(ctx context.Context, req *v1.SetMachinePhaseRequest) (*v1.Machine, error) {
	return s.Store.UpdateMachine(ctx, req.GetMachineId(), req.GetEtag(), func(machine *v1.Machine) error {
		// Retiring frees a machine's MACs, and a machine in RMA is on its way out of the building.
		now := machine.GetStatus().GetPhase()
		retires := req.GetPhase() == v1.MachineStatus_RETIRED
		bringsBack := now == v1.MachineStatus_RETIRED || now == v1.MachineStatus_RMA
		if store.TenantOf(ctx) != "" && (retires || bringsBack) {
			return fault.PermissionDenied.Errorf("a tenant may not retire a machine, or bring back one that is retired or in RMA")
		}
		return lifecycle.SetPhase(machine, req.GetPhase())
	})
}
