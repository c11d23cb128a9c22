package host

import (
	"context"
	"crypto/rand"
	"encoding/json"
	"errors"
	"fmt"
	"io/fs"
	"net"
	"net/netip"
	"os"
	"slices"
	"time"

	"github.com/vishvananda/netlink"
	"golang.org/x/sys/unix"

	"github.com/metalrun/metalrun/internal/boot/launch"
)

// ReadHandover returns what the launcher has left for the installer, or nil after a boot through the firmware.
func ReadHandover() (*launch.Handover, error) {
	text, err := os.ReadFile(launch.HandoverFile)
	if errors.Is(err, fs.ErrNotExist) {
		return nil, nil
	}
	if err != nil {
		return nil, err
	}
	handover := &launch.Handover{}
	if err := json.Unmarshal(text, handover); err != nil {
		return nil, fmt.Errorf("%s: %w", launch.HandoverFile, err)
	}
	return handover, nil
}

// portPatience is how long all ports are waited for. After that some will do, since a bond needs only one.
const portPatience = 20 * time.Second

// Rebuild gives the installer the network that the old OS had. Leased addresses are simply kept.
func Rebuild(ctx context.Context, network launch.Network, drivers *Drivers, logf func(string, ...any)) error {
	drivers.LoadAll()
	_, _ = rand.Read(make([]byte, 1)) // as in Connect

	built := map[string]netlink.Link{}
	began := time.Now()
	err := keepTrying(ctx, drivers, logf, func() error {
		err := findPorts(network.Links, built)
		if len(built) > 0 && time.Since(began) > portPatience {
			return nil
		}
		return err
	})
	if err != nil {
		return err
	}
	// One link that fails need not be the way to the edge.
	for i, link := range network.Links {
		if err := buildLink(link, fmt.Sprint("carried", i), built); err != nil {
			logf("could not build %s: %v", link.Name, err)
			delete(built, link.Name)
		}
	}
	for _, link := range network.Links {
		if err := bringUp(link, built[link.Name]); err != nil {
			logf("could not bring up %s: %v", link.Name, err)
		}
	}
	var servers []net.IP
	for _, server := range network.DNS {
		servers = append(servers, server.AsSlice())
	}
	return writeResolvers(servers)
}

// findPorts adds the ports to built, by their names in the old OS.
func findPorts(links []launch.Link, built map[string]netlink.Link) error {
	present, err := netlink.LinkList()
	if err != nil {
		return err
	}
	var missing []error
	for _, link := range links {
		if link.Kind != launch.Port {
			continue
		}
		index := slices.IndexFunc(present, func(port netlink.Link) bool { return ownMAC(port.Attrs().Name) == link.OwnMAC })
		if index < 0 {
			missing = append(missing, fmt.Errorf("no NIC has the MAC %s", link.OwnMAC))
			continue
		}
		built[link.Name] = present[index]
	}
	return errors.Join(missing...)
}

// ownMAC returns the MAC that a port was made with, whatever a bond has given it.
func ownMAC(name string) string {
	port, err := netlink.LinkByName(name)
	if err == nil && len(port.Attrs().PermHWAddr) > 0 {
		return port.Attrs().PermHWAddr.String()
	}
	dir := "/sys/class/net/" + name
	return read(dir+"/bonding_slave/perm_hwaddr", dir+"/address")
}

// buildLink makes a link on those beneath it. It gets a name of its own, since the old one may be taken here.
func buildLink(link launch.Link, name string, built map[string]netlink.Link) error {
	addr, err := net.ParseMAC(link.MAC)
	if err != nil {
		return err
	}
	if link.Kind == launch.Port {
		return setUpPort(link, built[link.Name], addr)
	}
	var lower []netlink.Link
	for _, name := range link.Lower {
		if found := built[name]; found != nil {
			lower = append(lower, found)
		}
	}
	if len(lower) == 0 {
		return errors.New("it has nothing to rest on")
	}

	attrs := netlink.NewLinkAttrs()
	attrs.Name = name
	attrs.MTU = link.MTU
	attrs.HardwareAddr = addr
	var made netlink.Link
	switch link.Kind {
	case launch.VLAN:
		attrs.ParentIndex = lower[0].Attrs().Index
		made = &netlink.Vlan{LinkAttrs: attrs, VlanId: link.VLANID}
		lower = nil
	case launch.Bond:
		made = newBond(attrs, link)
	case launch.Bridge:
		made = &netlink.Bridge{LinkAttrs: attrs}
	default:
		return fmt.Errorf("it is of the unknown kind %q", link.Kind)
	}
	if err := netlink.LinkAdd(made); err != nil {
		return err
	}
	built[link.Name] = made
	for _, member := range lower {
		if err := netlink.LinkSetMaster(member, made); err != nil {
			return err
		}
	}
	return nil
}

func setUpPort(link launch.Link, port netlink.Link, addr net.HardwareAddr) error {
	if port == nil {
		return errors.New("it was not found")
	}
	if link.MTU != port.Attrs().MTU {
		if err := netlink.LinkSetMTU(port, link.MTU); err != nil {
			return err
		}
	}
	if link.MAC == port.Attrs().HardwareAddr.String() {
		return nil
	}
	return netlink.LinkSetHardwareAddr(port, addr)
}

func newBond(attrs netlink.LinkAttrs, link launch.Link) *netlink.Bond {
	bond := netlink.NewLinkBond(attrs)
	bond.Mode = netlink.StringToBondMode(link.Mode)
	bond.Miimon = 100
	if link.LACPRate != "" {
		bond.LacpRate = netlink.StringToBondLacpRate(link.LACPRate)
	}
	// The policy only spreads what is sent, so one that is not known here may be left out.
	if policy, known := netlink.StringToBondXmitHashPolicyMap[link.HashPolicy]; known {
		bond.XmitHashPolicy = policy
	}
	return bond
}

func bringUp(link launch.Link, built netlink.Link) error {
	if built == nil {
		return nil // that has been said
	}
	if err := netlink.LinkSetUp(built); err != nil {
		return err
	}
	for _, address := range link.Addresses {
		if err := netlink.AddrReplace(built, &netlink.Addr{IPNet: toIPNet(address.Prefix), Flags: unix.IFA_F_NODAD}); err != nil {
			return fmt.Errorf("address %s: %w", address.Prefix, err)
		}
	}
	var failures []error
	for _, route := range link.Routes {
		if err := netlink.RouteReplace(toRoute(route, built)); err != nil {
			failures = append(failures, fmt.Errorf("route to %s: %w", route.To, err))
		}
	}
	return errors.Join(failures...)
}

func toRoute(route launch.Route, link netlink.Link) *netlink.Route {
	made := &netlink.Route{LinkIndex: link.Attrs().Index, Dst: toIPNet(route.To), Gw: route.Via.AsSlice(), Priority: route.Metric}
	switch {
	case !route.Via.IsValid():
		made.Scope = netlink.SCOPE_LINK
	case route.Via.Is4() || !route.Via.IsLinkLocalUnicast():
		made.SetFlag(netlink.FLAG_ONLINK) // the gateway may lie outside the link's prefixes
	}
	return made
}

func toIPNet(prefix netip.Prefix) *net.IPNet {
	return &net.IPNet{IP: prefix.Addr().AsSlice(), Mask: net.CIDRMask(prefix.Bits(), prefix.Addr().BitLen())}
}
