package host

import (
	"fmt"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"testing"
)

func tree(t *testing.T, files map[string]string) string {
	dir := t.TempDir()
	for name, content := range files {
		path := filepath.Join(dir, name)
		if err := os.MkdirAll(filepath.Dir(path), 0o700); err != nil {
			t.Fatal(err)
		}
		if err := os.WriteFile(path, []byte(content), 0o600); err != nil {
			t.Fatal(err)
		}
	}
	return dir
}

func TestADeviceGetsItsDriverAfterWhatThatNeeds(t *testing.T) {
	drivers := NewDrivers(tree(t, map[string]string{
		"modules.dep": "kernel/net/fast-nic.ko: kernel/ptp.ko kernel/pps.ko\n" +
			"kernel/ptp.ko: kernel/pps.ko\nkernel/pps.ko:\nkernel/other.ko:\n",
		"modules.alias": "# comment\nalias pci:v00008086d0000158[AB]sv*sd*bc*sc*i* fast_nic\nalias pci:v000015B3* other\n",
	}))
	for name, want := range map[string]string{
		"pci:v00008086d0000158Bsv0sd1bc02sc00i00": "kernel/pps.ko kernel/ptp.ko kernel/net/fast-nic.ko",
		"pci:v00008086d0000158Csv0sd1bc02sc00i00": "",
		"ptp": "kernel/pps.ko kernel/ptp.ko",
	} {
		if got := strings.Join(drivers.Resolve(name), " "); got != want {
			t.Errorf("%s gave %q", name, got)
		}
	}
}

func TestOnlyFixedWritableDrivesCount(t *testing.T) {
	files := map[string]string{
		"loop0/size":          "8",
		"sda/device/vpd_pg80": "\x00\x80\x00\x05  SN1",
		"sdb/device/vpd_pg80": "\x00\x80\x00\x05  SN1",
		"sde/size":            "0",
		"sde/device/model":    "virtual floppy",
	}
	traits := map[string]string{"sda": "", "sdb": "", "sdc": "ro", "sdd": "removable", "nvme0c0n1": "hidden", "nvme0n1": ""}
	for name, trait := range traits {
		files[name+"/size"] = "8\n"
		files[name+"/device/wwid"] = "naa." + name
		if trait != "" {
			files[name+"/"+trait] = "1\n"
		}
	}
	files["sdb/device/wwid"] = "naa.sda" // a second path to the same drive
	var got []string
	for _, disk := range Disks(tree(t, files)) {
		got = append(got, fmt.Sprint(disk.GetName(), ":", disk.GetSerial(), ":", disk.GetSizeBytes()))
	}
	if want := []string{"/dev/nvme0n1::4096", "/dev/sda:SN1:4096"}; !slices.Equal(got, want) {
		t.Fatalf("got %v", got)
	}
}

func TestPathsAreThoseOfUdev(t *testing.T) {
	const pci = "pci0000:00/0000:00:02.0/0000:3b:00.0/"
	dir := tree(t, map[string]string{
		pci + "ata7/ata_port/ata7/port_no":                                       "2\n",
		pci + "ata7/host6/target6:0:0/6:0:0:0/block/sda/size":                    "",
		pci + "nvme/nvme3/nvme3n1/nsid":                                          "1\n",
		pci + "virtio1/block/vda/size":                                           "",
		pci + "host4/target4:2:1/4:2:1:0/block/sdb/size":                         "",
		pci + "host4/port-4:0/end_device-4:0/target4:0:0/4:0:0:0/block/sdc/size": "",
	})
	for device, want := range map[string]string{
		"ata7/host6/target6:0:0/6:0:0:0/block/sda":                    "pci-0000:3b:00.0-ata-2",
		"nvme/nvme3/nvme3n1":                                          "pci-0000:3b:00.0-nvme-1",
		"virtio1/block/vda":                                           "pci-0000:3b:00.0",
		"host4/target4:2:1/4:2:1:0/block/sdb":                         "pci-0000:3b:00.0-scsi-0:2:1:0",
		"host4/port-4:0/end_device-4:0/target4:0:0/4:0:0:0/block/sdc": "",
	} {
		if got := strings.TrimPrefix(byPath(dir+"/"+pci+device), "/dev/disk/by-path/"); got != want {
			t.Errorf("%s gave %q", device, got)
		}
	}
}

func TestSoftDependenciesComeBeforeAndAfter(t *testing.T) {
	drivers := NewDrivers(tree(t, map[string]string{
		"modules.dep": "r8169.ko: libphy.ko\nrealtek.ko: libphy.ko\nlibphy.ko:\n" +
			"bnx2x.ko: libcrc32c.ko\nlibcrc32c.ko:\ncrc32c-intel.ko:\n" +
			"mlx4_core.ko:\nmlx4_en.ko: mlx4_core.ko\n",
		"modules.alias": "alias crc32c crc32c_intel\nalias crypto-crc32c crc32c_intel\nalias fs-[a-c] libphy\n",
		"modules.softdep": "# comment\nsoftdep r8169 pre: realtek\nsoftdep libcrc32c pre: crc32c\n" +
			"softdep mlx4_core pre: absent post: mlx4_en\n",
	}))
	for name, want := range map[string]string{
		"r8169":         "libphy.ko realtek.ko r8169.ko",
		"bnx2x":         "crc32c-intel.ko libcrc32c.ko bnx2x.ko",
		"mlx4-core":     "mlx4_core.ko mlx4_en.ko",
		"crypto_crc32c": "crc32c-intel.ko",
		"fs-b":          "libphy.ko",
	} {
		if got := strings.Join(drivers.Resolve(name), " "); got != want {
			t.Errorf("%s gave %q", name, got)
		}
	}
}

func TestEveryConsoleThatExistsIsWrittenTo(t *testing.T) {
	ports := tree(t, map[string]string{"ttyS0/type": "4\n", "ttyS1/type": "4\n", "ttyS2/type": "0\n", "ttyS9/type": "4\n"})
	if got := strings.Join(consoleNames(ports, []string{"hvc0", "ttyS0"}), " "); got != "hvc0 tty0 ttyS0 ttyS1" {
		t.Errorf("got %s", got)
	}
}

func TestWhatANICLacksIsNamed(t *testing.T) {
	cards := undrivenNICs(tree(t, map[string]string{
		"0000:01:00.0/class": "0x020000", "0000:01:00.0/net/eth0/address": "",
		"0000:02:00.0/class": "0x020000", "0000:02:00.0/virtio0/net/eth1/address": "",
		"0000:03:00.0/class": "0x020000", "0000:03:00.0/vendor": "0x19ee", "0000:03:00.0/device": "0x4000",
		"0000:04:00.0/class": "0x010802",
	}))
	files := missingFirmware("<3>nfp 0000:03:00.0: firmware: failed to load netronome/a.nffw (-2)\n" +
		"<4>nfp: Direct firmware load for netronome/a.nffw failed with error -2")
	if got := fmt.Sprint(cards, files); got != "[PCI 19ee:4000 at 0000:03:00.0] [netronome/a.nffw]" {
		t.Errorf("got %s", got)
	}
}
