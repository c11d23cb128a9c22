package boot

import (
	"cmp"
	"fmt"
	"net/netip"
	"slices"
	"strings"

	v1 "github.com/metalrun/metalrun/gen/metalrun/v1"
	"github.com/metalrun/metalrun/internal/network/netplan"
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
	return InstallerArguments(m.Entry.GetInstallerToken(), mac, edge)
}

// InstallerArguments is the command line of the installer's kernel.
func InstallerArguments(token, mac string, edge Edge) string {
	return fmt.Sprintf("metalrun.edge=%s metalrun.token=%s metalrun.pin=%s BOOTIF=01-%s %s",
		edge.Addr, token, edge.Pin, strings.ReplaceAll(mac, ":", "-"), edge.InstallerArgs)
}

// staticAddress picks the port for the installer, and the arguments that give it an address: spec.ip if
// a link has that, else the first one. With none, the installer asks DHCP on the first MAC.
func staticAddress(entry *v1.BootEntry) (port, arguments string) {
	port = entry.GetMacAddresses()[0]
	network, err := netplan.Load(entry.GetNetwork())
	if err != nil {
		return port, ""
	}
	for _, link := range network.Links {
		// The installer makes no bond or bridge, and uses the first member.
		first, vlan := network.FirstPort(link)
		if first == nil || first.InfiniBand() {
			continue
		}
		for _, address := range link.Addresses {
			if arguments != "" && address.Addr().String() != entry.GetIp() {
				continue
			}
			port = cmp.Or(first.MatchMAC, entry.GetMacAddresses()[0])
			arguments = fmt.Sprintf(" metalrun.ip=%s metalrun.gateway=%s metalrun.vlan=%d metalrun.dns=%s",
				address, defaultGateway(link, address.Addr()), vlan, commaList(link.DNS))
		}
	}
	return port, arguments
}

// defaultGateway returns a link's gateway for the family of an address, or "".
func defaultGateway(link *netplan.Link, family netip.Addr) string {
	for _, route := range slices.Backward(link.Routes) {
		if route.To.Bits() == 0 && route.Via.IsValid() && route.Via.Is4() == family.Is4() {
			return route.Via.String()
		}
	}
	return ""
}

func commaList(addresses []netip.Addr) string {
	var texts []string
	for _, address := range addresses {
		texts = append(texts, address.String())
	}
	return strings.Join(texts, ",")
}
