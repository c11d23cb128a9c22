package main

import (
	"errors"
	"io/fs"
	"os"
	"path/filepath"
)

// With no kexec-tools, systemd makes the last system call itself. But where the root is on LVM or RAID, it hands the
// end of a shutdown to dracut's initramfs, which runs "kexec -e" and reboots if there is none. So the launcher
// leaves a copy of itself there under that name.
const (
	kexecProgram = "kexec"
	dracutRoot   = "/run/initramfs"
	standInPath  = dracutRoot + "/usr/bin/" + kexecProgram
)

func standInForKexecTools() error {
	handsOver := exists(dracutRoot+"/.need_shutdown") || exists(dracutRoot+"/shutdown")
	if !handsOver || exists(standInPath) {
		return nil
	}
	self, err := os.ReadFile("/proc/self/exe")
	if err != nil {
		return err
	}
	if err := os.MkdirAll(filepath.Dir(standInPath), 0o755); err != nil {
		return err
	}
	return os.WriteFile(standInPath, self, 0o700)
}

func removeStandIn() error {
	// An initramfs that is unpacked already may have a kexec of its own.
	if exists(dracutRoot + "/shutdown") {
		return nil
	}
	err := os.Remove(standInPath)
	if errors.Is(err, fs.ErrNotExist) {
		return nil
	}
	return err
}
