package lifecycle

import (
	"cmp"
	"fmt"
	"net/netip"
	"slices"
	"strings"

	v1 "github.com/metalrun/metalrun/gen/metalrun/v1"
	"github.com/metalrun/metalrun/internal/fault"
	"github.com/metalrun/metalrun/internal/network/mac"
	"github.com/metalrun/metalrun/internal/network/netplan"
	"github.com/metalrun/metalrun/providers"
)

// NormalizeSpec checks what the proto's rules cannot, and gives each value its one spelling.
func NormalizeSpec(spec *v1.MachineSpec) error {
	var macs []string
	for i, text := range spec.GetMacAddresses() {
		field := fmt.Sprintf("spec.mac_addresses[%d]", i)
		addr, err := mac.Parse(text)
		if err != nil {
			return fault.Invalid(field, "%v", err)
		}
		if addr == (mac.Addr{}) || addr.String() == "ff:ff:ff:ff:ff:ff" {
			return fault.Invalid(field, "%s is a placeholder, and not the address of a NIC", addr)
		}
		if !slices.Contains(macs, addr.String()) {
			macs = append(macs, addr.String())
		}
	}
	spec.MacAddresses = macs
	spec.BootMode = strings.ToLower(spec.GetBootMode())
	spec.Architecture = strings.ToLower(spec.GetArchitecture())
	if ip, err := netip.ParseAddr(spec.GetIp()); err == nil {
		spec.Ip = ip.Unmap().String()
	}

	if hints := spec.GetRootDisk(); hints.GetMaxSizeBytes() != 0 && hints.GetMaxSizeBytes() < hints.GetMinSizeBytes() {
		return fault.Invalid("spec.root_disk.max_size_bytes", "is below min_size_bytes")
	}
	if _, err := netplan.Load(spec.GetNetwork()); err != nil {
		return fault.Invalid("spec.network", "%v", err)
	}
	return checkEndpoints(spec)
}

func checkEndpoints(spec *v1.MachineSpec) error {
	if endpoint := spec.GetBmcEndpoint(); endpoint != "" {
		if _, err := providers.ParseBMCEndpoint(endpoint); err != nil {
			return fault.Invalid("spec.bmc_endpoint", "%v", err)
		}
	}
	if endpoint := spec.GetSshEndpoint(); endpoint != "" {
		if _, err := providers.ParseSSHEndpoint(endpoint); err != nil {
			return fault.Invalid("spec.ssh_endpoint", "%v", err)
		}
	}
	for i, hop := range spec.GetSshJumpHosts() {
		if _, err := providers.ParseSSHEndpoint(hop.GetEndpoint()); err != nil {
			return fault.Invalid(fmt.Sprintf("spec.ssh_jump_hosts[%d].endpoint", i), "%v", err)
		}
	}
	return nil
}

// Respecify gives a machine a new spec and labels, and forgets what was observed of an endpoint
// that it no longer has.
func Respecify(machine *v1.Machine, spec *v1.MachineSpec, labels map[string]string) {
	old := machine.GetSpec()
	if old.GetSshEndpoint() != spec.GetSshEndpoint() {
		DropConditions(machine.Status, providers.Reachable)
	}
	if old.GetBmcEndpoint() != spec.GetBmcEndpoint() {
		DropConditions(machine.Status, providers.BMCReachable, providers.Degraded)
		machine.Status.PowerState = v1.MachineStatus_POWER_STATE_UNSPECIFIED
	}
	// A node that no step has met is known to be one only by the cluster that it belonged in.
	if old.GetTargetClusterRef() != spec.GetTargetClusterRef() && Holds(machine.GetStatus(), providers.InCustomerCluster) {
		machine.Status.ClusterId = ClusterOf(machine)
	}
	machine.Spec = spec
	machine.Labels = labels
}

// Hostname is the name that a machine's OS gets.
func Hostname(machine *v1.Machine) string {
	return cmp.Or(machine.GetSpec().GetHostname(), machine.GetMachineId())
}

// ClusterOf is the cluster that a machine is in, or else the one that it belongs in.
func ClusterOf(machine *v1.Machine) string {
	return cmp.Or(machine.GetStatus().GetClusterId(), machine.GetSpec().GetTargetClusterRef())
}
