package host

import (
	"fmt"
	"os"

	"golang.org/x/sys/unix"

	v1 "github.com/metalrun/metalrun/gen/metalrun/v1"
	"github.com/metalrun/metalrun/internal/installer/bootloader"
	"github.com/metalrun/metalrun/internal/installer/disk"
	"github.com/metalrun/metalrun/internal/installer/kexec"
	"github.com/metalrun/metalrun/internal/installer/volumes"
)

// Starter leaves the installer for an OS.
type Starter struct{ Drivers *Drivers }

// Load gives the kernel the one that a disk's boot loader would start, and says which that is.
func (s Starter) Load(root *v1.Disk, uefi bool) (string, error) {
	file, err := os.Open(root.GetName())
	if err != nil {
		return "", err
	}
	defer file.Close()
	found, err := volumes.List(file, int64(root.GetSectorBytes()))
	if err != nil {
		return "", err
	}
	s.Drivers.Load("loop")
	mounts := &volumes.Mounts{Disk: file, Sector: int64(root.GetSectorBytes())}
	defer mounts.Close()

	booting := bootloader.Disk{
		Disk:    disk.Disk{File: file, Size: int64(root.GetSizeBytes()), Sector: int64(root.GetSectorBytes())},
		Volumes: found,
		Mount:   mounts.Open,
	}
	entry, err := booting.DefaultEntry(uefi)
	if err != nil {
		return "", err
	}
	if err := load(entry); err != nil {
		return "", fmt.Errorf("load %s: %w", entry.Kernel.Path, err)
	}
	return fmt.Sprintf("%s, as %s would, with: %s", entry.Kernel.Path, entry.Loader, entry.Cmdline), nil
}

func load(entry *bootloader.Entry) error {
	kernel, err := kexec.NewFile("kernel")
	if err != nil {
		return err
	}
	defer kernel.Close()
	if err := entry.CopyKernel(kernel); err != nil {
		return err
	}
	initrd, err := kexec.NewFile("initrd")
	if err != nil {
		return err
	}
	defer initrd.Close()
	for _, part := range entry.Initrds {
		if err := kexec.Pad(initrd); err != nil {
			return err
		}
		if err := part.CopyTo(initrd); err != nil {
			return err
		}
	}
	return kexec.Load(kernel, initrd, entry.Cmdline)
}

// Kexec starts the kernel that Load has loaded.
func (Starter) Kexec() error { return kexec.Start() }

// Reboot goes through the firmware.
func (Starter) Reboot() error {
	unix.Sync()
	return fmt.Errorf("reboot: %w", unix.Reboot(unix.LINUX_REBOOT_CMD_RESTART))
}
