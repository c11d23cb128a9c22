// Package dhcp_test has a DHCP client get its lease from real Kea and from the edge, in a network namespace.
package dhcp_test

import (
	"encoding/json"
	"fmt"
	"log"
	"net"
	"net/netip"
	"strings"
	"testing"
	"time"

	"github.com/insomniacslk/dhcp/dhcpv4"
	"github.com/insomniacslk/dhcp/dhcpv4/nclient4"
	"github.com/insomniacslk/dhcp/dhcpv4/server4"
	"github.com/insomniacslk/dhcp/iana"
	"github.com/vishvananda/netlink"

	v1 "github.com/metalrun/metalrun/gen/metalrun/v1"
	"github.com/metalrun/metalrun/internal/control/reconcile/kea"
	"github.com/metalrun/metalrun/internal/edge/dhcp"
	"github.com/metalrun/metalrun/internal/lab"
	"github.com/metalrun/metalrun/internal/lab/netns"
	"github.com/metalrun/metalrun/internal/lab/postgres/pgtest"
	"github.com/metalrun/metalrun/internal/network/mac"
	"github.com/metalrun/metalrun/test/harness"
)

func TestMain(m *testing.M) {
	if err := netns.Enter(); err != nil {
		log.Fatal(err)
	}
	pgtest.Main(m)
}

// wire is a site on a bridge, with one port for a client.
type wire struct {
	*harness.Site
	*lab.Network
	port string
	mac  mac.Addr
	ip   netip.Addr
}

// The tests are not parallel, because Kea cannot share port 67 with an edge.
func newWire(t *testing.T) *wire {
	w := &wire{Site: harness.New(t), Network: harness.Must(lab.NewNetwork())(t)}
	w.port = w.Bridge + "-client"
	w.OK(w.Attach(&netlink.Veth{LinkAttrs: netlink.LinkAttrs{Name: w.port + "0"}, PeerName: w.port}))
	w.OK(netlink.LinkSetUp(harness.Must(netlink.LinkByName(w.port))(t)))
	w.mac, w.ip = w.NextHost()
	w.APIServer().Ready()
	w.Register(`{"machine_id": "m", "spec": {"mac_addresses": ["%s"], "ip": "%s"}}`, w.mac, w.ip)
	return w
}

// lease gets an address as a kind of firmware would, and describes what came with it.
func (w *wire) lease(class string, arch iana.Arch, userClass string) string {
	w.Helper()
	dhcpClient := harness.Must(nclient4.New(w.port,
		nclient4.WithHWAddr(w.mac[:]), nclient4.WithTimeout(time.Second), nclient4.WithRetry(5)))(w)
	defer dhcpClient.Close()
	options := []dhcpv4.Modifier{
		dhcpv4.WithBroadcast(true),
		dhcpv4.WithOption(dhcpv4.OptClassIdentifier(class)),
		dhcpv4.WithOption(dhcpv4.OptClientArch(arch)),
	}
	if userClass != "" {
		options = append(options, dhcpv4.WithOption(dhcpv4.OptUserClass(userClass)))
	}
	ack := harness.Must(dhcpClient.Request(w.Ctx, options...))(w).ACK
	return strings.TrimSpace(fmt.Sprint(ack.YourIPAddr, " ", ack.ServerIPAddr, " ", ack.BootFileName, " ", ack.ClassIdentifier()))
}

func (w *wire) wantEveryFirmware(scriptMAC string) {
	w.Helper()
	edge := "http://" + w.Addr.String() + ":7402"
	for want, got := range map[string]string{
		"undionly.kpxe":     w.lease("PXEClient", 0, ""),
		"snponly.efi":       w.lease("PXEClient", 7, ""),
		"snponly-arm64.efi": w.lease("PXEClient", 11, ""),
		edge + "/files/ipxe/snponly.efi HTTPClient":       w.lease("HTTPClient", 16, ""),
		edge + "/files/ipxe/snponly-arm64.efi HTTPClient": w.lease("HTTPClient", 19, ""),
		edge + "/boot/v1/bootscript?mac=" + scriptMAC:     w.lease("PXEClient", 9, "iPXE"),
	} {
		want = fmt.Sprint(w.ip, " ", w.Addr, " ", want)
		if got != want {
			w.Errorf("got %q, want %q", got, want)
		}
	}
}

func TestTheBuiltInServer(t *testing.T) {
	w := newWire(t)
	config := w.EdgeConfig()
	w.Serve(&config)
	w.Edge(config).Ready()
	w.wantEveryFirmware(w.mac.String())

	// A relay on another subnet gets the reply on its own port 67.
	far := harness.Must(lab.NewNetwork())(t)
	config.EdgeID = "second"
	config.DataDir = t.TempDir()
	config.TFTPAddr = ""
	config.BootAddr = harness.FreeAddr(t)
	config.DHCP = dhcp.Config{
		Mode:       "server",
		Interfaces: []string{"lo"},
		Subnets:    []dhcp.Subnet{{CIDR: w.Prefix}, {CIDR: far.Prefix, Router: far.Addr}},
	}
	farMAC, farIP := far.NextHost()
	w.Register(`{"machine_id": "far", "spec": {"mac_addresses": ["%s"], "ip": "%s"}}`, farMAC, farIP)
	w.Edge(config).Ready()
	relay := harness.Must(server4.NewIPv4UDPConn("", &net.UDPAddr{IP: far.Addr.AsSlice(), Port: 67}))(t)
	defer relay.Close()
	discover := harness.Must(dhcpv4.NewDiscovery(farMAC[:], dhcpv4.WithGatewayIP(far.Addr.AsSlice())))(t)
	harness.Must(relay.WriteTo(discover.ToBytes(), &net.UDPAddr{IP: net.IPv4(127, 0, 0, 1), Port: 67}))(t)
	reply := make([]byte, 1500)
	w.OK(relay.SetDeadline(time.Now().Add(20 * time.Second)))
	size := harness.Must(relay.Read(reply))(t)
	offer := harness.Must(dhcpv4.FromBytes(reply[:size]))(t)
	if offer.YourIPAddr.String() != farIP.String() {
		t.Fatal(offer.Summary())
	}
}

const theirs = `{"hw-address": "02:00:00:00:00:99", "hostname": "printer", "user-context": {"owner": "facilities"}}`

func (w *wire) startKea() string {
	return w.Kea(fmt.Sprintf(`"interfaces-config": {"interfaces": [%q]}, "valid-lifetime": 1234,
		"client-classes": [{"name": "phones", "test": "option[60].hex == 'phone'"}],
		"subnet4": [{"id": 7, "subnet": %q, "reservations": [%s]}]`, w.Bridge, w.Prefix, theirs))
}

func TestKeaIsKeptInStep(t *testing.T) {
	w := newWire(t)
	url := w.startKea()
	config := func() string { return harness.KeaCommand(url, "config-get", "{}") }
	original := config()
	w.Config.Kea = kea.Config{URL: url, EdgeAddr: w.Addr.String() + ":7402", Interval: 300 * time.Millisecond}
	w.Executor().Ready()
	w.Executor().Ready()
	w.AwaitEvent("type=kea.synced")
	w.wantEveryFirmware("${netX/mac}")
	harness.Contains(t, config(), "facilities", "phones", "1234")

	w.Register(`{"machine_id": "clash", "spec": {"mac_addresses": ["02:00:00:00:00:99"]}}`)
	harness.Contains(t, w.AwaitEvent("type=kea.failed").GetMessage(), "machine clash", "reserved by the operator")
	// Two executors and many rounds have made one write.
	synced := harness.Must(w.Events.ListEvents(w.Ctx, &v1.ListEventsRequest{Filter: "type=kea.synced"}))(t).GetEvents()
	if len(synced) != 1 {
		t.Errorf("Kea was written to %d times", len(synced))
	}

	// Drift: Kea is given its original config back, as at a restart.
	var reply []struct {
		Arguments struct{ Dhcp4 json.RawMessage }
	}
	w.OK(json.Unmarshal([]byte(original), &reply))
	restored := harness.KeaCommand(url, "config-set", fmt.Sprintf(`{"Dhcp4": %s}`, reply[0].Arguments.Dhcp4))
	harness.Contains(t, restored, `"result": 0`)
	w.Until("the drift is repaired", func() bool { return strings.Contains(config(), w.mac.String()) })

	retire := &v1.SetMachinePhaseRequest{MachineId: "m", Phase: v1.MachineStatus_RETIRED}
	harness.Must(w.Machines.SetMachinePhase(w.Ctx, retire))(t)
	w.Until("the reservation is gone", func() bool {
		text := config()
		return strings.Contains(text, "facilities") && !strings.Contains(text, w.mac.String())
	})
}

func TestKeasSharedNetworks(t *testing.T) {
	w := newWire(t)
	url := w.Kea(fmt.Sprintf(`"interfaces-config": {"interfaces": [%q]},
		"reservations": [{"hw-address": "02:00:00:00:00:98", "hostname": "camera"}],
		"shared-networks": [{"name": "floor", "interface": %[1]q, "subnet4": [
			{"id": 6, "subnet": "198.51.100.0/24"}, {"id": 7, "subnet": %q, "reservations": [%s]}]}]`, w.Bridge, w.Prefix, theirs))
	original := harness.KeaCommand(url, "config-get", "{}")
	config := kea.Config{URL: url, EdgeAddr: w.Addr.String() + ":7402"}
	entries := []*v1.BootEntry{{MachineId: "m", Hostname: "h", Ip: w.ip.String(), MacAddresses: []string{w.mac.String()}}}
	harness.Must(config.Sync(w.Ctx, entries))(t)
	w.wantEveryFirmware("${netX/mac}")
	if again := harness.Must(config.Sync(w.Ctx, entries))(t); again.Added+again.Removed > 0 || again.ClassesChanged {
		t.Errorf("a second sync did %+v", again)
	}

	config.Strategy = kea.DirectHTTP
	harness.Must(config.Sync(w.Ctx, entries))(t)
	harness.Contains(t, w.lease("PXEClient", 0, ""), "/boot/v1/bootscript?mac="+w.mac.String())
	harness.Must(config.Sync(w.Ctx, nil))(t)
	if after := harness.KeaCommand(url, "config-get", "{}"); after != original {
		t.Errorf("with all of ours removed, the config is not as it was:\n%s\n%s", original, after)
	}
}

// A site that netboots already has classes of its own that give a boot file.
func TestKeaWithTheSitesOwnBootClass(t *testing.T) {
	for name, layout := range map[string]string{
		"plain":                            `"subnet4": [%s]`,
		"shared":                           `"shared-networks": [{"name": "floor", "subnet4": [%s]}]`,
		"shared, with global reservations": `"reservations-global": true, "shared-networks": [{"name": "floor", "subnet4": [%s]}]`,
	} {
		t.Run(name, func(t *testing.T) {
			w := newWire(t)
			subnet := fmt.Sprintf(`{"id": 7, "subnet": %q, "pools": [{"pool": "%[2]s - %[2]s"}]}`, w.Prefix, w.ip.Next())
			url := w.Kea(fmt.Sprintf(`"interfaces-config": {"interfaces": [%q]},
				"client-classes": [{"name": "pxe", "test": "substring(option[60].hex,0,9) == 'PXEClient'", `+
				`"boot-file-name": "pxelinux.0"}], `+layout, w.Bridge, subnet))
			entries := []*v1.BootEntry{{MachineId: "m", Hostname: "h", Ip: w.ip.String(), MacAddresses: []string{w.mac.String()}}}
			harness.Must(kea.Config{URL: url, EdgeAddr: w.Addr.String() + ":7402"}.Sync(w.Ctx, entries))(t)
			w.wantEveryFirmware("${netX/mac}")

			w.mac, _ = w.NextHost()
			harness.Contains(t, w.lease("PXEClient", 0, ""), "pxelinux.0")
		})
	}
}

func TestKeasStrategiesAndVariables(t *testing.T) {
	w := newWire(t)
	url := w.startKea()
	entries := []*v1.BootEntry{
		{MachineId: "m", Hostname: "h", Ip: w.ip.String(), MacAddresses: []string{w.mac.String(), "02:00:00:00:00:02"}},
	}
	original := harness.KeaCommand(url, "config-get", "{}")
	for want, config := range map[string]kea.Config{
		"0.0.0.0 http://edge:80/boot/v1/bootscript?mac=" + w.mac.String(): {Strategy: kea.DirectHTTP, EdgeAddr: "edge:80"},
		fmt.Sprintf("%s m/h/%s?a=%s&b=m", w.Addr, w.ip, w.mac): {
			NextServer: w.Addr, BootFileName: "{{machine_id}}/__hostname__/{{ip}}?a=__mac__&b=__component_id__",
		},
		w.Addr.String() + " undionly.kpxe": {Strategy: kea.IPXEChain, EdgeAddr: w.Addr.String() + ":80"},
	} {
		config.URL = url
		w.OK(config.Check())
		harness.Must(config.Sync(w.Ctx, entries))(t)
		if got := w.lease("PXEClient", 0, ""); got != w.ip.String()+" "+want {
			t.Errorf("got %q, want %q", got, want)
		}
		if again := harness.Must(config.Sync(w.Ctx, entries))(t); again.Added+again.Removed > 0 || again.ClassesChanged {
			t.Errorf("a second sync did %+v", again)
		}
	}
	harness.Must(kea.Config{URL: url, Strategy: kea.DirectHTTP, EdgeAddr: "edge:80"}.Sync(w.Ctx, nil))(t)
	if after := harness.KeaCommand(url, "config-get", "{}"); after != original {
		t.Errorf("with all of ours removed, the config is not as it was:\n%s\n%s", original, after)
	}
}
