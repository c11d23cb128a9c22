package seed_test

import (
	"fmt"
	"os"
	"os/exec"
	"path/filepath"
	"regexp"
	"slices"
	"strings"
	"testing"

	v1 "github.com/metalrun/metalrun/gen/metalrun/v1"
	"github.com/metalrun/metalrun/internal/network/netplan"
	"github.com/metalrun/metalrun/internal/validate"
	"github.com/metalrun/metalrun/test/harness"
)

func loadNetwork(t *testing.T, name string) *netplan.Config {
	text, asJSON := sample(t, "network/"+name)
	network := &v1.Network{Netplan: text}
	if !strings.HasPrefix(name, "netplan") {
		network = harness.Parse[*v1.Machine](t, "%s", asJSON).GetSpec().GetNetwork()
	}
	if err := validate.Message(network); err != nil {
		t.Fatal(err)
	}
	return harness.Must(netplan.Load(network))(t)
}

// rendered is what render.py prints.
type rendered struct {
	Schema, Awaited []string
	NetworkManager  string `json:"network-manager"`
	Sysconfig       string
}

// networkdFiles has netplan read the files under a root, and returns what it writes for networkd.
func networkdFiles(t *testing.T, root string) string {
	generate := exec.Command(tool("own/usr/libexec/netplan/generate"), "--root-dir", root)
	libraries := harness.Must(filepath.Glob(tool("own/usr/lib/*-linux-gnu")))(t)
	generate.Env = []string{"LD_LIBRARY_PATH=" + strings.Join(libraries, ":")}
	output(t, generate)
	var text string
	for _, path := range harness.Must(filepath.Glob(root + "/run/systemd/network/*"))(t) {
		text += fmt.Sprintf("# %s\n%s", filepath.Base(path), harness.Must(os.ReadFile(path))(t))
	}
	return text
}

// checkedProfiles has NetworkManager read each of our profiles, and returns them as it writes them again.
func checkedProfiles(t *testing.T, network *netplan.Config) string {
	var text string
	for _, profile := range network.Profiles() {
		nmcli := exec.Command(tool("own/usr/bin/nmcli"), "--offline", "connection", "modify", "connection.autoconnect", "yes")
		nmcli.Stdin = strings.NewReader(profile.Text)
		text += output(t, nmcli)
	}
	return text
}

// cloudInitsSchemaLacks matches the two keys of netplan's that we cannot do without.
var cloudInitsSchemaLacks = regexp.MustCompile(`^Additional properties are not allowed \('(on-link|scope)' was unexpected\)$`)

func TestEachNetworkReachesNetworkdAndNetworkManager(t *testing.T) {
	t.Parallel()
	for name, want := range map[string]struct{ networkd, profiles []string }{
		"bond-lacp": {
			[]string{
				"Mode=802.3ad", "LACPTransmitRate=fast", "TransmitHashPolicy=layer3+4", "MACAddress=02:00:00:00:01:01", "Bond=bond0",
			},
			[]string{
				"mode=802.3ad", "lacp_rate=fast", "xmit_hash_policy=layer3+4",
				"cloned-mac-address=02:00:00:00:01:01", "slave-type=bond",
			},
		},
		"bridge": {
			[]string{
				"Kind=bridge", "Bridge=br0", "STP=false", "Address=192.0.2.13/24", "Name=br0\nMACAddress=02:00:00:00:03:01",
			},
			[]string{
				"type=bridge", "slave-type=bridge", "stp=false", "address1=192.0.2.13/24", "cloned-mac-address=02:00:00:00:03:01",
			},
		},
		"gateway-off-prefix": {
			[]string{"Gateway=198.51.100.1\nGatewayOnLink=true", "Gateway=2001:db8:ffff::1\nGatewayOnLink=true"},
			[]string{
				"route1=0.0.0.0/0,198.51.100.1,0\nroute1_options=onlink=true",
				"route1=::/0,2001:db8:ffff::1,1024\nroute1_options=onlink=true",
			},
		},
		"route-with-no-gateway": {
			[]string{"Destination=198.51.100.1/32\nGateway=0.0.0.0\nScope=link"},
			[]string{"route1=198.51.100.1/32,0.0.0.0,0\n", "route2=0.0.0.0/0,198.51.100.1"},
		},
		"infiniband": {
			[]string{
				"MACAddress=80:00:02:08:fe:80:00:00:00:00:00:00:02:00:00:03:00:00:05:02",
				"Address=198.51.100.15/24", "DHCP=ipv4",
			},
			[]string{"type=infiniband", "transport-mode=datagram", "address1=198.51.100.15/24", "dhcp-client-id=mac"},
		},
		"production-vlan": {
			[]string{"Name=prod\nKind=vlan\n\n[VLAN]\nId=20", "VLAN=prod"},
			[]string{"interface-name=prod", "[vlan]\nflags=1\nid=20\n", "[ipv4]\nmethod=disabled"},
		},
		"vlan-mtu": {
			[]string{"Name=bond0\nMACAddress=02:00:00:00:04:01\nMTUBytes=9000", "Name=storage\nMTUBytes=9000"},
			[]string{"cloned-mac-address=02:00:00:00:04:01\nmtu=9000", "interface-name=storage\n\n[ethernet]\nmtu=9000"},
		},
		"netplan": {
			[]string{"LACPTransmitRate=fast", "UpDelaySec=200ms", "DownDelaySec=200ms", "Address=192.0.2.11/24"},
			[]string{"lacp_rate=fast", "updelay=200", "downdelay=200", "address1=192.0.2.11/24"},
		},
		"netplan-as-typed": {
			[]string{
				"MACAddress=52:54:00:12:34:56", "Name=eno2\nWakeOnLan=off\nMTUBytes=9000",
				"Destination=0.0.0.0/0\nGateway=192.0.2.1", "Destination=198.51.100.1/32",
			},
			[]string{"mac-address=52:54:00:12:34:56", "mac-address=02:00:00:00:0A:0B\nmtu=9000", "route2=198.51.100.1/32"},
		},
	} {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			network := loadNetwork(t, name)
			harness.Contains(t, checkedProfiles(t, network), want.profiles...)
			output(t, exec.Command("sh", "-nc", network.Script()))
			for _, cloudInit := range cloudInits(t) {
				// A renderer that fails would end the boot, and fails the test.
				files := map[string]string{"network-config": string(network.CloudInit(nil))}
				got, folder := python[rendered](t, cloudInit, "render.py", files)
				harness.Contains(t, networkdFiles(t, folder+"/netplan"), want.networkd...)
				if complaints := slices.DeleteFunc(got.Schema, cloudInitsSchemaLacks.MatchString); len(complaints) > 0 {
					t.Errorf("cloud-init's schema says %q", complaints)
				}
				for _, address := range got.Awaited {
					if len(address) != len("aa:bb:cc:dd:ee:ff") || address != strings.ToLower(address) {
						t.Errorf("cloud-init would give up the boot for want of the port %s", address)
					}
				}
			}
		})
	}
}

func TestNetworkManagerDoesWhatNetplanWould(t *testing.T) {
	t.Parallel()
	const bond = `, bonds: {bond0: {interfaces: [a], parameters: {mode: active-backup, primary: a}}}`
	for name, c := range map[string]struct{ file, want string }{
		"a pattern takes every port": {`ethernets: {all: {match: {name: "e*"}, dhcp4: true}}`, "multi-connect=3"},
		"DHCP's metric":              {`ethernets: {eno1: {dhcp4: true}}`, "route-metric=100"},
		"no router advertisements":   {`ethernets: {eno1: {accept-ra: false}}`, "method=link-local"},
		"a renamed primary": {
			`ethernets: {a: {match: {macaddress: "02:00:00:00:00:01"}, set-name: eno1}}` + bond,
			"primary=eno1",
		},
		"a primary with no name": {
			`ethernets: {a: {match: {macaddress: "02:00:00:00:00:01"}}}` + bond,
			"no primary port unless a has a set-name",
		},
	} {
		t.Run(name, func(t *testing.T) {
			network := harness.Must(netplan.Load(&v1.Network{Netplan: "network: {version: 2, " + c.file + "}"}))(t)
			harness.Contains(t, checkedProfiles(t, network)+fmt.Sprint(network.Warnings(true)), c.want)
		})
	}
}

func TestWhatCloudInitsRenderersDropIsNamed(t *testing.T) {
	t.Parallel()
	// The evidence is what a renderer writes if it keeps the thing.
	for _, c := range []struct{ network, thing, networkManager, sysconfig string }{
		{"bond-lacp", "the LACP rate of bond0", "lacp_rate=fast", "lacp_rate=fast"},
		{"bond-lacp", "the hash policy of bond0", "xmit_hash_policy=", "xmit_hash_policy="},
		{"bond-lacp", "the MAC of bond0", "cloned-mac-address", "MACADDR="},
		{"bond-lacp", "the mode of bond0", "mode=802.3ad", "mode=802.3ad"},
		{"netplan", "the delays of bond0", "updelay=200", "updelay=200"},
		{"production-vlan", "the VLAN id of prod", "id=20", "VLAN_ID=20"},
		{
			"vlan-mtu", "the MTU of storage", "interface-name=storage\n\n[ethernet]\nmtu=9000", "MTU=9000\nONBOOT=yes\nPHYSDEV=bond0",
		},
		{"vlan-mtu", "the MTU of eno1", "mtu=9000\nmac-address=02:00:00:00:04:01", "MASTER=bond0\nMTU=9000"},
		{"infiniband", "the InfiniBand type of ib0", "type=infiniband", "TYPE=InfiniBand"},
		{"gateway-off-prefix", "the on-link gateway of eno1", "onlink", "onlink"},
		{"route-with-no-gateway", "the route with no gateway of eno1", "198.51.100.1/32", "ADDRESS0=198.51.100.1"},
		{"bridge", "the members of br0", "slave-type=bridge", "BRIDGE=br0"},
	} {
		t.Run(c.thing, func(t *testing.T) {
			t.Parallel()
			network := loadNetwork(t, c.network)
			dropped := false
			for _, cloudInit := range cloudInits(t) {
				files := map[string]string{"network-config": string(network.CloudInit(nil))}
				got, _ := python[rendered](t, cloudInit, "render.py", files)
				if !strings.Contains(got.NetworkManager, c.networkManager) || !strings.Contains(got.Sysconfig, c.sysconfig) {
					dropped = true
				}
			}
			if named := strings.Contains(fmt.Sprint(network.Warnings(false)), c.thing); named != dropped {
				t.Errorf("it is dropped: %t, and named: %t", dropped, named)
			}
		})
	}
}
