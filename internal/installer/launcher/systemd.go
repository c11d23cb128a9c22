package main

import (
	"errors"
	"fmt"
	"os/exec"
)

// checkSystemd refuses an OS that could not stop in order and then start a loaded kernel.
func checkSystemd() error {
	if !exists("/run/systemd/system") {
		return errors.New("the OS has no systemd to stop its services in order")
	}
	version, _ := exec.Command("systemctl", "--version").Output() // one that cannot be read passes
	return checkSystemdVersion(string(version), exists("/usr/sbin/kexec") || exists("/sbin/kexec"))
}

func checkSystemdVersion(text string, hasKexecTools bool) error {
	const firstWithoutTools = 246
	var version int
	_, err := fmt.Sscanf(text, "systemd %d", &version)
	if err == nil && version < firstWithoutTools && !hasKexecTools {
		return fmt.Errorf("its systemd %d would only reboot, unless kexec-tools is installed", version)
	}
	return nil
}
