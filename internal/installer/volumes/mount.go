package volumes

import (
	"fmt"
	"io/fs"
	"os"

	"golang.org/x/sys/unix"
)

// Mounts opens the volumes of one disk. Each is on a loop device that cannot write, so the disk stays as the image has it.
type Mounts struct {
	Disk   *os.File
	Sector int64

	open map[Volume]*os.Root
}

// mountOptions keep a journal from being replayed. A boot loader does not replay it either.
var mountOptions = map[string]string{"ext4": "noload", "xfs": "norecovery,nouuid", "vfat": ""}

// Open mounts a volume, unless it has done so.
func (m *Mounts) Open(volume Volume) (fs.FS, error) {
	if root := m.open[volume]; root != nil {
		return root.FS(), nil
	}
	options, known := mountOptions[volume.Kind]
	if !known {
		return nil, fmt.Errorf("%s holds no ext4, XFS or FAT", volume)
	}
	root, err := m.mount(volume, options)
	if err != nil {
		return nil, fmt.Errorf("mount %s: %w", volume, err)
	}
	if m.open == nil {
		m.open = map[Volume]*os.Root{}
	}
	m.open[volume] = root
	return root.FS(), nil
}

// mount returns the only hold on a mount, which ends when that is closed, and its loop device with it.
func (m *Mounts) mount(volume Volume, options string) (*os.Root, error) {
	device, err := m.attach(volume)
	if err != nil {
		return nil, err
	}
	defer device.Close()
	dir, err := os.MkdirTemp("", "volume")
	if err != nil {
		return nil, err
	}
	defer os.Remove(dir)
	if err := unix.Mount(device.Name(), dir, volume.Kind, unix.MS_RDONLY|unix.MS_NODEV|unix.MS_NOEXEC, options); err != nil {
		return nil, err
	}
	root, openErr := os.OpenRoot(dir)
	if err := unix.Unmount(dir, unix.MNT_DETACH); err != nil {
		return nil, err
	}
	return root, openErr
}

func (m *Mounts) attach(volume Volume) (*os.File, error) {
	control, err := os.Open("/dev/loop-control")
	if err != nil {
		return nil, err
	}
	defer control.Close()
	number, err := unix.IoctlRetInt(int(control.Fd()), unix.LOOP_CTL_GET_FREE)
	if err != nil {
		return nil, err
	}
	device, err := os.Open(fmt.Sprint("/dev/loop", number))
	if err != nil {
		return nil, err
	}
	config := &unix.LoopConfig{Fd: uint32(m.Disk.Fd()), Size: uint32(m.Sector), Info: unix.LoopInfo64{
		Offset:    uint64(volume.Offset),
		Sizelimit: uint64(volume.Size),
		Flags:     unix.LO_FLAGS_READ_ONLY | unix.LO_FLAGS_AUTOCLEAR,
	}}
	if err := unix.IoctlLoopConfigure(int(device.Fd()), config); err != nil {
		device.Close()
		return nil, err
	}
	return device, nil
}

// Close unmounts all.
func (m *Mounts) Close() {
	for _, root := range m.open {
		root.Close()
	}
	m.open = nil
}
