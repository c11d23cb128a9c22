package lab

import (
	"cmp"
	"fmt"
	"strconv"
	"strings"

	"golang.org/x/sys/unix"
)

// Accelerated reports whether machines run on KVM, and not by software emulation.
func Accelerated() bool { return unix.Access("/dev/kvm", unix.R_OK|unix.W_OK) == nil }

// arguments returns QEMU's command line for a boot with an override, which may be empty.
func (m *Machine) arguments(override string) []string {
	// In an option's value, a comma is written twice.
	escape := strings.NewReplacer(",", ",,").Replace
	args := []string{
		"-M", "q35", "-m", strconv.Itoa(cmp.Or(m.MemoryMiB, 1024)), "-nodefaults", "-display", "none", "-no-reboot", "-qmp", "stdio",
		"-chardev", "file,id=console,append=on,path=" + escape(m.ConsolePath()), "-serial", "chardev:console",
		"-smbios", "type=1,serial=" + escape(m.BMC.Serial), "-device", "virtio-rng-pci",
	}
	if Accelerated() {
		args = append(args, "-accel", "kvm", "-cpu", "host")
	}

	nic, disks := "virtio-net-pci", []string{"virtio-blk-pci"}
	if m.Varied {
		nic, disks = "e1000e", []string{"nvme", "ide-hd", "virtio-blk-pci"}
		args = append(args, "-netdev", "hubport,id=spare,hubid=1", "-device", "e1000e,netdev=spare,romfile=")
	}
	nic += ",netdev=net,mac=" + m.MAC.String()
	backend := "tap,id=net,script=no,downscript=no,ifname=" + m.tap
	if m.Unplugged {
		backend = "hubport,id=net,hubid=0"
	}
	if override == "Cd" && m.BMC.Media() != "" {
		args = append(args, "-drive", "if=none,id=cd,format=raw,readonly=on,file="+escape(m.BMC.MediaFile), "-device", "ide-cd,bus=ide.5,drive=cd,bootindex=0")
	} else if override != "Hdd" {
		nic += ",bootindex=0"
	}
	if m.UEFI {
		if !m.Varied {
			nic += ",romfile=" // the firmware's own network boot, which it has only for virtio
		}
		args = append(args,
			"-drive", "if=pflash,format=raw,readonly=on,file=/usr/share/OVMF/OVMF_CODE_4M.fd",
			"-drive", "if=pflash,format=raw,file="+escape(m.path("uefi-vars")),
			"-fw_cfg", "name=opt/org.tianocore/IPv6PXESupport,string=no")
		if override == "UefiHttp" {
			args = append(args, "-fw_cfg", "name=opt/org.tianocore/IPv4PXESupport,string=no")
		}
	} else {
		args = append(args, "-M", "graphics=off") // the BIOS writes to the serial console
	}
	args = append(args, "-netdev", backend, "-device", nic)

	for i := range m.Disks {
		device := fmt.Sprintf("%s,drive=disk%d,serial=disk%[2]d", disks[i%len(disks)], i)
		if i == 0 {
			device += ",bootindex=1"
		}
		args = append(args, "-drive", fmt.Sprintf("if=none,id=disk%d,format=raw,cache=unsafe,file=%s", i, escape(m.DiskPath(i))), "-device", device)
	}
	return args
}
