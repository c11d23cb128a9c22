package lifecycle

import (
	"cmp"
	"fmt"
	"slices"
	"strings"

	v1 "github.com/metalrun/metalrun/gen/metalrun/v1"
	"github.com/metalrun/metalrun/internal/boot/diskhint"
)

// BootMode is "uefi" or "bios", or "" if neither a machine's spec nor an inspection has said.
func BootMode(machine *v1.Machine) string {
	return cmp.Or(machine.GetSpec().GetBootMode(), machine.GetStatus().GetHardware().GetBootMode())
}

// CheckFit says why an image cannot work on a machine that boots in a mode. What is not known passes: the
// installer looks again before it writes.
func CheckFit(contents *v1.ImageContents, machine *v1.Machine, bootMode string) error {
	architecture := cmp.Or(machine.GetSpec().GetArchitecture(), "amd64")
	if made := contents.GetArchitecture(); made != "" && made != architecture {
		return fmt.Errorf("is for %s, and the machine is %s; use another image, or check spec.architecture", made, architecture)
	}
	modes := contents.GetBootModes()
	if bootMode != "" && len(modes) > 0 && !slices.Contains(modes, bootMode) {
		return fmt.Errorf("boots only by %s, and the machine boots by %s; use another image, or set spec.boot_mode",
			strings.ToUpper(modes[0]), strings.ToUpper(bootMode))
	}

	root := knownRootDisk(machine)
	if root == nil {
		return nil
	}
	const advice = "if its disks have changed, run: metalrun machine inspect --mode installer"
	if size := root.GetSizeBytes(); size > 0 && size < contents.GetMinDiskBytes() {
		return fmt.Errorf("is too large: it needs a disk of %d MiB, and the machine's root disk is %s; %s",
			contents.GetMinDiskBytes()>>20, diskhint.Describe(root), advice)
	}
	if made := contents.GetSectorBytes(); seenByInstaller(root) && made != 0 && made != root.GetSectorBytes() {
		return fmt.Errorf("is made for %d-byte sectors, and the machine's root disk has %d-byte sectors; %s",
			made, root.GetSectorBytes(), advice)
	}
	return nil
}

// knownRootDisk returns nil unless it is certain which disk the installer would take.
func knownRootDisk(machine *v1.Machine) *v1.Disk {
	hints := machine.GetSpec().GetRootDisk()
	root, err := diskhint.Choose(machine.GetStatus().GetHardware().GetDisks(), hints)
	if err != nil {
		return nil
	}
	// A BMC lists drives, and a looser hint may be meant for a RAID volume made of them.
	certain := seenByInstaller(root) || hints == nil || hints.GetSerial() != "" || hints.GetWwn() != ""
	if !certain {
		return nil
	}
	return root
}

func seenByInstaller(disk *v1.Disk) bool { return strings.HasPrefix(disk.GetName(), "/dev/") }
