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
	"vlans": [{"name": "v5", "link": "bond0", "id": 5, "addressing": {"addresses": ["192.0.2.5/24"], "dns_servers": ["192.0.2.2"], "routes": [{"to": "default", "via": "192.0.2.1"}]}}]}`

func parse(t *testing.T, text string) *v1.Network {
	network := &v1.Network{}
	if err := protojson.Unmarshal([]byte(text), network); err != nil {
		t.Fatal(err)
	}
	return network
}

func TestRender(t *testing.T) {
	var got, want any
	err := errors.Join(Validate(parse(t, sample)), yaml.Unmarshal(Render(parse(t, sample), nil), &got), yaml.Unmarshal([]byte(`
version: 2
ethernets:
  "no": {dhcp4: false, match: {macaddress: "52:54:00:12:34:56"}, set-name: "no"}
  b: {dhcp4: false, match: {macaddress: "52:54:00:12:34:57"}, set-name: b}
bonds:
  bond0: {dhcp4: true, dhcp-identifier: mac, mtu: 9000, macaddress: "52:54:00:12:34:56", interfaces: ["no", b], parameters: {mode: 802.3ad, mii-monitor-interval: 100}}
vlans:
  v5:
    {dhcp4: false, id: 5, link: bond0, addresses: [192.0.2.5/24], nameservers: {addresses: [192.0.2.2], search: []},
     routes: [{to: 0.0.0.0/0, via: 192.0.2.1, metric: 0}]}`), &want))
	if diff := gocmp.Diff(want, got); err != nil || diff != "" {
		t.Fatal(err, diff)
	}
}

func TestValidateNamesTheField(t *testing.T) {
	for field, edit := range map[string][2]string{
		"ethernets[1].name": {`"name": "b"`, `"name": "no"`}, "ethernets[1].mac_address": {"34:57", "34:56"}, "bonds[0].members": {`"b"]`, `"c"]`},
		"vlans[0].link": {`"link": "bond0"`, `"link": "v5"`}, "vlans[0].addressing.routes[0].to": {"default", "everywhere"},
	} {
		if err := Validate(parse(t, strings.Replace(sample, edit[0], edit[1], 1))); !strings.HasPrefix(fmt.Sprint(err), field+":") {
			t.Errorf("want a fault in %s, got %v", field, err)
		}
	}
}
