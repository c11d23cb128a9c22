package host

import (
	"context"
	"os"
	"path/filepath"
	"slices"
	"strconv"
	"strings"
	"time"

	"golang.org/x/sys/unix"

	v1 "github.com/metalrun/metalrun/gen/metalrun/v1"
	"github.com/metalrun/metalrun/internal/installer/uefi"
	"github.com/metalrun/metalrun/internal/process/loop"
)

// Machine is the machine that the installer runs on.
type Machine struct{ Drivers *Drivers }

// settleTime is how long the list of disks must stand still. Controllers announce theirs at their own pace.
const settleTime = 3 * time.Second

// Hardware lists the hardware once the disks have settled, or have failed to appear for a while.
func (m Machine) Hardware(ctx context.Context) (*v1.Hardware, error) {
	found := &v1.Hardware{
		Manufacturer: read("/sys/class/dmi/id/sys_vendor"), Model: read("/sys/class/dmi/id/product_name"),
		Serial: read("/sys/class/dmi/id/product_serial"), BootMode: "bios", Cpus: cpus(),
	}
	if _, err := os.Stat("/sys/firmware/efi"); err == nil {
		found.BootMode = "uefi"
	}
	var info unix.Sysinfo_t
	if unix.Sysinfo(&info) == nil {
		found.MemoryBytes = info.Totalram * uint64(info.Unit)
	}
	for began, changed := time.Now(), time.Now(); time.Since(changed) < settleTime || (len(found.Disks) == 0 && time.Since(began) < 30*time.Second); {
		m.Drivers.LoadAll()
		if disks := Disks("/sys/block"); len(disks) != len(found.Disks) {
			found.Disks, changed = disks, time.Now()
		}
		if err := loop.Pause(ctx, 500*time.Millisecond, nil); err != nil {
			return nil, err
		}
	}
	ports, _ := filepath.Glob("/sys/class/net/*/device")
	for _, port := range ports {
		dir := filepath.Dir(port)
		found.Nics = append(found.Nics, &v1.Nic{Name: filepath.Base(dir), MacAddress: read(dir + "/address"), SpeedMbps: int32(max(readNumber(dir+"/speed"), 0))})
	}
	return found, nil
}

// Serials returns every serial number that the firmware gives, since vendors differ on which is on the label.
func (Machine) Serials() []string {
	return []string{read("/sys/class/dmi/id/product_serial"), read("/sys/class/dmi/id/chassis_serial"), read("/sys/class/dmi/id/board_serial")}
}

// OpenDisk opens a disk for writing, past the page cache, so that a stop takes effect at once.
func (Machine) OpenDisk(name string) (*os.File, error) {
	return os.OpenFile(name, os.O_RDWR|unix.O_EXCL|unix.O_DIRECT, 0)
}

// UEFIVariables mounts the firmware's variables.
func (Machine) UEFIVariables() (uefi.Variables, error) {
	const dir = "/sys/firmware/efi/efivars"
	return dir, unix.Mount("efivarfs", dir, "efivarfs", 0, "")
}

// Disks lists the fixed, writable drives. A BMC's virtual media and USB sticks are removable, empty or
// read-only, and the paths of one multipath drive count once.
func Disks(sysBlock string) (disks []*v1.Disk) {
	entries, _ := os.ReadDir(sysBlock)
	for _, entry := range entries {
		dir := filepath.Join(sysBlock, entry.Name())
		_, err := os.Stat(dir + "/device")
		if err != nil || readNumber(dir+"/size") == 0 || readNumber(dir+"/ro")+readNumber(dir+"/removable")+readNumber(dir+"/hidden") > 0 {
			continue
		}
		disk := &v1.Disk{
			Name: "/dev/" + entry.Name(), Serial: read(dir+"/serial", dir+"/device/serial"), Wwn: read(dir+"/wwid", dir+"/device/wwid"),
			Path: byPath(dir), Model: read(dir + "/device/model"), SizeBytes: uint64(readNumber(dir+"/size")) * 512,
			Rotational: readNumber(dir+"/queue/rotational") == 1, SectorBytes: int32(readNumber(dir + "/queue/logical_block_size")),
		}
		if page, _ := os.ReadFile(dir + "/device/vpd_pg80"); disk.Serial == "" && len(page) > 4 {
			disk.Serial = strings.Trim(strings.ToValidUTF8(string(page[4:]), ""), " \x00")
		}
		if !slices.ContainsFunc(disks, func(d *v1.Disk) bool {
			return strings.HasPrefix(disk.Wwn, "naa.") && d.Wwn == disk.Wwn && d.Serial == disk.Serial
		}) {
			disks = append(disks, disk)
		}
	}
	return disks
}

func cpus() (found []*v1.Cpu) {
	sockets := map[string]bool{}
	for block := range strings.SplitSeq(read("/proc/cpuinfo"), "\n\n") {
		facts := map[string]string{}
		for line := range strings.Lines(block) {
			name, value, _ := strings.Cut(line, ":")
			facts[strings.TrimSpace(name)] = strings.TrimSpace(value)
		}
		if !sockets[facts["physical id"]] {
			sockets[facts["physical id"]] = true
			cores, _ := strconv.Atoi(facts["cpu cores"])
			threads, _ := strconv.Atoi(facts["siblings"])
			found = append(found, &v1.Cpu{Model: facts["model name"], Cores: int32(cores), Threads: int32(threads)})
		}
	}
	return found
}
