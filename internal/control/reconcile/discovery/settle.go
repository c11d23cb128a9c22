package discovery

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"maps"
	"net/netip"
	"regexp"
	"slices"
	"strings"

	"google.golang.org/protobuf/proto"

	v1 "github.com/metalrun/metalrun/gen/metalrun/v1"
	"github.com/metalrun/metalrun/internal/control/lifecycle"
	"github.com/metalrun/metalrun/internal/fault"
	"github.com/metalrun/metalrun/providers"
	"github.com/metalrun/metalrun/providers/redfish"
)

// settle acts on an answer. Only a failure of the database is an error.
func (inv *inventory) settle(ctx context.Context, a answer, askOldBMC askFunc) ([]*v1.Finding, error) {
	if a.err != nil {
		return inv.failures(a), nil
	}
	// Systems may have changed places behind one BMC.
	systems := slices.Clone(a.systems)
	slices.SortStableFunc(systems, func(x, y redfish.Identity) int {
		return cmp.Compare(inv.identify(a, x, askOldBMC).turn, inv.identify(a, y, askOldBMC).turn)
	})
	var findings []*v1.Finding
	for _, found := range systems {
		v := inv.identify(a, found, askOldBMC)
		finding := &v1.Finding{BmcEndpoint: a.endpoint(found.Path)}
		if err := inv.carryOut(ctx, a, found, v, finding); err != nil {
			if fault.KindOf(err) == 0 {
				return nil, err
			}
			finding.Outcome = v1.Finding_FAILED
			finding.Message = err.Error()
			if v.machine != nil && (v.action == move || v.action == refuse) {
				inv.sighted[v.machine.GetMachineId()] = finding.GetBmcEndpoint()
			}
		}
		findings = append(findings, finding)
	}
	return findings, nil
}

// failures reports a BMC that could not be read, once for each of its machines.
func (inv *inventory) failures(a answer) []*v1.Finding {
	message := a.err.Error()
	if errors.Is(a.err, providers.ErrPinChanged) {
		message += ", or scan with accept_new_certificates"
	}
	var ids []string
	for _, machine := range inv.behind(a.host, a.port) {
		if isOfBMC(machine, a) {
			ids = append(ids, machine.GetMachineId())
		}
	}
	if len(ids) == 0 {
		ids = []string{""}
	}
	var findings []*v1.Finding
	for _, id := range ids {
		findings = append(findings, &v1.Finding{BmcEndpoint: a.endpoint(""), MachineId: id, Outcome: v1.Finding_FAILED, Message: message})
	}
	return findings
}

func (inv *inventory) carryOut(ctx context.Context, a answer, found redfish.Identity, v verdict, finding *v1.Finding) error {
	switch v.action {
	case refuse:
		return fault.FailedPrecondition.Errorf("%s", v.reason)
	case register:
		return inv.register(ctx, a, found, finding)
	case alias:
		finding.MachineId = v.machine.GetMachineId()
		finding.Outcome = v1.Finding_UNCHANGED
		finding.Message = "the same system answers at its bmc_endpoint, " + v.machine.GetSpec().GetBmcEndpoint()
		return nil
	}
	return inv.update(ctx, a, found, v, finding)
}

func scannedSystem(found redfish.Identity) *v1.ScannedSystem {
	return &v1.ScannedSystem{
		Uuid: found.UUID, Serial: lifecycle.Printable(found.Serial), Sku: lifecycle.Printable(found.SKU), MacAddresses: found.MACs,
	}
}

// ownMACs leaves out those that other systems report too, as some do for a link inside the chassis.
func (inv *inventory) ownMACs(found redfish.Identity) []string {
	return slices.DeleteFunc(slices.Clone(found.MACs), func(addr string) bool { return len(inv.seen[addr]) > 1 })
}

// respecify returns the spec that a machine needs for its hardware, and what an operator should know of it.
func (inv *inventory) respecify(a answer, found redfish.Identity, v verdict) (*v1.MachineSpec, []string) {
	spec := proto.CloneOf(v.machine.GetSpec())
	// A login that works over Redfish may have no rights over another protocol.
	if speaksRedfish(v.machine) || spec.GetBmcEndpoint() == "" || spec.GetBmcCredentialRef() == "" {
		spec.BmcCredentialRef = a.credentialID
	}
	spec.BmcEndpoint = endpointFor(v.machine, a, found, v.action == move)
	if !hasSerial(found, serialOf(v.machine)) && (found.Serial != "" || v.action == replace) {
		spec.Serial = lifecycle.Printable(found.Serial)
	}
	before := lastScanned(v.machine).GetMacAddresses()
	ports := nics{before: before, now: found.MACs, own: inv.ownMACs(found), replaced: v.action == replace}
	notes := ports.update(spec)
	return spec, notes
}

func (inv *inventory) update(ctx context.Context, a answer, found redfish.Identity, v verdict, finding *v1.Finding) error {
	machine := v.machine
	old := machine.GetSpec()
	scanned := scannedSystem(found)
	spec, notes := inv.respecify(a, found, v)
	finding.MachineId = machine.GetMachineId()
	finding.Outcome = v1.Finding_UNCHANGED
	changed := v.action == replace || !proto.Equal(old, spec)
	if changed {
		finding.Outcome = v1.Finding_UPDATED
		notes = slices.Insert(notes, 0, fmt.Sprintf("it had serial %q and MACs %v at %s, and has %q and %v at %s",
			old.GetSerial(), old.GetMacAddresses(), old.GetBmcEndpoint(), spec.GetSerial(), spec.GetMacAddresses(), spec.GetBmcEndpoint()))
	}
	if v.action == replace {
		finding.Outcome = v1.Finding_REPLACED
	}
	finding.Message = strings.Join(notes, "; ")
	if !changed && proto.Equal(scanned, machine.GetStatus().GetScanned()) {
		return nil
	}

	updated, err := inv.store.UpdateMachine(ctx, machine.GetMachineId(), machine.GetEtag(), func(current *v1.Machine) error {
		current.Status.Scanned = scanned
		if !changed {
			return nil
		}
		lifecycle.Respecify(current, spec, current.GetLabels())
		return lifecycle.CheckStart(current, false)
	})
	if err != nil {
		return err
	}
	inv.remove(machine)
	inv.add(abridge(updated))
	return nil
}

var notInID = regexp.MustCompile(`[^a-z0-9]+`)

func (inv *inventory) freeID(found redfish.Identity) string {
	firstMAC := strings.ReplaceAll(cmp.Or(inv.ownMACs(found)...), ":", "")
	name := strings.ToLower(cmp.Or(found.Serial, firstMAC, found.UUID))
	name = strings.Trim(notInID.ReplaceAllString(name, "-"), "-")
	base := strings.TrimSuffix(fmt.Sprintf("m-%.50s", name), "-")
	id := base
	for n := 2; inv.ids[id]; n++ {
		id = fmt.Sprint(base, "-", n)
	}
	return id
}

func (inv *inventory) register(ctx context.Context, a answer, found redfish.Identity, finding *v1.Finding) error {
	spec := &v1.MachineSpec{
		BmcEndpoint:      finding.GetBmcEndpoint(),
		BmcCredentialRef: a.credentialID,
		Provider:         cmp.Or(inv.req.GetProvider(), "datacenter"),
		Serial:           lifecycle.Printable(found.Serial),
		MacAddresses:     inv.ownMACs(found),
	}
	machine := &v1.Machine{MachineId: inv.freeID(found), Labels: map[string]string{}, Spec: spec}
	maps.Copy(machine.Labels, inv.req.GetLabels())
	if inv.req.GetRole() != "" {
		machine.Labels["role"] = inv.req.GetRole()
	}
	if inv.req.GetMachineIps() != "" {
		free := slices.IndexFunc(inv.pool, func(addr netip.Addr) bool { return !inv.ips[addr.String()] })
		if free < 0 {
			return fault.FailedPrecondition.Errorf("machine_ips has no free address")
		}
		inv.pool = inv.pool[free:]
		spec.Ip = inv.pool[0].String()
		spec.SshEndpoint = spec.GetIp()
	}
	if err := lifecycle.NormalizeSpec(spec); err != nil {
		return err
	}
	registered, err := inv.store.RegisterScanned(ctx, machine, scannedSystem(found))
	if err != nil {
		return err
	}
	inv.add(abridge(registered))
	finding.MachineId = machine.GetMachineId()
	finding.Outcome = v1.Finding_REGISTERED
	finding.Message = fmt.Sprintf("serial %q, MACs %v", found.Serial, spec.GetMacAddresses())
	return nil
}
