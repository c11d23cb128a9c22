package boot

import v1 "github.com/metalrun/metalrun/gen/metalrun/v1"

// What a machine can netboot.
const (
	Installer   = "installer"
	FromProfile = "profile"
	LocalDisk   = "local-disk"
)

// Machine is a machine with the profiles that apply to it. The zero value is an unknown MAC.
type Machine struct {
	Entry     *v1.BootEntry
	Own, Role *Profile
}

// Target says what the machine netboots, and for FromProfile from which.
func (m Machine) Target() (string, *Profile) {
	if m.Entry.GetInstallerToken() != "" {
		return Installer, nil
	}
	if p := m.supplier(kernelField); p != nil {
		return FromProfile, p
	}
	return LocalDisk, nil
}

func kernelField(p *Profile) *text { return p.kernel.text }

// supplier is the machine's own profile if that has a field, else its role's if that has, else nil.
func (m Machine) supplier(field func(*Profile) *text) *Profile {
	for _, p := range []*Profile{m.Own, m.Role} {
		if p != nil && (field(p).source != "" || field(p).err != nil) {
			return p
		}
	}
	return nil
}

func (m Machine) facts(mac string) *facts {
	e := m.Entry
	if mac == "" && len(e.GetMacAddresses()) > 0 {
		mac = e.GetMacAddresses()[0]
	}
	return &facts{
		MachineID: e.GetMachineId(),
		Hostname:  e.GetHostname(),
		Role:      e.GetLabels()["role"],
		MAC:       mac,
		IP:        e.GetIp(),
		Labels:    e.GetLabels(),
	}
}
