package discovery

import (
	"context"
	"net"
	"net/netip"
	"slices"
	"strings"
	"sync"
	"time"

	v1 "github.com/metalrun/metalrun/gen/metalrun/v1"
	"github.com/metalrun/metalrun/internal/control/store"
	"github.com/metalrun/metalrun/internal/network/iprange"
	"github.com/metalrun/metalrun/providers"
	"github.com/metalrun/metalrun/providers/redfish"
)

// inventory is the machines as a scan knows them, and the hardware that it has seen.
type inventory struct {
	store *store.Store
	req   *v1.StartScanRequest

	ids, ips map[string]bool
	pool     []netip.Addr
	// byKey finds machines by a UUID, a serial number or a MAC, and byHost by the name or an address of their BMC.
	byKey, byHost map[string][]*v1.Machine
	// resolved has the addresses of the BMCs that are registered by name.
	resolved map[string][]string
	// seen has, for each key, the systems that have reported it.
	seen map[string]map[string]bool
	// sighted has the machines whose hardware may be at some address that they could not be moved to.
	sighted map[string]string
}

func newInventory() *inventory {
	return &inventory{
		ids:     map[string]bool{},
		ips:     map[string]bool{},
		byKey:   map[string][]*v1.Machine{},
		byHost:  map[string][]*v1.Machine{},
		seen:    map[string]map[string]bool{},
		sighted: map[string]string{},
	}
}

func loadInventory(ctx context.Context, s *store.Store, req *v1.StartScanRequest) (*inventory, error) {
	inv := newInventory()
	inv.store = s
	inv.req = req
	if req.GetMachineIps() != "" {
		pool, err := iprange.Expand(req.GetMachineIps())
		if err != nil {
			return nil, err
		}
		inv.pool = pool
	}
	var machines []*v1.Machine
	err := s.EachMachine(ctx, "", func(machine *v1.Machine) { machines = append(machines, abridge(machine)) })
	if err != nil {
		return nil, err
	}
	inv.resolved = resolveBMCs(ctx, machines)
	for _, machine := range machines {
		inv.add(machine)
	}
	return inv, nil
}

// abridge keeps of a machine what a scan needs.
func abridge(machine *v1.Machine) *v1.Machine {
	status := machine.GetStatus()
	return &v1.Machine{
		MachineId: machine.GetMachineId(), Etag: machine.GetEtag(), CreatedAt: machine.GetCreatedAt(), Spec: machine.GetSpec(),
		Status: &v1.MachineStatus{Phase: status.GetPhase(), Conditions: status.GetConditions(), Scanned: status.GetScanned()},
	}
}

// resolveBMCs looks up the BMCs that have names. One that it misses is still known by its hardware.
func resolveBMCs(ctx context.Context, machines []*v1.Machine) map[string][]string {
	ctx, cancel := context.WithTimeout(ctx, 20*time.Second)
	defer cancel()
	var names []string
	for _, machine := range machines {
		host := hostOf(machine)
		if _, err := netip.ParseAddr(host); err != nil && host != "" && !isRetired(machine) {
			names = append(names, host)
		}
	}
	slices.Sort(names)
	names = slices.Compact(names)

	addresses := make([][]string, len(names))
	slots := make(chan struct{}, 32)
	var lookups sync.WaitGroup
	for i, name := range names {
		slots <- struct{}{}
		lookups.Go(func() {
			addresses[i], _ = net.DefaultResolver.LookupHost(ctx, name)
			<-slots
		})
	}
	lookups.Wait()
	resolved := map[string][]string{}
	for i, name := range names {
		resolved[name] = addresses[i]
	}
	return resolved
}

func isRetired(machine *v1.Machine) bool {
	return machine.GetStatus().GetPhase() == v1.MachineStatus_RETIRED
}

func (inv *inventory) add(machine *v1.Machine) {
	inv.ids[machine.GetMachineId()] = true
	if isRetired(machine) {
		return
	}
	inv.ips[machine.GetSpec().GetIp()] = true
	for _, key := range machineKeys(machine) {
		inv.byKey[key] = append(inv.byKey[key], machine)
	}
	for _, host := range inv.hostsOf(machine) {
		inv.byHost[host] = append(inv.byHost[host], machine)
	}
}

func (inv *inventory) remove(machine *v1.Machine) {
	same := func(other *v1.Machine) bool { return other == machine }
	for _, key := range machineKeys(machine) {
		inv.byKey[key] = slices.DeleteFunc(inv.byKey[key], same)
	}
	for _, host := range inv.hostsOf(machine) {
		inv.byHost[host] = slices.DeleteFunc(inv.byHost[host], same)
	}
}

// hostsOf returns the host in a machine's bmc_endpoint, and then its addresses if it is a name.
func (inv *inventory) hostsOf(machine *v1.Machine) []string {
	host := hostOf(machine)
	if host == "" {
		return nil
	}
	return append([]string{host}, inv.resolved[host]...)
}

// behind returns the machines of the BMC at an address. One that is driven by another protocol has another port.
func (inv *inventory) behind(host, port string) []*v1.Machine {
	var machines []*v1.Machine
	for _, machine := range inv.byHost[host] {
		if !speaksRedfish(machine) || portOf(machine) == port {
			machines = append(machines, machine)
		}
	}
	return machines
}

func (inv *inventory) noteSeen(a answer) {
	for _, found := range a.systems {
		// One system may answer at two addresses, and shows the same ports at both.
		system := strings.Join(found.MACs, " ")
		if system == "" {
			system = a.host + found.SystemPath
		}
		for _, key := range systemKeys(found) {
			if inv.seen[key] == nil {
				inv.seen[key] = map[string]bool{}
			}
			inv.seen[key][system] = true
		}
	}
}

// shared reports whether a key is known to be that of several systems, and so tells none apart.
func (inv *inventory) shared(key string) bool {
	return len(inv.byKey[key]) > 1 || len(inv.seen[key]) > 1
}

func serialKey(serial string) string { return "serial " + strings.ToLower(serial) }
func uuidKey(uuid string) string     { return "uuid " + uuid }

func keys(uuid string, serials, macs []string) []string {
	all := slices.Clone(macs)
	if uuid != "" {
		all = append(all, uuidKey(uuid))
	}
	for _, serial := range serials {
		if serial != "" {
			all = append(all, serialKey(serial))
		}
	}
	slices.Sort(all)
	return slices.Compact(all)
}

// systemKeys has the SKU as a serial number, which matches only a machine that was registered by its service tag.
func systemKeys(found redfish.Identity) []string {
	return keys(found.UUID, []string{found.Serial, found.SKU}, found.MACs)
}

func machineKeys(machine *v1.Machine) []string {
	scanned := lastScanned(machine)
	return keys(scanned.GetUuid(), []string{serialOf(machine), scanned.GetSerial()}, macsOf(machine))
}

func serialOf(machine *v1.Machine) string { return redfish.RealSerial(machine.GetSpec().GetSerial()) }

func macsOf(machine *v1.Machine) []string {
	return slices.Concat(machine.GetSpec().GetMacAddresses(), lastScanned(machine).GetMacAddresses())
}

// lastScanned is nil for a machine that has since been given another serial number by hand.
func lastScanned(machine *v1.Machine) *v1.ScannedSystem {
	scanned := machine.GetStatus().GetScanned()
	serial := serialOf(machine)
	if differ(serial, scanned.GetSerial()) && !agree(serial, scanned.GetSku()) {
		return nil
	}
	return scanned
}

func bmcOf(machine *v1.Machine) providers.BMCEndpoint {
	endpoint, _ := providers.ParseBMCEndpoint(machine.GetSpec().GetBmcEndpoint()) // it may have none
	return endpoint
}

func hostOf(machine *v1.Machine) string {
	host, _, _ := net.SplitHostPort(bmcOf(machine).HostPort)
	if addr, err := netip.ParseAddr(host); err == nil {
		return addr.Unmap().String()
	}
	return host
}

func portOf(machine *v1.Machine) string {
	_, port, _ := net.SplitHostPort(bmcOf(machine).HostPort)
	return port
}

func speaksRedfish(machine *v1.Machine) bool {
	return strings.HasPrefix(bmcOf(machine).Scheme, "redfish")
}
