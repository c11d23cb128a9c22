package boot

import (
	"cmp"

	v1 "github.com/metalrun/metalrun/gen/metalrun/v1"
)

// LauncherFile returns the program that starts the installer from a running OS, as a path in the edge's files folder.
func LauncherFile(architecture string) string { return "installer/" + architecture + "/launcher" }

// FilesToInstall names the files that an edge needs to start the installer on a machine.
func FilesToInstall(machine *v1.Machine, byVirtualMedia bool) []string {
	architecture := cmp.Or(machine.GetSpec().GetArchitecture(), "amd64")
	if byVirtualMedia {
		return []string{InstallerISO(architecture)}
	}
	kernel, initrd := InstallerFiles(architecture)
	return []string{kernel, initrd}
}
