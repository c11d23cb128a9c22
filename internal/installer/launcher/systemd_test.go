package main

import "testing"

func TestAnOldSystemdNeedsKexecTools(t *testing.T) {
	const focal = "systemd 245 (245.4-4ubuntu3.24)\n+PAM +AUDIT\n"
	if checkSystemdVersion(focal, false) == nil {
		t.Error("245 passes with no kexec-tools")
	}
	if err := checkSystemdVersion(focal, true); err != nil {
		t.Error(err)
	}
	if err := checkSystemdVersion("systemd 252 (252.39-1~deb12u1)\n", false); err != nil {
		t.Error(err)
	}
}
