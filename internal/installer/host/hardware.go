package host

import (
	"context"
	"errors"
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
		Manufacturer: read("/sys/class/dmi/id/sys_vendor"),
		Model:        read("/sys/class/dmi/id/product_name"),
		Serial:       read("/sys/class/dmi/id/product_serial"),
		BootMode:     "bios",
		Cpus:         cpus(),
	}
	if _, err := os.Stat("/sys/firmware/efi"); err == nil {
		found.BootMode = "uefi"
	}
	var info unix.Sysinfo_t
	if err := unix.Sysinfo(&info); err == nil {
		found.MemoryBytes = info.Totalram * uint64(info.Unit)
	}
	disks, err := m.settledDisks(ctx)
	if err != nil {
		return nil, err
	}
	found.Disks = disks
	found.Nics = nics()
	return found, nil
}

func (m Machine) settledDisks(ctx context.Context) ([]*v1.Disk, error) {
	var disks []*v1.Disk
	began := time.Now()
	changed := began
	for {
		settled := time.Since(changed) >= settleTime
		awaitingFirst := len(disks) == 0 && time.Since(began) < 30*time.Second
		if settled && !awaitingFirst {
			return disks, nil
		}
		m.Drivers.LoadAll()
		latest := Disks("/sys/block")
		if len(latest) != len(disks) {
			disks = latest
			changed = time.Now()
		}
		if err := loop.Pause(ctx, 500*time.Millisecond, nil); err != nil {
			return nil, err
		}
	}
}

func nics() (found []*v1.Nic) {
	ports, _ := filepath.Glob("/sys/class/net/*/device")
	for _, port := range ports {
		dir := filepath.Dir(port)
		found = append(found, &v1.Nic{
			Name:       filepath.Base(dir),
			MacAddress: ownMAC(filepath.Base(dir)),
			SpeedMbps:  int32(max(readNumber(dir+"/speed"), 0)),
		})
	}
	return found
}

// Serials returns every serial number that the firmware gives, since vendors differ on which is on the label.
func (Machine) Serials() []string {
	return []string{
		read("/sys/class/dmi/id/product_serial"),
		read("/sys/class/dmi/id/chassis_serial"),
		read("/sys/class/dmi/id/board_serial"),
	}
}

// OpenDisk opens a disk for writing, past the page cache, so that a stop takes effect at once.
func (Machine) OpenDisk(name string) (*os.File, error) {
	return os.OpenFile(name, os.O_RDWR|unix.O_EXCL|unix.O_DIRECT, 0)
}

// UEFIVariables mounts the firmware's variables.
func (Machine) UEFIVariables() (uefi.Variables, error) {
	const dir = "/sys/firmware/efi/efivars"
	if err := unix.Mount("efivarfs", dir, "efivarfs", 0, ""); err != nil && !errors.Is(err, unix.EBUSY) {
		return "", err
	}
	return dir, nil
}

// Disks lists the fixed, writable drives. A BMC's virtual media and USB sticks are removable, empty or
// read-only, and the paths of one multipath drive count once.
func Disks(sysBlock string) (disks []*v1.Disk) {
	entries, _ := os.ReadDir(sysBlock)
	for _, entry := range entries {
		dir := filepath.Join(sysBlock, entry.Name())
		if !isFixedDrive(dir) {
			continue
		}
		disk := readDisk(dir)
		sameDrive := func(other *v1.Disk) bool {
			return strings.HasPrefix(disk.Wwn, "naa.") && other.Wwn == disk.Wwn && other.Serial == disk.Serial
		}
		if !slices.ContainsFunc(disks, sameDrive) {
			disks = append(disks, disk)
		}
	}
	return disks
}

func isFixedDrive(dir string) bool {
	if _, err := os.Stat(dir + "/device"); err != nil {
		return false
	}
	for _, trait := range []string{"ro", "removable", "hidden"} {
		if readNumber(dir+"/"+trait) > 0 {
			return false
		}
	}
	return readNumber(dir+"/size") != 0
}

func readDisk(dir string) *v1.Disk {
	disk := &v1.Disk{
		Name:        "/dev/" + filepath.Base(dir),
		Serial:      read(dir+"/serial", dir+"/device/serial"),
		Wwn:         read(dir+"/wwid", dir+"/device/wwid"),
		Path:        byPath(dir),
		Model:       read(dir + "/device/model"),
		SizeBytes:   uint64(readNumber(dir+"/size")) * 512,
		Rotational:  readNumber(dir+"/queue/rotational") == 1,
		SectorBytes: int32(readNumber(dir + "/queue/logical_block_size")),
	}
	// A SCSI disk gives its serial number in a page of its own, after a header.
	const headerSize = 4
	page, _ := os.ReadFile(dir + "/device/vpd_pg80")
	if disk.Serial == "" && len(page) > headerSize {
		disk.Serial = strings.Trim(strings.ToValidUTF8(string(page[headerSize:]), ""), " \x00")
	}
	return disk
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
