package host

import (
	"path/filepath"
	"regexp"
)

// attachment takes apart a disk's place in sysfs: its controller's PCI address, and then an ATA port, an
// NVMe controller, a SCSI address or nothing.
var attachment = regexp.MustCompile(`^(.*/([0-9a-f]{4,}:[0-9a-f]{2}:[0-9a-f]{2}\.[0-7]))/(?:virtio\d+/)?` +
	`(?:(ata\d+)/host.*|(nvme)/nvme\d+|host\d+/target[\d:]+/\d+:([\d:]+)/block|block)/[^/]+$`)

// byPath is the name that udev would give a disk in /dev/disk/by-path, or "" for an attachment not known here.
func byPath(sysDir string) string {
	resolved, _ := filepath.EvalSymlinks(sysDir)
	m := attachment.FindStringSubmatch(resolved)
	if m == nil {
		return ""
	}
	controller, pciAddress := m[1], m[2]
	ata, nvme, scsi := m[3], m[4], m[5]
	path := "/dev/disk/by-path/pci-" + pciAddress
	switch {
	case ata != "":
		path += "-ata-" + read(filepath.Join(controller, ata, "ata_port", ata, "port_no"))
	case nvme != "":
		path += "-nvme-" + read(resolved+"/nsid")
	case scsi != "":
		path += "-scsi-0:" + scsi
	}
	return path
}
