// Package launch holds what the three parties to a fast repave tell each other: the executor, the launcher that it
// puts on a running OS, and the installer that the launcher starts. The launcher must stay small, so this is plain
// JSON. Its fields may only be added to, since an edge's launcher may be older or newer than the executor.
package launch

import (
	"fmt"
	"slices"
	"strings"
	"time"
)

// Order is one line from the executor to the launcher. One field is set. They come in this sequence, and if they
// stop short of Start, the launcher undoes what it has done.
type Order struct {
	Survey *Survey
	Load   *Load
	Start  *Start
}

// Survey has the launcher check all that it can, and change nothing.
type Survey struct {
	// JobID names the attempt.
	JobID string
	// The host must have one of the MACs, and the serial number unless that is empty.
	MACs   []string
	Serial string
	Edges  []Edge
}

// Edge is an edge at one of its addresses.
type Edge struct {
	ID, Addr       string
	Kernel, Initrd File
}

// File is a file that an edge serves.
type File struct {
	// Name is its path under /files/.
	Name   string
	SHA256 string
	Size   int64
}

// Load has the launcher fetch the installer from the edge that it found, and give that to the kernel.
type Load struct {
	// Cmdline holds the attempt's token.
	Cmdline  string
	Patience time.Duration
}

// Start has the OS stop, and start what was loaded.
type Start struct {
	// Force does not wait for the OS's services.
	Force bool
}

// Reply is one line from the launcher. It sends an empty one when it starts, and then one for each order.
type Reply struct {
	// Refusal says why the order was not carried out. It is the launcher's last word.
	Refusal  string
	Findings *Findings
}

// Findings answer a Survey.
type Findings struct {
	BootID string
	// Stopping means that the OS has taken this job's Start already. The fields below are then empty.
	Stopping bool
	// EdgeID is the edge that answered, and EdgeAddr its IP address and port.
	EdgeID, EdgeAddr string
	// PortMAC is that of a port which leads to it.
	PortMAC string
	Network Network
}

// HandoverFile is where the installer finds a Handover. The launcher adds it to the initrd.
const HandoverFile = "/handover.json"

// Handover is what the launcher tells the installer.
type Handover struct {
	Network Network
	// UEFI is how the machine booted, which the installer cannot see if the firmware's services were off.
	UEFI bool
	// Patience is how long the installer tries to get its task, before it goes back to the old OS.
	Patience time.Duration
}

// CheckSerial refuses a machine none of whose serial numbers is the wanted one, if one is wanted.
func CheckSerial(serials []string, want string) error {
	// Some boards join several numbers with dots, and their BMC reports one of those.
	matches := func(serial string) bool {
		return strings.Contains(strings.ToLower("."+serial+"."), strings.ToLower("."+want+"."))
	}
	if want == "" || slices.ContainsFunc(serials, matches) {
		return nil
	}
	shown := ""
	if index := slices.IndexFunc(serials, func(serial string) bool { return serial != "" }); index >= 0 {
		shown = serials[index]
	}
	return fmt.Errorf("its serial number is %q, and not %q", shown, want)
}
