package stubapi

import (
	"context"
	"errors"
	"os"
	"time"

	v1 "github.com/metalrun/metalrun/gen/metalrun/v1"
	"github.com/metalrun/metalrun/internal/installer/uefi"
)

// Machine is the one machine, for an installer. Its disk is a file.
type Machine struct {
	Disk string
	// OpenFlags are added when the disk is opened to be written.
	OpenFlags int
}

// Hardware has no boot mode, so that any image fits.
func (m Machine) Hardware(context.Context) (*v1.Hardware, error) {
	info, err := os.Stat(m.Disk)
	if err != nil {
		return nil, err
	}
	disk := &v1.Disk{Name: m.Disk, SizeBytes: uint64(info.Size()), SectorBytes: 512}
	return &v1.Hardware{MemoryBytes: 8 << 30, Disks: []*v1.Disk{disk}, Nics: []*v1.Nic{{MacAddress: MAC}}}, nil
}

// OpenDisk opens the file.
func (m Machine) OpenDisk(string) (*os.File, error) {
	return os.OpenFile(m.Disk, os.O_RDWR|m.OpenFlags, 0)
}

// UEFIVariables fails.
func (Machine) UEFIVariables() (uefi.Variables, error) {
	return "", errors.New("a file has no firmware")
}

// Serials has none.
func (Machine) Serials() []string { return nil }

// UndrivenNICs has none.
func (Machine) UndrivenNICs() []string { return nil }

// SetClock does nothing.
func (Machine) SetClock(time.Time) error { return nil }

// SaveClock does nothing.
func (Machine) SaveClock() error { return nil }
