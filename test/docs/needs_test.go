package docs_test

import (
	"fmt"
	"net"
	"net/http"
	"net/http/httptest"
	"strings"
	"testing"
	"time"

	"github.com/insomniacslk/dhcp/dhcpv4"
	"github.com/insomniacslk/dhcp/dhcpv4/nclient4"
	"github.com/insomniacslk/dhcp/iana"
	"github.com/vishvananda/netlink"

	v1 "github.com/metalrun/metalrun/gen/metalrun/v1"
	"github.com/metalrun/metalrun/internal/lab/bmc"
	"github.com/metalrun/metalrun/internal/lab/postgres/pgtest"
	"github.com/metalrun/metalrun/test/diskimage"
	"github.com/metalrun/metalrun/test/harness"
)

// needs provides what a page tells its reader to have at hand. Each entry says what it leaves out.
var needs = map[string]func(*terminal){
	// The lab's BMC stands in for a real one in these two.
	"discovery": func(r *terminal) { r.addBMC("198.51.100.33", "aa:bb:cc:dd:ee:33") },
	"providers": func(r *terminal) { r.addBMC("198.51.100.21", "aa:bb:cc:dd:ee:21") },

	// The example only prepares the image, so the file is a disk with no OS.
	"images": func(r *terminal) { r.write("debian-13-generic-amd64.qcow2", string(diskimage.New(r, "uefi", "bios"))) },

	// There is no cluster, so kubectl is not run, and the machine is a fake. test/lab joins a real one.
	"kubernetes": func(r *terminal) { r.write("metalrun.kubeconfig", fmt.Sprintf(kubeconfig, unavailableServer(r.T))) },

	// Only the inventory of section 3 is run. TestTheQuickStart of test/lab runs all from there on, with a VM.
	// Sections 1 and 2 install packages and start services, and no test runs them as they stand.
	"quickstart": func(r *terminal) {
		r.addBMC("198.51.100.11", "aa:bb:cc:dd:ee:01")
		r.write("debian-12.qcow2", string(diskimage.New(r, "uefi", "bios")))
	},
}

// ownSite starts a site for a page that cannot share one "make dev". Each entry says what it leaves out.
var ownSite = map[string]func(*testing.T, page) *terminal{
	// A DHCP client stands in for firmware, and nothing boots.
	"dhcp": func(t *testing.T, p page) *terminal {
		addCable(t, "eth1", "machine")
		site := startDev(t, "edge:\n  "+strings.ReplaceAll(p.config(), "\n", "\n  "))
		netboot(t, site, "machine", "aa:bb:cc:dd:ee:99")
		return newTerminal(t, site)
	},

	// The example starts the servers itself. "make installer" is not run, so the edge has no boot files.
	"operating": func(t *testing.T, _ page) *terminal {
		r := newTerminal(t, nil)
		r.env = append(r.env, "METALRUN_DATABASE_URL="+pgtest.Database(t))
		return r
	},

	// There is no account, so the example ends with a dry run. The config gains an api_url, to keep probes here.
	"scaleway": func(t *testing.T, p page) *terminal {
		const key = "credential: scw"
		harness.Contains(t, p.config(), key)
		config := strings.Replace(p.config(), key, fmt.Sprintf("%s, api_url: %q", key, unavailableServer(t)), 1)
		r := newTerminal(t, startDev(t, config))
		r.write("secret-key.txt", "not a key")
		return r
	},

	// doctor judges the whole site, and would fail on the other pages' stand-ins.
	"troubleshooting": func(t *testing.T, _ page) *terminal { return newTerminal(t, startDev(t, "")) },

	// The example ends with a dry run, so no ISO is mounted. test/lab boots VMs from one.
	"virtual-media": func(t *testing.T, p page) *terminal {
		r := newTerminal(t, startDev(t, p.config()))
		r.addBMC("192.0.2.50", "aa:bb:cc:dd:ee:50")
		r.write("debian-13.qcow2", string(diskimage.New(r, "uefi", "bios")))
		r.sh("metalrun image add debian-13 --file debian-13.qcow2")
		return r
	},
}

const kubeconfig = `
apiVersion: v1
kind: Config
current-context: prod
clusters: [{name: prod, cluster: {server: %q}}]
contexts: [{name: prod, context: {cluster: prod, user: metalrun}}]
users: [{name: metalrun, user: {token: not-a-token}}]
`

// unavailableServer returns the URL of a server that answers every request with a 503.
func unavailableServer(t *testing.T) string {
	server := httptest.NewServer(http.HandlerFunc(func(w http.ResponseWriter, _ *http.Request) {
		w.WriteHeader(http.StatusServiceUnavailable)
	}))
	t.Cleanup(server.Close)
	return server.URL
}

type alwaysOn struct{}

func (alwaysOn) IsOn() bool     { return true }
func (alwaysOn) PowerOn() error { return nil }
func (alwaysOn) PowerOff()      {}

// addBMC serves a BMC at an address of this namespace, and puts its password in bmc-password.txt.
func (r *terminal) addBMC(ip, mac string) {
	const password = "the-password-of-the-bmc"
	addAddress(r.T, "lo", ip+"/32")
	service := &bmc.BMC{Power: alwaysOn{}, Username: "root", Password: password, Serial: "SN-" + ip, MAC: mac}
	server := harness.Must(service.Listen(ip + ":443"))(r)
	r.Cleanup(func() { server.Close() })
	r.write("bmc-password.txt", password+"\n")
}

func addAddress(t *testing.T, linkName, cidr string) {
	device := harness.Must(netlink.LinkByName(linkName))(t)
	address := harness.Must(netlink.ParseAddr(cidr))(t)
	if err := netlink.AddrReplace(device, address); err != nil {
		t.Fatal(err)
	}
}

// addCable makes two interfaces that are joined, and gives the edge's an address.
func addCable(t *testing.T, edgeEnd, machineEnd string) {
	cable := &netlink.Veth{LinkAttrs: netlink.LinkAttrs{Name: edgeEnd}, PeerName: machineEnd}
	if err := netlink.LinkAdd(cable); err != nil {
		t.Fatal(err)
	}
	t.Cleanup(func() { _ = netlink.LinkDel(cable) }) // at worst it goes with the namespace
	for _, name := range []string{edgeEnd, machineEnd} {
		end := harness.Must(netlink.LinkByName(name))(t)
		if err := netlink.LinkSetUp(end); err != nil {
			t.Fatal(err)
		}
	}
	addAddress(t, edgeEnd, "203.0.113.1/24")
}

// netboot asks for a boot file as firmware does, until the site has heard of the MAC.
func netboot(t *testing.T, site *dev, linkName, mac string) {
	hardware := harness.Must(net.ParseMAC(mac))(t)
	once := []nclient4.ClientOpt{nclient4.WithHWAddr(hardware), nclient4.WithTimeout(200 * time.Millisecond), nclient4.WithRetry(1)}
	firmware := harness.Must(nclient4.New(linkName, once...))(t)
	defer firmware.Close()
	class := dhcpv4.WithOption(dhcpv4.OptClassIdentifier("PXEClient"))
	arch := dhcpv4.WithOption(dhcpv4.OptClientArch(iana.EFI_X86_64))

	for began := time.Now(); time.Since(began) < time.Minute; {
		if _, err := firmware.DiscoverOffer(t.Context(), class, arch); err == nil {
			t.Fatal("an unknown MAC got an answer")
		}
		heard := harness.Must(site.api.Edges.ListUnknownMacs(t.Context(), &v1.ListUnknownMacsRequest{}))(t)
		if len(heard.GetUnknownMacs()) > 0 {
			return
		}
	}
	t.Fatal("the edge did not report the MAC")
}
