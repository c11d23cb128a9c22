//go:build lab

package lab_test

import (
	"crypto/sha256"
	"fmt"
	"os"
	"path/filepath"
	"strings"
	"testing"

	v1 "github.com/metalrun/metalrun/gen/metalrun/v1"
	"github.com/metalrun/metalrun/internal/lab"
	"github.com/metalrun/metalrun/test/harness"
)

// onBothImages runs a test on the netplan image, and on the one that is like Rocky Linux.
func onBothImages(t *testing.T, test func(t *testing.T, r *rack, image string)) {
	t.Parallel()
	t.Run("netplan", func(t *testing.T) { test(t, newRack(t), lab.ImageID) })
	t.Run("NetworkManager", func(t *testing.T) {
		r := newRack(t)
		file := harness.Must(os.ReadFile(filepath.Join(harness.Root(), "bin/lab-image-lvm")))(t)
		r.OK(os.WriteFile(filepath.Join(r.edgeConfig.FilesDir, "lvm.qcow2"), file, 0o600))
		r.addImage(&v1.Image{ImageId: "lvm", Url: "/files/lvm.qcow2", Sha256: fmt.Sprintf("%x", sha256.Sum256(file))})
		test(t, r, "lvm")
	})
}

const jinjaData = `## template: jinja
#cloud-config
users:
- {name: alice, ssh_authorized_keys: ["ssh-ed25519 AAAAC3NzaC1lZDI1NTE5AAAAIOMqqnkVzrm0SdG6UOoqKLsabgH5C9okWi0dh2l9GKJl alice"]}
runcmd:
- echo "runcmd in rack {{ ds.meta_data.labels.rack }} of {{ ds.meta_data.providerid }} on {{ v1.local_hostname }} é" >/etc/greeting
`

// taggedNetwork is an LACP bond that carries nothing but one VLAN, whose name does not give its id away.
func taggedNetwork(m vm, address string, vlanID int) *v1.Network {
	return harness.Parse[*v1.Network](m, `{
		"ethernets": [{"name": "eno1", "mac_address": %q}, {"name": "eno2", "mac_address": %q}],
		"bonds": [{"name": "bond0", "members": ["eno1", "eno2"], "mode": "802.3ad", `+
		`"lacp_rate": "fast", "transmit_hash_policy": "layer3+4"}],
		"vlans": [{"name": "prod", "link": "bond0", "id": %d, "addressing": {
			"mtu": 9000, "addresses": ["%s/24", "2001:db8:1::7/64"], "dns_servers": ["192.0.2.53"], "routes": [
				{"to": "198.51.100.0/24"}, {"to": "203.0.113.0/24", "via": "192.0.2.1", "metric": 7},
				{"to": "2001:db8:2::/64"}, {"to": "default", "via": "2001:db8:ffff::1"}]}}]}`, m.MAC, m.SecondMAC, vlanID, address)
}

const describeNetwork = `ip -d -o link; ip -o address; ip route; ip -6 route; ` +
	`grep -h 'LACP rate\|Hash Policy\|Number of ports' /proc/net/bonding/* || :`

// wantTaggedNetwork asks the kernel.
func (m vm) wantTaggedNetwork(vlanID int) {
	m.Helper()
	text := m.LogText(m.Succeeds(m.run(asRoot(describeNetwork))), "command")
	harness.Contains(m, text,
		fmt.Sprintf("802.1Q id %d ", vlanID), "prod@bond0: <BROADCAST,MULTICAST,UP,LOWER_UP> mtu 9000",
		"LACP rate: fast", "Hash Policy: layer3+4", "Number of ports: 2",
		"eno1: <BROADCAST,MULTICAST,SLAVE,UP,LOWER_UP> mtu 9000",
		"eno2: <BROADCAST,MULTICAST,SLAVE,UP,LOWER_UP> mtu 9000",
		"198.51.100.0/24 dev prod", "203.0.113.0/24 via 192.0.2.1 dev prod",
		"2001:db8:2::/64 dev prod", "default via 2001:db8:ffff::1 dev prod")
	if strings.Count(text, "802.1Q") != 1 || strings.Contains(text, m.IP.String()) {
		m.Fatalf("the machine has more than its network:\n%s", text)
	}
}

func TestLifeOnATaggedVLAN(t *testing.T) {
	onBothImages(t, func(t *testing.T, r *rack, image string) {
		segment := harness.Must(r.network.NewSegment(20, 30))(t)
		defer segment.Close()
		r.Profile(&v1.BootProfile{
			ProfileId: "lab", Role: "lab", UserData: jinjaData, MetaData: "providerid: metal/{{.MachineID}}",
			VendorData: "#!/bin/sh\necho vendor-data ran >/etc/vendor\n",
		})
		m := r.add(lab.Spec{ID: "tagged", UEFI: image == "lvm", Disks: 1, TwoPorts: true})
		record := m.Record()
		address := segment.Addr.Next().String()
		record.Labels["rack"] = "r7"
		record.Spec.SshEndpoint = address
		setNetwork := func(network *v1.Network) {
			record.Spec.Network = network
			r.RegisterMachine(record)
		}

		setNetwork(taggedNetwork(m, address, 20))
		describe := `cat /etc/greeting /etc/vendor /home/alice/.ssh/authorized_keys; ` +
			`ip route get ` + r.network.Addr.String() + ` 2>&1; stat -c %a /run/cloud-init; findmnt -no source,fstype /`
		run := r.Succeeds(m.run(netboot, repave(image), reboot("bmc"), asRoot(describe)))
		text := r.LogText(run, "command")
		harness.Contains(t, text, "runcmd in rack r7 of metal/tagged on tagged é", "vendor-data ran", " alice\n", "Network is unreachable")
		if image == "lvm" {
			harness.Contains(t, text, "700\n/dev/mapper/system-root xfs")
		}
		if message := run.GetSteps()[2].GetMessage(); message != "the OS is up" {
			t.Errorf("the first boot was not clean: %s\n%s", message, r.LogText(run, ""))
		}
		m.wantTaggedNetwork(20)

		const apply = `{"name": "net", "max_retries": 0, "net": {"confirm_seconds": 45}}`
		setNetwork(taggedNetwork(m, address, 30))
		r.Succeeds(m.run(apply))
		m.wantTaggedNetwork(30)

		// The switch knows no such VLAN.
		setNetwork(taggedNetwork(m, address, 40))
		r.Fails(m.run(apply), "cut machine tagged off", "rolled back")
		m.wantTaggedNetwork(30)
		r.Succeeds(m.run(reboot("in-band")))
		m.wantTaggedNetwork(30)

		// The bond's second port is left out, and must leave it.
		network := taggedNetwork(m, address, 30)
		network.Ethernets = network.GetEthernets()[:1]
		network.Bonds[0].Members = []string{"eno1"}
		setNetwork(network)
		text = r.LogText(r.Succeeds(m.run(apply, asRoot("ls /sys/class/net/bond0"))), "command")
		if strings.Contains(text, "lower_eno2") {
			t.Errorf("the bond still has the port:\n%s", text)
		}

		// A netplan file, with another mode for the bond and the address on a bridge.
		setNetwork(&v1.Network{Netplan: fmt.Sprintf(`network:
  ethernets:
    one: {match: {macaddress: %s}}
    two: {match: {macaddress: %s}}
  bonds:
    bond0: {interfaces: [one, two], parameters: {mode: active-backup, mii-monitor-interval: 100ms, up-delay: 200}}
  vlans:
    prod: {id: 30, link: bond0}
  bridges:
    br0: {interfaces: [prod], addresses: [%s/24], routes: [{to: default, via: %s}]}
`, m.MAC, m.SecondMAC, address, segment.Addr)})
		text = r.LogText(r.Succeeds(m.run(apply, asRoot(describeNetwork))), "command")
		harness.Contains(t, text, "bond mode active-backup", "updelay 200", "master br0", "default via "+segment.Addr.String()+" dev br0")
		if strings.Contains(text, "mtu 9000") || strings.Contains(text, "203.0.113.0") {
			t.Errorf("something of the old network is left:\n%s", text)
		}
	})
}

// hardenedData shuts the executor out in every way that a hardening guide might, and has a part that fails
// and one that cloud-init ignores.
const hardenedData = `Content-Type: multipart/mixed; boundary=cut
MIME-Version: 1.0

--cut
Content-Type: text/cloud-config

#cloud-config
users: [{name: ops}, {name: metalrun, sudo: false, shell: /usr/sbin/nologin}]
write_files:
- {path: /etc/sudoers, content: "Defaults requiretty\nroot ALL=(ALL) ALL\n"}
- {path: /etc/ssh/sshd_config.d/00-hard.conf, content: "AllowUsers ops *@192.0.2.9\nAllowGroups ops\n` +
	`AuthorizedKeysFile /etc/ssh/keys/%u\n"}
- {path: /etc/ssh/sshd_config.d/01-hard.conf, content: "Match User *,!ops\nForceCommand false\n"}
runcmd:
- rm -r /etc/ssh/ssh_host_* /home/metalrun; ssh-keygen -A; systemctl restart ssh
- usermod --expiredate 1 --shell /usr/sbin/nologin metalrun
--cut
Content-Type: text/x-unheard-of

some settings
--cut
Content-Type: text/x-shellscript
Content-Disposition: attachment; filename=set-up-raid.sh

#!/bin/sh
exit 3
--cut--
`

func TestNoUserDataLocksTheExecutorOut(t *testing.T) {
	onBothImages(t, func(t *testing.T, r *rack, image string) {
		// The edge has no such file.
		missing := "http://" + r.edgeConfig.BootAddr + "/files/absent"
		r.Profile(&v1.BootProfile{ProfileId: "lab", Role: "lab", UserData: hardenedData, VendorData: "#include\n" + missing + "\n"})
		m := r.add(lab.Spec{ID: "hard", Disks: 1})
		run := m.run(netboot, repave(image), reboot("bmc"))
		r.Fails(run, "cloud-init failed", "none of the vendor-data was applied", missing, "set-up-raid.sh")
		harness.Contains(t, r.LogText(run, ""), "text/x-unheard-of", "Match block", "/etc/sudoers", "host key")
		inspected := r.Succeeds(m.run(asRoot("id -u; id ops; sshd -T -C user=ops,host=h,addr=192.0.2.1")))
		text := r.LogText(inspected, "command")
		harness.Contains(t, text, "0\nuid=", "allowusers ops\n", "authorizedkeysfile /etc/ssh/keys/%u")
	})
}

func TestAnSSHServerThatCannotStartIsNamed(t *testing.T) {
	r := newRack(t)
	r.Profile(&v1.BootProfile{
		ProfileId: "lab",
		Role:      "lab",
		UserData:  "#cloud-config\nwrite_files: [{path: /etc/ssh/sshd_config, content: PermitRootLogn no}]\n",
	})
	m := r.add(lab.Spec{ID: "typo", Disks: 1})
	r.Fails(m.run(netboot, repave(lab.ImageID), reboot("bmc")), "sshd cannot start", "PermitRootLogn")
}
