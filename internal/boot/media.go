package boot

import (
	"fmt"
	"slices"
	"strings"

	v1 "github.com/metalrun/metalrun/gen/metalrun/v1"
	"github.com/metalrun/metalrun/internal/mac"
)

// InstallerISO returns the installer's ISO, as a path in the edge's files folder.
func InstallerISO(architecture string) string { return "installer/" + architecture + "/installer.iso" }

// MediaConfig returns the GRUB script for the machine's ISO. With no run waiting, it goes on to the next
// boot device, so media that was left in does no harm.
func (m Machine) MediaConfig(edge Edge) []byte {
	if m.Entry.GetInstallerToken() == "" || len(m.Entry.GetMacAddresses()) == 0 {
		return []byte("exit\n")
	}
	port, static := staticAddress(m.Entry)
	script := "linux /vmlinuz"
	for word := range strings.FieldsSeq(m.installerArguments(port, edge) + static) {
		script += " '" + strings.ReplaceAll(word, "'", `'\''`) + "'"
	}
	return []byte(script + "\ninitrd /initrd\nboot\n")
}

func (m Machine) installerArguments(mac string, edge Edge) string {
	return fmt.Sprintf("metalrun.edge=%s metalrun.token=%s metalrun.pin=%s BOOTIF=01-%s %s",
		edge.Addr, m.Entry.GetInstallerToken(), edge.Pin, strings.ReplaceAll(mac, ":", "-"), edge.InstallerArgs)
}

// staticAddress picks the port for the installer, and the arguments that give it an address: spec.ip if
// a link has that, else the first one. With none, the installer asks DHCP on the first MAC.
func staticAddress(entry *v1.BootEntry) (port, arguments string) {
	// The installer makes no bond, and uses its first member.
	network, macs := entry.GetNetwork(), map[string]string{}
	port = entry.GetMacAddresses()[0]
	consider := func(name string, vlan int32, addressing *v1.Addressing) {
		for _, address := range addressing.GetAddresses() {
			if arguments != "" && !strings.HasPrefix(address, entry.GetIp()+"/") {
				continue
			}
			gateway := ""
			for _, route := range addressing.GetRoutes() {
				if slices.Contains([]string{"default", "0.0.0.0/0", "::/0"}, route.GetTo()) && strings.Contains(route.GetVia(), ":") == strings.Contains(address, ":") {
					gateway = route.GetVia()
				}
			}
			port = macs[name]
			arguments = fmt.Sprintf(" metalrun.ip=%s metalrun.gateway=%s metalrun.vlan=%d metalrun.dns=%s", address, gateway, vlan, strings.Join(addressing.GetDnsServers(), ","))
		}
	}
	for _, ethernet := range network.GetEthernets() {
		addr, _ := mac.Parse(ethernet.GetMacAddress())
		macs[ethernet.GetName()] = addr.String()
		consider(ethernet.GetName(), 0, ethernet.GetAddressing())
	}
	for _, bond := range network.GetBonds() {
		macs[bond.GetName()] = macs[bond.GetMembers()[0]]
		consider(bond.GetName(), 0, bond.GetAddressing())
	}
	for _, vlan := range network.GetVlans() {
		consider(vlan.GetLink(), vlan.GetId(), vlan.GetAddressing())
	}
	return port, arguments
}
