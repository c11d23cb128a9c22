//go:build lab

package lab_test

import (
	"fmt"
	"os"
	"testing"
	"time"

	v1 "github.com/metalrun/metalrun/gen/metalrun/v1"
	"github.com/metalrun/metalrun/internal/control/server"
	"github.com/metalrun/metalrun/internal/edge/dhcp"
	"github.com/metalrun/metalrun/internal/lab"
	"github.com/metalrun/metalrun/providers/bmcfault"
	"github.com/metalrun/metalrun/providers/datacenter"
	"github.com/metalrun/metalrun/test/harness"
	"github.com/metalrun/metalrun/test/ipmisim"
)

// redfishChassis puts ipmi_sim in front of a lab machine, by passing its commands to that machine's BMC.
const redfishChassis = `ask() { path=$1; shift; curl -fsk --noproxy '*' -u %q "https://%s/redfish/v1/Systems/1$path" "$@"; }
case "$2 $3 ${4:-}" in
"get power ") ask "" | grep -q '"PowerState": "On"' && echo power:1 || echo power:0 ;;
"get boot ") ask "" | grep -q 'Target": "Pxe"' && echo boot:pxe || echo boot:default ;;
"set power 1") ask /Actions/ComputerSystem.Reset -d '{"ResetType": "On"}' ;;
"set power 0") ask /Actions/ComputerSystem.Reset -d '{"ResetType": "ForceOff"}' ;;
"set boot pxe") ask "" -X PATCH -d '{"Boot": {"BootSourceOverrideTarget": "Pxe", "BootSourceOverrideEnabled": "Once"}}' ;;
"set boot "*) ask "" -X PATCH -d '{"Boot": {"BootSourceOverrideTarget": "Hdd", "BootSourceOverrideEnabled": "Once"}}' ;;
esac
`

func TestRepaveOverIPMIOnVariedHardware(t *testing.T) {
	r := newRack(t)
	m := r.add(lab.Spec{ID: "varied", Disks: 3, Varied: true})
	harness.Must(r.Credentials.PutCredential(r.Ctx, &v1.PutCredentialRequest{Credential: &v1.Credential{
		CredentialId: "ipmi", Username: ipmisim.Username, Password: ipmisim.Password,
	}}))(t)
	record := m.Record()
	login := lab.Credential.GetUsername() + ":" + lab.Credential.GetPassword()
	script := fmt.Sprintf(redfishChassis, login, record.GetSpec().GetBmcEndpoint())
	record.Spec.BmcEndpoint = ipmisim.Start(r.Site, t.TempDir(), script)
	record.Spec.BmcCredentialRef = "ipmi"
	record.Spec.BootMode = "bios"

	record.Spec.RootDisk = nil
	r.RegisterMachine(record)
	r.Fails(m.run(repave(lab.ImageID)),
		"3 disks could be meant", "/dev/nvme0n1", "/dev/sda", "/dev/vda", "disk0", "disk1", "disk2", "nothing was written")

	record.Spec.RootDisk = &v1.DiskHints{Serial: "disk0"}
	r.RegisterMachine(record)
	run := r.Succeeds(m.run(netboot, repave(lab.ImageID), reboot("bmc"), asRoot("findmnt -no source /")))
	harness.Contains(t, r.LogText(run, "command"), "/dev/nvme0n1p3")
	harness.Contains(t, r.LogText(run, ""), "set the clock from the edge; it said 2001-01-01", "DHCP: offered", "loader: ")
	harness.Contains(t, string(harness.Must(os.ReadFile(m.SecondConsolePath()))(t)), "metalrun: writing image")
	_, sata := m.untouched(1)
	_, virtio := m.untouched(2)
	nics := m.status().GetHardware().GetNics()
	if !sata || !virtio || len(nics) != 2 || nics[1].GetMacAddress() != m.MAC.String() {
		t.Fatalf("the other disks are untouched: %v, %v; the NICs are %v", sata, virtio, nics)
	}
}

// The edge here has no DHCP and no TFTP, and nothing else on the network has either.
func TestRepaveByVirtualMedia(t *testing.T) {
	for name, uefi := range map[string]bool{"uefi": true, "bios": false} {
		t.Run(name, func(t *testing.T) {
			r := newRack(t, func(r *rack) {
				r.edgeConfig.DHCP = dhcp.Config{}
				r.edgeConfig.TFTPAddr = ""
				settings := &datacenter.Config{MediaURL: "http://" + r.edgeConfig.BootAddr}
				r.Config.Providers["datacenter"] = server.ProviderConfig{Datacenter: settings}
			})
			m := r.add(lab.Spec{ID: "media", UEFI: uefi, Disks: 1})
			record := m.Record()
			record.Spec.NetbootMode = "virtual-media"
			record.Spec.Network = &v1.Network{Ethernets: []*v1.Ethernet{
				{Name: "wire", MacAddress: m.MAC.String(), Addressing: &v1.Addressing{Addresses: []string{m.IP.String() + "/24"}}},
			}}
			r.RegisterMachine(record)

			steps := []string{`{"name": "netboot", "netboot": {}}`, repave(lab.ImageID)}
			if uefi {
				steps = append(steps, reboot("bmc"), asRoot(`ip -br address show wire; ls /dev/disk/by-path/*; cd /sys/firmware/efi/efivars
					tr -d '\0' <Boot$(od -An -tx2 -j4 BootCurrent-* | tr -d ' ' | tr a-f A-F)-8be4df61-93ca-11d2-aa0d-00e098032b8c`))
			}
			run := r.Succeeds(m.run(steps...))
			if m.BMC.Media() != "" {
				t.Error("the ISO is still mounted")
			}
			if uefi {
				// The firmware booted our entry, and udev agrees on the disk's path.
				diskPath := m.status().GetHardware().GetDisks()[0].GetPath()
				harness.Contains(t, r.LogText(run, "command"), m.IP.String(), "metalrun", diskPath+"\n")
			}
		})
	}
}

func TestRepaveThroughABMCThatGoesSilent(t *testing.T) {
	r := newRack(t)
	m := r.add(lab.Spec{ID: "silent", Disks: 1})
	m.BMC.Inflict(bmcfault.Set{SilentAfterPowerChange: 30 * time.Second, RefusesOverrideWhileOn: true})
	run := r.Succeeds(m.run(netboot, repave(lab.ImageID), reboot("bmc"), asRoot("true")))
	harness.Contains(t, r.LogText(run, ""), "the machine is in the installer")

	// Now it has an OS to shut down, which the next repave must let it do.
	run = r.Succeeds(m.run(netboot, repave(lab.ImageID)))
	harness.Contains(t, r.LogText(run, ""), "left until the power is off", "asking the OS to shut down", "it shut down in")
	harness.Contains(t, m.console(), "reboot: Power down")
	status := m.status()
	if !m.IsOn() || !status.GetInInstaller() || status.GetPowerState() != v1.MachineStatus_ON {
		t.Fatalf("on is %v, and the status is %v", m.IsOn(), status)
	}
}
