package edge

import (
	"fmt"
	"strings"
	"testing"

	v1 "github.com/metalrun/metalrun/gen/metalrun/v1"
)

func TestEachMachineGetsItsOwnISO(t *testing.T) {
	e, addr := serving(t)
	got := fetch(addr, "/media/installing.iso", "")
	if !strings.HasPrefix(got, "500") || !strings.Contains(got, "make installer") {
		t.Fatalf("with no ISO, got %q", got)
	}
	must(0, e.files.MkdirAll("installer/amd64", 0o700))
	iso := fmt.Sprintf("head%-4096stail%-2048s", "#", "metalrun-slot 4\n")
	for _, name := range []string{"installer.iso", "vmlinuz", "initrd"} {
		must(0, e.files.WriteFile("installer/amd64/"+name, []byte(iso), 0o600))
	}
	e.identity.Store(&identity{pin: "PIN"})
	tagged := worker("tagged", 5)
	tagged.InstallerToken = "secret"
	tagged.Ip = "192.0.2.9"
	tagged.Network = &v1.Network{
		Ethernets: []*v1.Ethernet{{
			Name:       "a",
			MacAddress: "0A-00-00-00-00-06",
			Addressing: &v1.Addressing{Addresses: []string{"198.51.100.1/24"}},
		}},
		Vlans: []*v1.Vlan{{Name: "v", Link: "a", Id: 7, Addressing: &v1.Addressing{
			Addresses: []string{"192.0.2.9/24"}, Routes: []*v1.Route{{To: "default", Via: "192.0.2.1"}},
		}}},
	}
	e.table.Load().apply(&v1.BootChanges{Entries: []*v1.BootEntry{tagged}})

	whole := fetch(addr, "/media/tagged.iso", "")
	for _, want := range []string{
		"200 headlinux /vmlinuz 'metalrun.edge=edge:1' 'metalrun.token=secret' 'metalrun.pin=PIN' 'BOOTIF=01-0a-00-00-00-00-06'",
		"'metalrun.ip=192.0.2.9/24' 'metalrun.gateway=192.0.2.1' 'metalrun.vlan=7'", "\n\ntail",
	} {
		if !strings.Contains(whole, want) || len(whole) != len("200 ")+len(iso) {
			t.Errorf("%q is missing from %.400q", want, whole)
		}
	}
	for _, c := range []struct{ file, headers, want string }{
		{"tagged.iso", "Range: bytes=2-8\r\n", "206 adlinux"},
		{"tagged.iso", "Range: bytes=4099-4101\r\n", "206 \nta"},
		{"good.iso", "Range: bytes=4-9\r\n", "206 exit\n\n"},
		{"nobody.iso", "", "404 404 page not found\n"},
	} {
		if got := fetch(addr, "/media/"+c.file, c.headers); got != c.want {
			t.Errorf("%s with %q gave %q", c.file, c.headers, got)
		}
	}
}
