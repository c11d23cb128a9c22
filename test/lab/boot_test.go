//go:build lab

package lab_test

import (
	"errors"
	"fmt"
	"os/exec"
	"path/filepath"
	"strings"
	"testing"

	"github.com/vishvananda/netlink"

	v1 "github.com/metalrun/metalrun/gen/metalrun/v1"
	"github.com/metalrun/metalrun/internal/control/reconcile/kea"
	"github.com/metalrun/metalrun/internal/edge/dhcp"
	"github.com/metalrun/metalrun/internal/lab"
	"github.com/metalrun/metalrun/internal/lab/subprocess/subprocesstest"
	"github.com/metalrun/metalrun/test/harness"
)

// wantInstaller shows that a machine can netboot all the way: the installer must report its hardware.
func (m vm) wantInstaller(mode string) {
	m.Helper()
	m.Succeeds(m.run(fmt.Sprintf(`{"name": "netboot", "netboot": {"mode": %q}}`, mode),
		`{"name": "inspect", "timeout_seconds": 400, "max_retries": 0, "inspect": {"mode": "installer"}}`))
	found := m.status().GetHardware()
	if found.GetSerial() != m.BMC.Serial || len(found.GetNics()) != 1 ||
		len(found.GetDisks()) != 1 || len(found.GetCpus()) != 1 {
		m.Fatalf("the installer found %v", found)
	}
	m.PowerOff()
}

func TestBootByUEFIHTTP(t *testing.T) {
	r := newRack(t, func(r *rack) { r.edgeConfig.TFTPAddr = "" })
	r.add(lab.Spec{ID: "m", UEFI: true, Disks: 1}).wantInstaller("http")
}

func TestBootThroughProxyDHCP(t *testing.T) {
	r := newRack(t, func(r *rack) {
		r.edgeConfig.DHCP.Mode = "proxy"
		r.edgeConfig.DHCP.Subnets = nil
	})

	// The site's own server is busybox's, on another port of the bridge. It knows nothing of netbooting.
	port := r.network.Bridge + "-site"
	net24 := strings.TrimSuffix(r.network.Addr.String(), "1")
	r.OK(r.network.Attach(&netlink.Veth{LinkAttrs: netlink.LinkAttrs{Name: port + "0"}, PeerName: port}))
	link := harness.Must(netlink.LinkByName(port))(t)
	address := harness.Must(netlink.ParseAddr(net24 + "2/32"))(t)
	r.OK(errors.Join(netlink.AddrAdd(link, address), netlink.LinkSetUp(link)))
	leases := r.File("leases", "")
	const udhcpd = "interface %s\nstart %s100\nend %[2]s150\noption subnet 255.255.255.0\nlease_file %s\npidfile %[3]s.pid\n"
	settings := r.File("udhcpd.conf", fmt.Sprintf(udhcpd, port, net24, leases))
	server := exec.Command("busybox", "udhcpd", "-f", "-a", "1", settings)
	subprocesstest.Start(r.Site, server, filepath.Join(r.Dir, "udhcpd.log"))

	r.add(lab.Spec{ID: "uefi", UEFI: true, Disks: 1}).wantInstaller("pxe")
	r.add(lab.Spec{ID: "bios", Disks: 1}).wantInstaller("pxe")
}

// Kea cannot share port 67 with the edges of the other tests, so this one runs alone.
func TestBootThroughKea(t *testing.T) {
	r := startRack(t, func(r *rack) {
		r.edgeConfig.DHCP = dhcp.Config{}
		members := fmt.Sprintf(`"interfaces-config": {"interfaces": [%q]}, "subnet4": [{"id": 1, "subnet": %q}]`,
			r.network.Bridge, r.network.Prefix)
		r.Config.Kea = kea.Config{EdgeAddr: r.edgeConfig.BootAddr, URL: r.Kea(members)}
	})
	m := r.add(lab.Spec{ID: "m", UEFI: true, Disks: 1})
	r.AwaitEvent("type=kea.synced")
	m.wantInstaller("pxe")
}

func TestADisklessNodeReadsItsCloudInitFromTheEdge(t *testing.T) {
	r := newRack(t)
	build := exec.Command(filepath.Join(harness.Root(), "scripts/lab-diskless"), labImage(), r.edgeConfig.FilesDir)
	if output, err := build.CombinedOutput(); err != nil {
		t.Fatalf("%v: %s", err, output)
	}
	r.Profile(&v1.BootProfile{
		ProfileId: "diskless", Role: "lab", KernelUri: "/files/vmlinuz?mac=${mac}", InitrdUris: []string{"/files/initrd"},
		Cmdline: "console=ttyS0 quiet mitigations=off port=${netX/mac:hexhyp}",
		UserData: "#cloud-config\nbootcmd:\n" +
			"- echo \"user-data of {{.MachineID}} on $INSTANCE_ID $(grep -o 'port=[^ ]*' /proc/cmdline)\" >/dev/ttyS0\n",
	})
	m := r.add(lab.Spec{ID: "diskless", MemoryMiB: 2048})
	record := m.Record()
	record.Spec.SshEndpoint = ""
	r.RegisterMachine(record)
	r.Succeeds(m.run(netboot, reboot("bmc")))
	m.awaitConsole("user-data of diskless on diskless port=" + strings.ReplaceAll(m.MAC.String(), ":", "-"))
	r.AwaitEvent("type=boot.fetched machine_id=diskless")
}
