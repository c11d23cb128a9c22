package lab

import (
	"context"
	"crypto/rand"
	"errors"
	"fmt"
	"io"
	"net/http"
	"net/netip"
	"os"
	"os/exec"
	"path/filepath"
	"strings"
	"sync"
	"sync/atomic"
	"syscall"
	"time"

	"github.com/vishvananda/netlink"

	v1 "github.com/metalrun/metalrun/gen/metalrun/v1"
	"github.com/metalrun/metalrun/internal/lab/bmc"
	"github.com/metalrun/metalrun/internal/lab/subprocess"
	"github.com/metalrun/metalrun/internal/network/mac"
)

// Spec describes a machine. Its firmware tries the network first and then the first disk.
type Spec struct {
	ID   string
	UEFI bool
	// Disks is how many it has, of DiskSize each.
	Disks int
	// MemoryMiB is 1024 if it is 0.
	MemoryMiB int
	// Varied gives it NVMe, SATA and virtio disks in turn, and makes its boot NIC an e1000e that comes
	// after a NIC with no cable. It has a second serial port, and a clock that has lost the date.
	// Otherwise all is virtio.
	Varied bool
	// Unplugged leaves its NIC without a cable.
	Unplugged bool
	// TwoPorts gives it a second NIC, and makes the switch offer LACP on both.
	TwoPorts bool
	// OnDeath, if set, is called if the VM dies, with its last output. It is called at most once for each boot.
	OnDeath func(error)
}

// DiskSize is the size of each disk.
const DiskSize = 1200 << 20

// CredentialID names the login of the lab's BMCs.
const CredentialID = "lab-bmc"

// Credential is that login.
var Credential = &v1.Credential{CredentialId: CredentialID, Username: "admin", Password: rand.Text()}

// Machine is a virtual machine and its BMC. It starts powered off.
type Machine struct {
	Spec
	MAC, SecondMAC mac.Addr
	IP             netip.Addr
	BMC            *bmc.BMC

	dir    string
	server *http.Server
	// switchPorts answer LACP.
	switchPorts []io.Closer

	firmwareBoots atomic.Int64
	reportedDead  atomic.Bool

	mu sync.Mutex
	// qemu is nil while the power is off.
	qemu *subprocess.Process
	// monitor is QEMU's standard input.
	monitor   *os.File
	diskFirst bool
}

// NewMachine makes a machine on the network, with its disks and its console log in a folder.
func (n *Network) NewMachine(spec Spec, dir string) (*Machine, error) {
	m := &Machine{Spec: spec, dir: filepath.Join(dir, spec.ID)}
	m.MAC, m.IP = n.NextHost()
	_ = WhyNotKVM() // found out now, so that the first power-on does not keep the BMC waiting
	if err := m.makeFiles(); err != nil {
		return nil, err
	}
	if err := m.plugInto(n); err != nil {
		return nil, err
	}
	m.BMC = &bmc.BMC{
		Power:     m,
		Username:  Credential.GetUsername(),
		Password:  Credential.GetPassword(),
		Serial:    "SN-" + m.ID,
		MAC:       m.MAC.String(),
		UEFI:      spec.UEFI,
		MediaFile: m.path("media.iso"),
	}
	server, err := m.BMC.Listen("127.0.0.1:0")
	if err != nil {
		return nil, err
	}
	m.server = server
	return m, nil
}

// makeFiles makes the machine's empty disks and its firmware's variables.
func (m *Machine) makeFiles() error {
	if err := os.MkdirAll(m.dir, 0o700); err != nil {
		return err
	}
	for i := range m.Disks {
		if err := os.WriteFile(m.DiskPath(i), nil, 0o600); err != nil {
			return err
		}
		if err := os.Truncate(m.DiskPath(i), DiskSize); err != nil {
			return err
		}
	}
	if !m.UEFI {
		return nil
	}
	variables, err := os.ReadFile(blankUEFIVariables)
	if err != nil {
		return err
	}
	return os.WriteFile(m.path("uefi-vars"), variables, 0o600)
}

func (m *Machine) plugInto(n *Network) error {
	ports := []mac.Addr{m.MAC}
	if m.TwoPorts {
		m.SecondMAC, _ = n.NextHost()
		ports = append(ports, m.SecondMAC)
	}
	for i, port := range ports {
		tap := &netlink.Tuntap{LinkAttrs: netlink.LinkAttrs{Name: tapName(port)}, Mode: netlink.TUNTAP_MODE_TAP}
		if err := n.Attach(tap); err != nil {
			return err
		}
		if m.TwoPorts {
			switchPort, err := aggregate(tap, uint16(i+1))
			if err != nil {
				return err
			}
			m.switchPorts = append(m.switchPorts, switchPort)
		}
	}
	return nil
}

func tapName(port mac.Addr) string { return fmt.Sprintf("tap%d-%d", port[4], port[5]) }

func (m *Machine) qemuLog() string { return m.path("qemu.log") }

func (m *Machine) path(name string) string { return filepath.Join(m.dir, name) }

// DiskPath is the file behind a disk, whose serial number is "disk" and its index.
func (m *Machine) DiskPath(index int) string { return m.path(fmt.Sprint("disk", index, ".raw")) }

// ConsolePath is the file that gets the serial console.
func (m *Machine) ConsolePath() string { return m.path("console.log") }

// SecondConsolePath is the file that gets a Varied machine's second serial port.
func (m *Machine) SecondConsolePath() string { return m.path("console2.log") }

// Record is the machine as it is registered.
func (m *Machine) Record() *v1.Machine {
	return &v1.Machine{MachineId: m.ID, Labels: map[string]string{"role": "lab"}, Spec: &v1.MachineSpec{
		BmcEndpoint:      m.server.Addr,
		BmcCredentialRef: CredentialID,
		SshEndpoint:      m.IP.String(),
		Ip:               m.IP.String(),
		MacAddresses:     []string{m.MAC.String()},
		Serial:           m.BMC.Serial,
		RootDisk:         &v1.DiskHints{Serial: "disk0"},
	}}
}

// Close ends the machine and its BMC.
func (m *Machine) Close() {
	m.server.Close()
	for _, port := range m.switchPorts {
		port.Close()
	}
	m.PowerOff()
}

// IsOn reports whether the power is on.
func (m *Machine) IsOn() bool {
	m.mu.Lock()
	defer m.mu.Unlock()
	return m.qemu != nil
}

// FirmwareBoots counts how often the firmware has run: at each power-on and each reset, and never for a kexec.
func (m *Machine) FirmwareBoots() int { return int(m.firmwareBoots.Load()) }

// PowerOff pulls the plug.
func (m *Machine) PowerOff() {
	m.mu.Lock()
	defer m.mu.Unlock()
	m.powerOff()
}

func (m *Machine) powerOff() {
	if m.qemu != nil {
		m.qemu.Stop(syscall.SIGKILL)
		m.monitor.Close()
		m.qemu = nil
	}
}

// PressButton asks the guest to shut down, by ACPI.
func (m *Machine) PressButton() {
	m.mu.Lock()
	defer m.mu.Unlock()
	if m.qemu != nil {
		fmt.Fprintln(m.monitor, `{"execute": "system_powerdown"}`)
	}
}

// Hang stops the guest where it is, with the power on, until that is cut. This is not reported as a death.
func (m *Machine) Hang() {
	m.mu.Lock()
	defer m.mu.Unlock()
	if m.qemu != nil {
		m.reportedDead.Store(true)
		fmt.Fprintln(m.monitor, `{"execute": "stop"}`)
	}
}

// BootDiskFirst has the firmware leave the network alone from the next boot on, unless the BMC says otherwise.
func (m *Machine) BootDiskFirst() {
	m.mu.Lock()
	defer m.mu.Unlock()
	m.diskFirst = true
}

// PowerOn starts the machine, unless it is on.
func (m *Machine) PowerOn() error {
	m.mu.Lock()
	defer m.mu.Unlock()
	if m.qemu != nil {
		return nil
	}
	return m.boot()
}

// boot runs QEMU for one boot. A guest's reboot ends QEMU, so that each boot asks the BMC for its override.
func (m *Machine) boot() error {
	m.reportedDead.Store(false)
	m.firmwareBoots.Add(1)
	commands, monitor, err := os.Pipe()
	if err != nil {
		return err
	}
	defer commands.Close()
	fmt.Fprintln(monitor, `{"execute": "qmp_capabilities"}`)
	override := m.BMC.TakeOverride()
	if override == "" && m.diskFirst {
		override = "Hdd"
	}
	cmd := exec.Command(qemuProgram, m.arguments(override)...)
	cmd.Stdin = commands
	earlierOutput, _ := os.ReadFile(m.ConsolePath()) // there is none before the first boot
	_ = os.Remove(m.qemuLog())
	qemu, err := subprocess.Start(cmd, m.qemuLog())
	if err != nil {
		monitor.Close()
		return err
	}
	m.qemu = qemu
	m.monitor = monitor

	ctx, cancel := context.WithTimeout(context.Background(), time.Minute)
	defer cancel()
	err = qemu.Await(ctx, func() error {
		if !strings.Contains(subprocess.Tail(m.qemuLog()), `"return"`) {
			return errors.New("no greeting")
		}
		return nil
	})
	if err != nil {
		m.powerOff()
		m.fail(err.Error())
		return err
	}
	go m.watch(qemu, len(earlierOutput))
	return nil
}
