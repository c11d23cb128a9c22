package host

import (
	"cmp"
	"errors"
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
		if err := errors.Join(os.MkdirAll(filepath.Dir(path), 0o700), os.WriteFile(path, []byte(content), 0o600)); err != nil {
			t.Fatal(err)
		}
	}
	return dir
}

func TestADeviceGetsItsDriverAfterWhatThatNeeds(t *testing.T) {
	drivers := NewDrivers(tree(t, map[string]string{
		"modules.dep":   "kernel/net/fast-nic.ko: kernel/ptp.ko kernel/pps.ko\nkernel/ptp.ko: kernel/pps.ko\nkernel/pps.ko:\nkernel/other.ko:\n",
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
	files := map[string]string{"loop0/size": "8", "sda/device/vpd_pg80": "\x00\x80\x00\x05  SN1", "sdb/device/vpd_pg80": "\x00\x80\x00\x05  SN1"}
	for name, trait := range map[string]string{"sda": "", "sdb": "", "sdc": "ro", "sdd": "removable", "nvme0c0n1": "hidden", "nvme0n1": ""} {
		files[name+"/size"], files[name+"/device/wwid"], files[name+"/"+cmp.Or(trait, "none")] = "8\n", "naa."+strings.Replace(name, "sdb", "sda", 1), "1\n"
	}
	files["sde/size"], files["sde/device/model"] = "0", "virtual floppy"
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
		pci + "ata7/ata_port/ata7/port_no": "2\n", pci + "ata7/host6/target6:0:0/6:0:0:0/block/sda/size": "", pci + "nvme/nvme3/nvme3n1/nsid": "1\n",
		pci + "virtio1/block/vda/size": "", pci + "host4/target4:2:1/4:2:1:0/block/sdb/size": "", pci + "host4/port-4:0/end_device-4:0/target4:0:0/4:0:0:0/block/sdc/size": "",
	})
	for device, want := range map[string]string{
		"ata7/host6/target6:0:0/6:0:0:0/block/sda": "pci-0000:3b:00.0-ata-2", "nvme/nvme3/nvme3n1": "pci-0000:3b:00.0-nvme-1",
		"virtio1/block/vda": "pci-0000:3b:00.0", "host4/target4:2:1/4:2:1:0/block/sdb": "pci-0000:3b:00.0-scsi-0:2:1:0",
		"host4/port-4:0/end_device-4:0/target4:0:0/4:0:0:0/block/sdc": "",
	} {
		if got := strings.TrimPrefix(byPath(dir+"/"+pci+device), "/dev/disk/by-path/"); got != want {
			t.Errorf("%s gave %q", device, got)
		}
	}
}
