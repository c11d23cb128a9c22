package installer

import (
	"os"
	"runtime"
	"slices"
	"strings"

	v1 "github.com/metalrun/metalrun/gen/metalrun/v1"
	"github.com/metalrun/metalrun/internal/boot/diskhint"
	"github.com/metalrun/metalrun/internal/installer/disk"
	"github.com/metalrun/metalrun/internal/installer/uefi"
)

// openToRead opens a disk for reading alone. One that cannot be opened reads as empty.
func openToRead(at *v1.Disk) disk.Disk {
	file, _ := os.Open(at.GetName())
	return disk.Disk{File: file, Size: int64(at.GetSizeBytes()), Sector: int64(at.GetSectorBytes())}
}

// warnOfRivals names what the new OS could take from another disk for its own: a cloud-init seed, or a
// file system with one of its labels. Those disks are not ours to wipe.
func (s *session) warnOfRivals(root *v1.Disk, all []*v1.Disk) {
	own := labelsOn(root)
	for _, other := range all {
		if other == root {
			continue
		}
		for _, label := range labelsOn(other) {
			if slices.Contains(own, label) || strings.EqualFold(label, "cidata") {
				s.logf("warning: %s has a file system labelled %s, which the new OS may take for its own; "+
					"an erase step would remove it", diskhint.Describe(other), label)
			}
		}
	}
}

func labelsOn(at *v1.Disk) []string {
	d := openToRead(at)
	defer d.Close()
	return disk.Labels(d)
}

// addBootEntry only warns of a failure, because most firmware finds a fallback loader by itself.
func (s *session) addBootEntry(root *v1.Disk) {
	loader, err := s.tryAddBootEntry(root)
	if err != nil {
		s.logf("warning: made no UEFI boot entry: %v", err)
		return
	}
	s.logf("made the UEFI boot entry %q for %s", uefi.Label, loader.Path)
}

// uefiArchitectures gives UEFI's names for Go's.
var uefiArchitectures = map[string]string{"amd64": "X64", "arm64": "AA64"}

func (s *session) tryAddBootEntry(root *v1.Disk) (disk.Loader, error) {
	d := openToRead(root)
	defer d.Close()
	loader, err := disk.FindLoader(d, uefiArchitectures[runtime.GOARCH])
	if err != nil {
		return disk.Loader{}, err
	}
	variables, err := s.Machine.UEFIVariables()
	if err != nil {
		return disk.Loader{}, err
	}
	if err := variables.AddEntry(loader); err != nil {
		return disk.Loader{}, err
	}
	return loader, nil
}
