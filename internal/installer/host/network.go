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

	if static.Address == "" {
		return keepTrying(ctx, drivers, logf, func() error {
			link, err := bringUpLink(addr)
			if err != nil {
				return err
			}
			return startDHCP(ctx, link)
		})
	}
	var link netlink.Link
	err := keepTrying(ctx, drivers, logf, func() (err error) {
		link, err = bringUpLink(addr)
		return err
	})
	if err != nil {
		return err
	}
	return static.apply(link)
}

// keepTrying repeats an attempt until it succeeds, and before each loads the drivers of any new devices.
func keepTrying(ctx context.Context, drivers *Drivers, logf func(string, ...any), attempt func() error) error {
	for try := 0; ; try++ {
		drivers.LoadAll()
		err := attempt()
		if err == nil {
			return nil
		}
		if try%10 == 1 {
			logf("no network yet: %v%s", err, whatIsLacking())
		}
		if err := loop.Pause(ctx, time.Second, nil); err != nil {
			return err
		}
	}
}

func bringUpLink(addr mac.Addr) (netlink.Link, error) {
	links, err := netlink.LinkList()
	if err != nil {
		return nil, err
	}
	for _, link := range links {
		if !bytes.Equal(link.Attrs().HardwareAddr, addr[:]) {
			continue
		}
		if err := netlink.LinkSetUp(link); err != nil {
			return nil, err
		}
		return link, nil
	}
	return nil, fmt.Errorf("no NIC has the MAC %s", addr)
}

// startDHCP gets a lease, and renews it in the background until ctx ends.
func startDHCP(ctx context.Context, link netlink.Link) error {
	lease, err := requestLease(ctx, link)
	if err != nil {
		return err
	}
	go func() {
		for loop.Pause(ctx, max(lease/2, 10*time.Second), nil) == nil {
			lease, _ = requestLease(ctx, link) // with no lease, the next try comes soon
		}
	}()
	return nil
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
	mtu, _ := dhcpv4.GetUint16(dhcpv4.OptionInterfaceMTU, ack.Options) // 0 if the server gives none
	if mtu >= 576 && int(mtu) < link.Attrs().MTU {
		if err := netlink.LinkSetMTU(link, int(mtu)); err != nil {
			return 0, err
		}
	}
	own := &net.IPNet{IP: ack.YourIPAddr, Mask: ack.SubnetMask()}
	if err := netlink.AddrReplace(link, &netlink.Addr{IPNet: own}); err != nil {
		return 0, err
	}
	routes := ack.ClasslessStaticRoute()
	routers := ack.Router()
	if len(routes) == 0 && len(routers) > 0 {
		routes = append(routes, &dhcpv4.Route{Router: routers[0]})
	}
	for _, route := range routes {
		if err := addRoute(link, own, route.Dest, route.Router); err != nil {
			return 0, err
		}
	}
	// The lease stands even if its resolvers cannot be written.
	err = writeResolvers(ack.DNS())
	return ack.IPAddressLeaseTime(time.Hour), err
}
