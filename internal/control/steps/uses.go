package steps

import (
	"github.com/metalrun/metalrun/internal/control/identity"
)

// Uses is what a step acts through, and what it does to its machine.
type Uses struct {
	// BMC stands for whatever controls the power. With BMCIsOptional, the step succeeds if that is dead.
	BMC, BMCIsOptional bool
	// Netboot means that the machine will ask a boot service, and Installer that it will start the installer.
	Netboot, Installer bool
	OS                 bool
	// Network means that the step applies spec.network, or starts a system that will.
	Network bool
	// Cluster and Image are ids, or "".
	Cluster, Image string

	Drains, Joins, Restarts, Wipes bool
}

// Uses says that of the step.
func (s Step) Uses() Uses {
	switch p := s.procedure().(type) {
	case sshCommand:
		return Uses{OS: true}
	case netReconfig:
		return Uses{OS: true, Network: true}
	case setNetboot:
		needed := !p.isNeedless()
		return Uses{BMC: needed, Netboot: needed}
	case reboot:
		netboots := s.BootsProfile()
		return Uses{BMC: p.byBMC() || netboots, Netboot: netboots, Network: netboots, OS: s.Can.RemoteExec != nil, Restarts: true}
	case switchPower:
		return Uses{BMC: true, Netboot: s.BootsProfile(), Network: s.BootsProfile(), Restarts: true}
	case repaveImage:
		uses := Uses{BMC: true, Netboot: true, Installer: true, Image: p.image(), Restarts: true, Wipes: true}
		if s.SkipsFirmware() {
			uses.BMC = s.Can.Power != nil
			uses.OS = s.Can.RemoteExec != nil
		}
		return uses
	case erase:
		return Uses{BMC: true, Netboot: true, Installer: true, Restarts: true, Wipes: true}
	case inspect:
		return Uses{BMC: true, Netboot: p.inBand(), Installer: p.inBand(), Restarts: p.inBand()}
	case drain:
		return Uses{Cluster: p.cluster, Drains: p.cluster != ""}
	case kubeadmJoin:
		return Uses{Cluster: p.cluster, OS: p.cluster != "", Joins: true}
	case verifyInCluster:
		return Uses{Cluster: p.cluster}
	case rmaAction:
		erases := p.spec.GetErase() != nil
		return Uses{
			BMC: true, BMCIsOptional: true, Netboot: erases, Installer: erases,
			Cluster: p.cluster, Restarts: true, Wipes: true,
		}
	}
	return Uses{}
}

// ActsThrough reports whether the step could harm another machine that has the same value in a field.
func (u Uses) ActsThrough(field identity.Field) bool {
	switch field {
	case identity.BMC, identity.ProviderID:
		return u.BMC
	case identity.SSH:
		return u.OS
	case identity.IP:
		return u.Netboot
	case identity.Network:
		return u.Network || u.Image != ""
	case identity.Serial:
		return u.Installer
	case identity.Hostname:
		// A new OS may join a cluster by its user-data.
		return u.Cluster != "" || u.Image != ""
	}
	return true
}

// Rest returns this step and those after it.
func (s Step) Rest() []Step {
	var rest []Step
	for index := s.Index; index < len(s.Plan.GetSteps()); index++ {
		rest = append(rest, s.at(index))
	}
	return rest
}

// earlier returns the steps before this one, the latest first.
func (s Step) earlier() []Step {
	var earlier []Step
	for index := s.Index - 1; index >= 0; index-- {
		earlier = append(earlier, s.at(index))
	}
	return earlier
}

// at returns another step of the same run.
func (s Step) at(index int) Step {
	s.Index = index
	return s
}
