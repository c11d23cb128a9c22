package netplan

import (
	"errors"
	"fmt"
	"strings"
	"testing"

	gocmp "github.com/google/go-cmp/cmp"
	"go.yaml.in/yaml/v3"
	"google.golang.org/protobuf/encoding/protojson"

	v1 "github.com/metalrun/metalrun/gen/metalrun/v1"
)

const sample = `{
	"ethernets": [{"name": "no", "mac_address": "52-54-00-12-34-56"}, {"name": "b", "mac_address": "52:54:00:12:34:57"}],
	"bonds": [{"name": "bond0", "members": ["no", "b"], "mode": "802.3AD", "addressing": {"mtu": 9000, "dhcp4": true}}],
	"vlans": [{"name": "v5", "link": "bond0", "id": 5, "addressing": {
		"addresses": ["192.0.2.5/24"], "dns_servers": ["192.0.2.2"], "routes": [{"to": "default", "via": "192.0.2.1"}]}}]}`

func parse(t *testing.T, text string) *v1.Network {
	network := &v1.Network{}
	if err := protojson.Unmarshal([]byte(text), network); err != nil {
		t.Fatal(err)
	}
	return network
}

func load(t *testing.T, network *v1.Network) *Config {
	t.Helper()
	config, err := Load(network)
	if err != nil {
		t.Fatal(err)
	}
	return config
}

func TestRender(t *testing.T) {
	const wantText = `
version: 2
ethernets:
  "no": {dhcp4: false, mtu: 9000, match: {macaddress: "52:54:00:12:34:56"}, set-name: "no"}
  b: {dhcp4: false, mtu: 9000, match: {macaddress: "52:54:00:12:34:57"}, set-name: b}
bonds:
  bond0:
    {dhcp4: true, dhcp-identifier: mac, mtu: 9000, macaddress: "52:54:00:12:34:56", interfaces: ["no", b],
     parameters: {mode: 802.3ad, mii-monitor-interval: "100"}}
vlans:
  v5:
    {dhcp4: false, id: 5, link: bond0, addresses: [192.0.2.5/24], nameservers: {addresses: [192.0.2.2], search: []},
     routes: [{to: 0.0.0.0/0, via: 192.0.2.1}]}`
	gotText := load(t, parse(t, sample)).CloudInit(nil)
	var got, want any
	err := errors.Join(yaml.Unmarshal(gotText, &got), yaml.Unmarshal([]byte(wantText), &want))
	if diff := gocmp.Diff(want, got); err != nil || diff != "" {
		t.Fatal(err, diff)
	}
}

func TestValidateNamesTheField(t *testing.T) {
	for field, edit := range map[string][2]string{
		"ethernets[1].name":                {`"name": "b"`, `"name": "no"`},
		"ethernets[1].mac_address":         {"34:57", "34:56"},
		"bonds[0].members":                 {`"b"]`, `"c"]`},
		"vlans[0].link":                    {`"link": "bond0"`, `"link": "v5"`},
		"vlans[0].addressing.routes[0].to": {"default", "everywhere"},
		"bonds[0].lacp_rate":               {`"802.3AD"`, `"active-backup", "lacp_rate": "fast"`},
		"bonds[0].transmit_hash_policy":    {`"802.3AD"`, `"802.3ad", "transmit_hash_policy": "layer4"`},
		"bridges[0].members":               {`"vlans"`, `"bridges": [{"name": "br0", "members": ["v5"]}], "vlans"`},
		"bridges": {
			`"vlans": [`,
			`"bridges": [{"name": "br0", "members": ["v6"]}], "vlans": [{"name": "v6", "link": "br0", "id": 6},`,
		},
		"bonds":   {"52:54:00:12:34:57", "80:00:02:08:fe:80:00:00:00:00:00:00:02:00:00:03:00:00:05:02"},
		"netplan": {`"vlans"`, `"netplan": "network: {}", "vlans"`},
	} {
		edited := strings.Replace(sample, edit[0], edit[1], 1)
		_, err := Load(parse(t, edited))
		if !strings.HasPrefix(fmt.Sprint(err), field+":") {
			t.Errorf("want a fault in %s, got %v", field, err)
		}
	}
}

func TestAnMTUReachesTheLinksBeneathAndNotItsNeighbours(t *testing.T) {
	config := load(t, parse(t, `{
		"ethernets": [{"name": "a", "mac_address": "02:00:00:00:00:01"}, {"name": "b", "mac_address": "02:00:00:00:00:02"}],
		"bonds": [{"name": "bond", "members": ["a"], "addressing": {"mtu": 4000}}],
		"vlans": [
			{"name": "jumbo", "link": "bond", "id": 2},
			{"name": "plain", "link": "bond", "id": 3},
			{"name": "small", "link": "b", "id": 4, "addressing": {"mtu": 1400}}],
		"bridges": [{"name": "br", "members": ["jumbo"], "addressing": {"mtu": 9000}}]}`))
	got := map[string]int{}
	for _, link := range config.Links {
		got[link.Name] = link.MTU
	}
	want := map[string]int{"a": 9000, "bond": 9000, "jumbo": 9000, "br": 9000, "plain": 4000, "b": 0, "small": 1400}
	if diff := gocmp.Diff(want, got); diff != "" {
		t.Error(diff)
	}
}

func TestOnlyAGatewayOffEveryPrefixIsOnLink(t *testing.T) {
	for addressing, want := range map[string]bool{
		`"addresses": ["192.0.2.5/32"], "routes": [{"to": "default", "via": "192.0.2.1"}]`: true,
		`"addresses": ["192.0.2.5/24"], "routes": [{"to": "default", "via": "192.0.2.1"}]`: false,
		`"addresses": ["2001:db8::5/64"], "routes": [{"to": "default", "via": "fe80::1"}]`: false,
		`"dhcp4": true, "routes": [{"to": "198.51.100.0/24", "via": "192.0.2.1"}]`:         false,
	} {
		config := load(t, parse(t, `{"ethernets": [{"name": "a", "mac_address": "02:00:00:00:00:01", "addressing": {`+addressing+`}}]}`))
		if got := strings.Contains(string(config.CloudInit(nil)), "on-link: true"); got != want {
			t.Errorf("%s: on-link is %t", addressing, got)
		}
	}
}

// The first release stored such a route, so it must load.
func TestARouteOfTwoFamiliesIsAFaultOfTheRun(t *testing.T) {
	config := load(t, parse(t, strings.Replace(sample, `"default"`, `"2001:db8::/32"`, 1)))
	if err := config.Fault(); !strings.Contains(fmt.Sprint(err), "other address family") {
		t.Errorf("got %v", err)
	}
}
