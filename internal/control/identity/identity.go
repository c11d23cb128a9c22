// Package identity says, in canonical form, what a machine's spec claims that the machine is, and when two
// machines claim the same.
package identity

import (
	"cmp"
	"net"
	"net/netip"
	"path"
	"slices"
	"strings"

	v1 "github.com/metalrun/metalrun/gen/metalrun/v1"
	"github.com/metalrun/metalrun/providers"
)

// Field is a field of the spec that says which machine is meant.
type Field string

// The fields.
const (
	BMC        Field = "bmc_endpoint"
	ProviderID Field = "provider_id"
	SSH        Field = "ssh_endpoint"
	IP         Field = "ip"
	Network    Field = "network"
	Serial     Field = "serial"
	Hostname   Field = "hostname"
)

// Claim is one thing that a machine says that it is.
type Claim struct {
	Field Field
	Key   string
	// Part tells apart machines that may share a key, such as the systems behind one BMC. "" claims them all.
	Part string
}

// Conflict says that a field of a machine means the same as a field of a rival.
type Conflict struct {
	MachineID, RivalID string
	Field, RivalField  Field
	RivalCustomerID    string
}

// Of returns a machine's claims. A retired one has none, and any other at least its host name.
func Of(machine *v1.Machine) []Claim {
	if machine == nil || machine.GetStatus().GetPhase() == v1.MachineStatus_RETIRED {
		return nil
	}
	spec := machine.GetSpec()
	claims := controllerClaims(spec)
	if serial := strings.ToLower(strings.TrimSpace(spec.GetSerial())); serial != "" {
		// The nodes of one chassis may all report its serial number. Each has a BMC or a system of its own.
		node := ""
		if len(claims) > 0 {
			node = claims[0].Key + " " + claims[0].Part
		}
		claims = append(claims, Claim{Field: Serial, Key: "serial " + serial, Part: node})
	}
	return slices.Concat(claims, addressClaims(spec), nameClaims(machine))
}

// standardBMCPorts are those of HTTP, HTTPS, IPMI and AMT.
var standardBMCPorts = []string{"80", "443", "623", "16992", "16993"}

// BMCAddress is the same for a BMC over each of its protocols. Another port may be forwarded to another BMC.
func BMCAddress(hostPort string) string {
	host, port := canonicalHostPort(hostPort)
	if slices.Contains(standardBMCPorts, port) {
		return host
	}
	return net.JoinHostPort(host, port)
}

// controllerClaims are for what controls the machine's power.
func controllerClaims(spec *v1.MachineSpec) []Claim {
	var claims []Claim
	if bmc, err := providers.ParseBMCEndpoint(spec.GetBmcEndpoint()); err == nil {
		cleanPath := strings.ToLower(path.Clean("/" + bmc.Path))
		system := strings.Trim(strings.TrimPrefix(cleanPath, "/redfish/v1"), "/")
		claims = append(claims, Claim{Field: BMC, Key: "bmc " + BMCAddress(bmc.HostPort), Part: system})
	}
	providerID := strings.ToLower(strings.TrimSpace(spec.GetProviderId()))
	if zone, id := path.Split(providerID); id != "" {
		claims = append(claims, Claim{Field: ProviderID, Key: "provider " + id, Part: zone})
	}
	return claims
}

// addressClaims hold only within the network that the machine's jump hosts lead to.
func addressClaims(spec *v1.MachineSpec) []Claim {
	network := "address "
	for _, hop := range spec.GetSshJumpHosts() {
		network += canonicalSSH(hop.GetEndpoint()) + " "
	}
	var claims []Claim
	if endpoint := canonicalSSH(spec.GetSshEndpoint()); endpoint != "" {
		claims = append(claims, Claim{Field: SSH, Key: network + endpoint})
	}
	if endpoint := canonicalSSH(spec.GetIp()); endpoint != "" {
		claims = append(claims, Claim{Field: IP, Key: network + endpoint})
	}
	return append(claims, networkClaims(spec.GetNetwork(), network)...)
}

// nameClaims keep a name to one node of a cluster, and to one machine of a customer unless the clusters differ.
func nameClaims(machine *v1.Machine) []Claim {
	spec := machine.GetSpec()
	name := canonicalHost(cmp.Or(spec.GetHostname(), machine.GetMachineId()))
	current := machine.GetStatus().GetClusterId()
	target := spec.GetTargetClusterRef()

	claims := []Claim{{Field: Hostname, Key: "host " + name + " " + spec.GetCustomerId(), Part: cmp.Or(target, current)}}
	for _, cluster := range slices.Compact([]string{target, current}) {
		if cluster != "" {
			claims = append(claims, Claim{Field: Hostname, Key: "node " + name + " " + cluster})
		}
	}
	return claims
}

func canonicalSSH(text string) string {
	endpoint, err := providers.ParseSSHEndpoint(text)
	if err != nil {
		return ""
	}
	return net.JoinHostPort(canonicalHostPort(endpoint))
}

func canonicalHostPort(endpoint string) (host, port string) {
	host, port, _ = net.SplitHostPort(endpoint) // it has been parsed
	return canonicalHost(host), strings.TrimLeft(port, "0")
}

func canonicalHost(host string) string {
	if addr, err := netip.ParseAddr(host); err == nil {
		return addr.Unmap().String()
	}
	return strings.TrimSuffix(strings.ToLower(host), ".")
}
