package boot

// Firmware is a kind of network boot ROM, which must be given the build of iPXE that it can run.
type Firmware struct {
	Name string
	// Arches are its values of DHCP option 93.
	Arches []uint16
	// Loader is the file in the edge's ipxe folder.
	Loader string
	// HTTP means that it takes a URL, and not a TFTP file name.
	HTTP bool
}

// Firmwares lists the kinds that can boot. RFC 4578 and practice disagree about 7 and 9, so both count.
var Firmwares = []Firmware{
	{"bios", []uint16{0}, "undionly.kpxe", false},
	{"uefi-amd64", []uint16{7, 9}, "snponly.efi", false},
	{"uefi-arm64", []uint16{11}, "snponly-arm64.efi", false},
	{"http-amd64", []uint16{16}, "snponly.efi", true},
	{"http-arm64", []uint16{19}, "snponly-arm64.efi", true},
}

// BootFile is what DHCP tells the firmware to load, from an edge at host:port.
func (f Firmware) BootFile(edge string) string {
	if f.HTTP {
		return "http://" + edge + "/files/ipxe/" + f.Loader
	}
	return f.Loader
}

// ScriptURL is what DHCP tells iPXE to load.
func ScriptURL(edge, mac string) string { return "http://" + edge + "/boot/v1/bootscript?mac=" + mac }
