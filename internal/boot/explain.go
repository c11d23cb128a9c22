package boot

import (
	"fmt"
	"strings"

	"google.golang.org/protobuf/proto"

	v1 "github.com/metalrun/metalrun/gen/metalrun/v1"
)

// Explain says what a MAC would get, and why. The entry and the profiles may be nil.
func Explain(mac string, entry *v1.BootEntry, own, role *v1.BootProfile) *v1.BootExplanation {
	if entry.GetInstallerToken() != "" {
		entry = proto.CloneOf(entry)
		entry.InstallerToken = "TOKEN"
	}
	m := Machine{Entry: entry, Own: Compile(own), Role: Compile(role)}
	target, profile := m.Target()
	e := &v1.BootExplanation{Mac: mac, MachineId: entry.GetMachineId(), Target: target}
	because := func(format string, args ...any) { e.Reasons = append(e.Reasons, fmt.Sprintf(format, args...)) }
	consider := func(whose string, p *Profile) {
		switch {
		case e.GetProfileId() != "": // an earlier one has won
		case p == nil:
			because("%s has no boot profile", whose)
		case p == profile:
			e.ProfileId = p.GetProfileId()
			because("%s has the profile %s, with a kernel", whose, p.GetProfileId())
		default:
			because("%s has the profile %s, with no kernel, so it supplies cloud-init only", whose, p.GetProfileId())
		}
	}

	switch {
	case entry == nil:
		because("no machine has this MAC, or its machine is retired")
	case target == Installer:
		because("a run is waiting for the installer to start on machine %s", entry.GetMachineId())
	default:
		because("no run is waiting for the installer on machine %s", entry.GetMachineId())
		consider("the machine", m.Own)
		consider(fmt.Sprintf("its role %q", entry.GetLabels()["role"]), m.Role)
	}

	rendered := func(body []byte, err error) string {
		if err != nil {
			because("the edge answers with an error: %v", err)
		}
		return strings.ToValidUTF8(string(body), "\uFFFD")
	}
	e.Script = rendered(m.Script(mac, Edge{Addr: "EDGE", Pin: "PIN"}))
	if entry == nil {
		return e
	}
	e.MetaData = rendered(m.CloudInit("meta-data"))
	e.UserData = rendered(m.CloudInit("user-data"))
	e.VendorData = rendered(m.CloudInit("vendor-data"))
	e.NetworkConfig = rendered(m.CloudInit("network-config"))
	e.Warnings, _ = m.Review(target != FromProfile) // what does not render is among the reasons
	return e
}
