package providers

import (
	"fmt"
	"net"
	"strings"
	"testing"
)

func TestParseBMCEndpoint(t *testing.T) {
	for text, want := range map[string]string{
		"192.0.2.1": "redfish 192.0.2.1:443 ", "BMC.example:8443": "redfish bmc.example:8443 ", "2001:db8::1": "redfish [2001:db8::1]:443 ",
		"redfish+http://bmc/redfish/v1/Systems/1/": "redfish+http bmc:80 /redfish/v1/Systems/1", "https://bmc": "redfish bmc:443 ",
		"IPMI://bmc": "ipmi bmc:623 ", "amt://bmc": "amt bmc:16992 ",
		"": "", "ftp://bmc": "", "bmc:0": "", "-oProxyCommand": "", "a b": "", "root:hunter2@bmc": "", "redfish://root:hunter2%@bmc": "",
	} {
		endpoint, err := ParseBMCEndpoint(text)
		got := endpoint.Scheme + " " + endpoint.HostPort + " " + endpoint.Path
		if (err != nil) != (want == "") || (err == nil && got != want) || strings.Contains(fmt.Sprint(err), "hunter2") {
			t.Errorf("%q gave %q, %v; want %q", text, got, err, want)
		}
	}
}

func FuzzEndpoints(f *testing.F) {
	f.Add("host:22")
	f.Add("fe80::1%eth0")
	f.Fuzz(func(t *testing.T, text string) {
		ssh, _ := ParseSSHEndpoint(text)
		bmc, _ := ParseBMCEndpoint(text)
		for _, hostPort := range []string{ssh, bmc.HostPort} {
			if host, _, err := net.SplitHostPort(hostPort); hostPort != "" && (err != nil || strings.HasPrefix(host, "-")) {
				t.Fatalf("%q gave %q", text, hostPort)
			}
		}
	})
}
