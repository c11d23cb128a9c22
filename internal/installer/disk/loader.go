package disk

import "github.com/metalrun/metalrun/internal/image/layout"

// Loader is the program that UEFI firmware starts an OS with, and the partition that it is in.
type Loader = layout.Loader

// FindLoader looks in a disk's EFI system partition for the loader that a BOOT*.CSV names, and then for
// the fallback one. arch is "X64" or "AA64". The disk must not be open for direct I/O.
func FindLoader(d Disk, arch string) (Loader, error) {
	table, err := layout.Parse(d.read(0), d.Sector)
	if err != nil {
		return Loader{}, err
	}
	return table.FindLoader(d, d.Size, arch)
}
