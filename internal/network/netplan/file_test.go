package netplan

import (
	"fmt"
	"os/exec"
	"strings"
	"testing"

	v1 "github.com/metalrun/metalrun/gen/metalrun/v1"
)

const sampleFile = `# It's ours.
network:
  version: 2
  ethernets:
    eno1:
      match: {macaddress: "02:00:00:00:00:01"}
      addresses: [192.0.2.5/24]
      routes: [{to: 0.0.0.0/0, via: 192.0.2.1}]
  vlans:
    v: {id: 5, link: eno1}
`

func TestAFileIsServedAsItIs(t *testing.T) {
	text := sampleFile + "  tunnels: {wg0: {mode: wireguard}}\n"
	config := load(t, &v1.Network{Netplan: text})
	if got := string(config.CloudInit(nil)); got != text || !config.HasAddress("192.0.2.5") {
		t.Errorf("got:\n%s", got)
	}
	const want = "needs an image with netplan; on any other, cloud-init drops or fails on: tunnels"
	if got := fmt.Sprint(config.Warnings(true)); !strings.Contains(got, want) {
		t.Errorf("the warnings are %s", got)
	}
}

func TestAQuotedVersionReachesCloudInitAsANumber(t *testing.T) {
	for _, version := range []string{`"2"`, `'2'`, `!!str 2`} {
		config := load(t, &v1.Network{Netplan: strings.Replace(sampleFile, "version: 2", "version: "+version, 1)})
		if got := string(config.CloudInit(nil)); !strings.Contains(got, "version: 2\n") {
			t.Errorf("%s gave:\n%s", version, got)
		}
	}
}

func TestAMistakeInAFileIsNamedWithItsLine(t *testing.T) {
	for want, edit := range map[string][2]string{
		`line 7: netplan has no key "adresses"; did you mean addresses?`: {"addresses", "adresses"},
		`line 9: netplan has no key "vlan"; did you mean vlans?`:         {"vlans", "vlan"},
		`line 7: "192.0.2.5" is not an address with a prefix length`:     {"5/24", "5"},
		"line 7: a list is needed":                                       {"[192.0.2.5/24]", "192.0.2.5/24"},
		"line 7: YAML is indented with spaces":                           {"      addresses", "\taddresses"},
		"line 3: version must be 2":                                      {"version: 2", "version: 1"},
		"line 8: the route to ::/0 cannot go by 192.0.2.1":               {"0.0.0.0/0", `"::/0"`},
		`line 10: "5000" is not a number from 0 to 4094`:                 {"id: 5", "id: 5000"},
		"line 10: the name eno1 is used twice":                           {"v: {", "eno1: {"},
		`line 9: the key "ethernets" is also at line 4`:                  {"vlans", "ethernets"},
		`line 10: "$(reboot)" is not the name of a link`:                 {"v: {", "$(reboot): {"},
		"v refers to eno2, which the file does not define":               {"link: eno1", "link: eno2"},
		"v rests on a loop":                                              {"link: eno1", "link: v"},
		"must be the text of a netplan file":                             {sampleFile, "/etc/netplan/50-site.yaml"},
	} {
		_, err := Load(&v1.Network{Netplan: strings.Replace(sampleFile, edit[0], edit[1], 1)})
		if !strings.HasPrefix(fmt.Sprint(err), "netplan: "+want) {
			t.Errorf("got %v, want %s", err, want)
		}
	}
}

func TestAFileStaysTextInTheScript(t *testing.T) {
	text := sampleFile + "# '; echo broke out; $(echo and again) `echo too`\n"
	script := load(t, &v1.Network{Netplan: text}).Script()
	got, err := exec.Command("sh", "-c", script+`printf %s "$netplan_file"`).CombinedOutput()
	if err != nil || string(got) != text {
		t.Errorf("%v: %s", err, got)
	}
}

func FuzzFiles(f *testing.F) {
	f.Add(sampleFile)
	f.Add("ethernets: {a: &a {dhcp4: yes, routes: [{to: default}]}, b: {<<: *a}}\n" +
		"bonds: {c: {interfaces: [a, b], parameters: {up-delay: 1s}}}")
	f.Fuzz(func(t *testing.T, text string) {
		config, err := Load(&v1.Network{Netplan: text})
		if err != nil || text == "" {
			return
		}
		config.Script()
		if _, err := Load(&v1.Network{Netplan: string(config.CloudInit(nil))}); err != nil {
			t.Fatalf("what is served does not load: %v\n%s", err, config.CloudInit(nil))
		}
	})
}
