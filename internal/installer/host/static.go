package host

import (
	"fmt"
	"net"
	"os"
	"strconv"
	"strings"

	"github.com/vishvananda/netlink"
	"golang.org/x/sys/unix"
)

// Static is an address that the boot media gave the installer, for a network with no DHCP.
type Static struct {
	Address, Gateway, VLAN string
	// DNS is separated by commas.
	DNS string
}

func (s Static) apply(link netlink.Link) error {
	if id, _ := strconv.Atoi(s.VLAN); id > 0 {
		attrs := netlink.LinkAttrs{Name: "tagged", ParentIndex: link.Attrs().Index, Flags: net.FlagUp}
		link = &netlink.Vlan{LinkAttrs: attrs, VlanId: id}
		if err := netlink.LinkAdd(link); err != nil {
			return fmt.Errorf("add VLAN %d: %w", id, err)
		}
	}
	address, err := netlink.ParseAddr(s.Address)
	if err != nil {
		return err
	}
	address.Flags = unix.IFA_F_NODAD
	if err := netlink.AddrReplace(link, address); err != nil {
		return err
	}
	if s.Gateway != "" {
		if err := addRoute(link, address.IPNet, nil, net.ParseIP(s.Gateway)); err != nil {
			return err
		}
	}
	var servers []net.IP
	for server := range strings.SplitSeq(s.DNS, ",") {
		if server != "" {
			servers = append(servers, net.ParseIP(server))
		}
	}
	return writeResolvers(servers)
}

// addRoute adds a route, or with no destination the default one. The gateway need not be in the link's prefix.
func addRoute(link netlink.Link, own, to *net.IPNet, gateway net.IP) error {
	route := &netlink.Route{LinkIndex: link.Attrs().Index, Dst: to, Gw: gateway}
	switch {
	case gateway.IsUnspecified():
		route.Gw = nil
		route.Scope = netlink.SCOPE_LINK
	case !own.Contains(gateway) && !gateway.IsLinkLocalUnicast():
		route.SetFlag(netlink.FLAG_ONLINK)
	}
	return netlink.RouteReplace(route)
}

func writeResolvers(servers []net.IP) error {
	var text []byte
	for _, server := range servers {
		text = fmt.Appendf(text, "nameserver %s\n", server)
	}
	return os.WriteFile("/etc/resolv.conf", text, 0o644)
}
