package providers

import (
	"fmt"
	"net"
	"strings"
	"testing"
)

func TestParseBMCEndpoint(t *testing.T) {
	for text, want := range map[string]string{
		"192.0.2.1":        "redfish 192.0.2.1:443 ",
		"BMC.example:8443": "redfish bmc.example:8443 ",
		"2001:db8::1":      "redfish [2001:db8::1]:443 ",
		"redfish+http://bmc/redfish/v1/Systems/1/": "redfish+http bmc:80 /redfish/v1/Systems/1",
		"https://bmc":                 "redfish bmc:443 ",
		"IPMI://bmc":                  "ipmi bmc:623 ",
		"amt://bmc":                   "amt bmc:16992 ",
		"redfish+https://bmc":         "redfish bmc:443 ",
		"idrac-redfish+http://bmc":    "redfish+http bmc:80 ",
		"ilo5-redfish://bmc":          "redfish bmc:443 ",
		"idrac://bmc/wsman":           "redfish bmc:443 ",
		"bmc/redfish/v1/Systems/":     "redfish bmc:443 ",
		"libvirt://bmc:6230":          "ipmi bmc:6230 ",
		"bmc:623":                     "ipmi bmc:623 ",
		"ipmi://[::1]":                "ipmi [::1]:623 ",
		"amt+https://bmc":             "amt+https bmc:16993 ",
		"amt://bmc:16993":             "amt+https bmc:16993 ",
		"ipmi-virtualmedia://bmc":     "",
		"redfish+ftp://bmc":           "",
		"":                            "",
		"ftp://bmc":                   "",
		"bmc:0":                       "",
		"-oProxyCommand":              "",
		"a b":                         "",
		"root:hunter2@bmc":            "",
		"redfish://root:hunter2%@bmc": "",
	} {
		endpoint, err := ParseBMCEndpoint(text)
		got := endpoint.Scheme + " " + endpoint.HostPort + " " + endpoint.Path
		asWanted := (err != nil && want == "") || (err == nil && want != "" && got == want)
		showsPassword := strings.Contains(fmt.Sprint(err), "hunter2")
		if !asWanted || showsPassword {
			t.Errorf("%q gave %q, %v; want %q", text, got, err, want)
		}
	}
}

func TestASchemeImpliesItsNetbootMode(t *testing.T) {
	for scheme, want := range map[string]NetbootMode{
		"redfish-virtualmedia":     MediaBoot,
		"idrac-virtualmedia+https": MediaBoot,
		"redfish-uefihttp":         HTTPBoot,
		"idrac-redfish":            "",
		"ipmi":                     "",
	} {
		endpoint, err := ParseBMCEndpoint(scheme + "://bmc")
		if err != nil || endpoint.Netboot != want {
			t.Errorf("%s gave %q, %v; want %q", scheme, endpoint.Netboot, err, want)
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
			if hostPort == "" {
				continue
			}
			host, _, err := net.SplitHostPort(hostPort)
			if err != nil || strings.HasPrefix(host, "-") {
				t.Fatalf("%q gave %q", text, hostPort)
			}
		}
	})
}
