package lab

import (
	"cmp"
	"fmt"
	"slices"
	"strconv"
	"strings"
)

const (
	qemuProgram        = "qemu-system-x86_64"
	blankUEFIVariables = "/usr/share/OVMF/OVMF_VARS_4M.fd"
)

// biosArguments has the BIOS write to the serial console.
var biosArguments = []string{"-M", "graphics=off"}

func uefiArguments(variablesFile string) []string {
	return []string{
		"-drive", "if=pflash,format=raw,readonly=on,file=/usr/share/OVMF/OVMF_CODE_4M.fd",
		"-drive", "if=pflash,format=raw,file=" + variablesFile,
		"-fw_cfg", "name=opt/org.tianocore/IPv6PXESupport,string=no",
	}
}

// escape prepares the value of an option, in which a comma is written twice.
func escape(value string) string { return strings.ReplaceAll(value, ",", ",,") }

// arguments returns QEMU's command line for a boot with an override, which may be empty.
func (m *Machine) arguments(override string) []string {
	args := m.boardArguments()
	if m.Varied {
		args = append(args, "-netdev", "hubport,id=spare,hubid=1", "-device", "e1000e,netdev=spare,romfile=")
	}
	fromCD := override == "Cd" && m.BMC.Media() != ""
	if fromCD {
		args = append(args,
			"-drive", "if=none,id=cd,format=raw,readonly=on,file="+escape(m.BMC.MediaFile),
			"-device", "ide-cd,bus=ide.5,drive=cd,bootindex=0")
	}
	networkFirst := !fromCD && override != "Hdd"
	return slices.Concat(args, m.firmwareArguments(override), m.nicArguments(networkFirst), m.diskArguments())
}

func (m *Machine) boardArguments() []string {
	args := []string{
		"-M", "q35", "-m", strconv.Itoa(cmp.Or(m.MemoryMiB, 1024)),
		"-nodefaults", "-display", "none", "-no-reboot", "-qmp", "stdio",
		"-chardev", "file,id=console,append=on,path=" + escape(m.ConsolePath()), "-serial", "chardev:console",
		"-smbios", "type=1,serial=" + escape(m.BMC.Serial), "-device", "virtio-rng-pci",
	}
	if WhyNotKVM() == nil {
		args = append(args, kvmArguments...)
	}
	if m.Varied {
		args = append(args, "-chardev", "file,id=second,append=on,path="+escape(m.SecondConsolePath()), "-serial", "chardev:second")
		args = append(args, "-rtc", "base=2001-01-01")
	}
	return args
}

func (m *Machine) firmwareArguments(override string) []string {
	if !m.UEFI {
		return biosArguments
	}
	args := uefiArguments(escape(m.path("uefi-vars")))
	if override == "UefiHttp" {
		args = append(args, "-fw_cfg", "name=opt/org.tianocore/IPv4PXESupport,string=no")
	}
	return args
}

func (m *Machine) nicArguments(bootsFirst bool) []string {
	backend := "tap,id=net,script=no,downscript=no,ifname=" + tapName(m.MAC)
	if m.Unplugged {
		backend = "hubport,id=net,hubid=0"
	}
	nic := "virtio-net-pci"
	if m.Varied {
		nic = "e1000e"
	}
	nic += ",netdev=net,mac=" + m.MAC.String()
	if bootsFirst {
		nic += ",bootindex=0"
	}
	if m.UEFI && !m.Varied {
		nic += ",romfile=" // the firmware's own network boot, which it has only for virtio
	}
	args := []string{"-netdev", backend, "-device", nic}
	if m.TwoPorts {
		// Linux aggregates only ports whose speed it knows.
		args = append(args, "-global", "virtio-net-device.speed=10000", "-global", "virtio-net-device.duplex=full")
		args = append(args, "-netdev", "tap,id=net2,script=no,downscript=no,ifname="+tapName(m.SecondMAC))
		args = append(args, "-device", "virtio-net-pci,romfile=,netdev=net2,mac="+m.SecondMAC.String())
	}
	return args
}

func (m *Machine) diskArguments() []string {
	models := []string{"virtio-blk-pci"}
	if m.Varied {
		models = []string{"nvme", "ide-hd", "virtio-blk-pci"}
	}
	var args []string
	for i := range m.Disks {
		drive := fmt.Sprintf("if=none,id=disk%d,format=raw,cache=unsafe,file=%s", i, escape(m.DiskPath(i)))
		device := fmt.Sprintf("%s,drive=disk%d,serial=disk%[2]d", models[i%len(models)], i)
		if i == 0 {
			device += ",bootindex=1"
		}
		args = append(args, "-drive", drive, "-device", device)
	}
	return args
}
