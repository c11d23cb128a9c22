package installer

import (
	"os"
	"runtime"
	"slices"
	"strings"

	v1 "github.com/metalrun/metalrun/gen/metalrun/v1"
	"github.com/metalrun/metalrun/internal/installer/disk"
	"github.com/metalrun/metalrun/internal/installer/uefi"
)

// look opens a disk for reading alone. One that cannot be opened reads as empty.
func look(at *v1.Disk) disk.Disk {
	file, _ := os.Open(at.GetName())
	return disk.Disk{File: file, Size: int64(at.GetSizeBytes()), Sector: int64(at.GetSectorBytes())}
}

// warnOfRivals names what the new OS could take from another disk for its own: a cloud-init seed, or a
// file system with one of its labels. Those disks are not ours to wipe.
func (s *session) warnOfRivals(root *v1.Disk, all []*v1.Disk) {
	labels := func(at *v1.Disk) []string {
		d := look(at)
		defer d.Close()
		return disk.Labels(d)
	}
	own := labels(root)
	for _, other := range all {
		for _, label := range labels(other) {
			if other != root && (slices.Contains(own, label) || strings.EqualFold(label, "cidata")) {
				s.logf("warning: %s has a file system labelled %s, which the new OS may take for its own; an erase step would remove it", disk.Describe(other), label)
			}
		}
	}
}

// addBootEntry only warns of a failure, because most firmware finds a fallback loader by itself.
func (s *session) addBootEntry(root *v1.Disk) {
	d := look(root)
	defer d.Close()
	loader, err := disk.FindLoader(d, map[string]string{"amd64": "X64", "arm64": "AA64"}[runtime.GOARCH])
	if err == nil {
		var variables uefi.Variables
		if variables, err = s.Machine.UEFIVariables(); err == nil {
			err = variables.AddEntry(loader)
		}
	}
	if err != nil {
		s.logf("warning: made no UEFI boot entry: %v", err)
		return
	}
	s.logf("made the UEFI boot entry %q for %s", uefi.Label, loader.Path)
}
