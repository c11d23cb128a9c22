package host

import (
	"bytes"
	"context"
	"crypto/rand"
	"fmt"
	"net"
	"time"

	"github.com/insomniacslk/dhcp/dhcpv4"
	"github.com/insomniacslk/dhcp/dhcpv4/nclient4"
	"github.com/vishvananda/netlink"

	"github.com/metalrun/metalrun/internal/network/mac"
	"github.com/metalrun/metalrun/internal/process/loop"
)

// Connect finds the NIC with a MAC and gives it the static address, or with none one from DHCP, which it
// renews until ctx ends. It keeps trying, because a switch port can take minutes to forward.
func Connect(ctx context.Context, addr mac.Addr, static Static, drivers *Drivers, logf func(string, ...any)) error {
	// The DHCP library polls for randomness, which a freshly booted kernel may never get by itself. A
	// blocking read makes it gather some.
	drivers.LoadAll()
	_, _ = rand.Read(make([]byte, 1))

	for try := 0; ; try++ {
		drivers.LoadAll()
		link, err := findLink(addr)
		if err == nil && static.Address != "" {
			return static.apply(link)
		}
		if err == nil {
			var lease time.Duration
			if lease, err = requestLease(ctx, link); err == nil {
				go func() {
					for pause := lease / 2; loop.Pause(ctx, max(pause, 10*time.Second), nil) == nil; {
						lease, _ := requestLease(ctx, link)
						pause = lease / 2
					}
				}()
				return nil
			}
		}
		if try%10 == 1 {
			logf("no network yet: %v%s", err, whatIsLacking())
		}
		if err := loop.Pause(ctx, time.Second, nil); err != nil {
			return err
		}
	}
}

func findLink(addr mac.Addr) (netlink.Link, error) {
	links, err := netlink.LinkList()
	if err != nil {
		return nil, err
	}
	for _, link := range links {
		if bytes.Equal(link.Attrs().HardwareAddr, addr[:]) {
			return link, netlink.LinkSetUp(link)
		}
	}
	return nil, fmt.Errorf("no NIC has the MAC %s", addr)
}

func requestLease(ctx context.Context, link netlink.Link) (time.Duration, error) {
	client, err := nclient4.New(link.Attrs().Name, nclient4.WithTimeout(time.Second), nclient4.WithRetry(4))
	if err != nil {
		return 0, err
	}
	defer client.Close()
	lease, err := client.Request(ctx, dhcpv4.WithRequestedOptions(dhcpv4.OptionClasslessStaticRoute, dhcpv4.OptionInterfaceMTU))
	if err != nil {
		return 0, fmt.Errorf("DHCP: %w", err)
	}
	ack := lease.ACK
	// A smaller MTU must be kept to. A larger one gains little, and setting it resets many NICs.
	if mtu, err := dhcpv4.GetUint16(dhcpv4.OptionInterfaceMTU, ack.Options); err == nil && mtu >= 576 && int(mtu) < link.Attrs().MTU {
		if err := netlink.LinkSetMTU(link, int(mtu)); err != nil {
			return 0, err
		}
	}
	own := &net.IPNet{IP: ack.YourIPAddr, Mask: ack.SubnetMask()}
	if err := netlink.AddrReplace(link, &netlink.Addr{IPNet: own}); err != nil {
		return 0, err
	}
	routes := ack.ClasslessStaticRoute()
	if routers := ack.Router(); len(routes) == 0 && len(routers) > 0 {
		routes = append(routes, &dhcpv4.Route{Router: routers[0]})
	}
	for _, route := range routes {
		if err := addRoute(link, own, route.Dest, route.Router); err != nil {
			return 0, err
		}
	}
	return ack.IPAddressLeaseTime(time.Hour), writeResolvers(ack.DNS())
}
