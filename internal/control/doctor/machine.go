package doctor

import (
	"context"
	"fmt"
	"slices"
	"strings"
	"time"

	v1 "github.com/metalrun/metalrun/gen/metalrun/v1"
	"github.com/metalrun/metalrun/internal/boot"
	"github.com/metalrun/metalrun/internal/control/lifecycle"
	"github.com/metalrun/metalrun/providers"
)

// checkMachine only reads: it changes neither the power nor the boot device.
func (d *diagnosis) checkMachine(machine *v1.Machine) {
	can, err := d.Open(machine)
	if err != nil {
		d.note(v1.Check_FAILED, "provider", err.Error(), "check spec.provider, and the providers of the config file")
		return
	}
	if c := lifecycle.Condition(machine.GetStatus(), providers.NeedsIntervention); c.GetStatus() {
		d.note(v1.Check_WARNING, "machine", c.GetMessage(), "mend that, and start or resume a run")
	}
	d.checkAbilities(can)
	d.checkInstall(machine, can)
	d.checkSeed(machine)

	seenOn := d.checkBMC(machine, can)
	switchedOff := machine.GetStatus().GetSwitchedOff() && !seenOn
	d.checkSSH(machine, can, switchedOff)
}

// checkBMC reports whether the BMC says that the power is on.
func (d *diagnosis) checkBMC(machine *v1.Machine, can providers.Capabilities) bool {
	if can.Power == nil {
		return false
	}
	ctx, cancel := context.WithTimeout(d.ctx, 30*time.Second)
	defer cancel()
	on, err := can.Power.IsOn(ctx)
	if err != nil {
		d.note(v1.Check_FAILED, "bmc", err.Error(),
			"check spec.bmc_endpoint and spec.bmc_credential_ref; for a changed certificate, see metalrun pin list")
		return false
	}
	power := "off"
	if on {
		power = "on"
	}
	d.ok("bmc", "it takes the login, and the power is %s", power)
	d.checkNICs(ctx, machine, can)
	return on
}

func (d *diagnosis) checkSSH(machine *v1.Machine, can providers.Capabilities, switchedOff bool) {
	if can.RemoteExec == nil {
		return
	}
	if switchedOff {
		d.ok("ssh", "it was not tried, since the machine has been switched off; metalrun power on starts it")
		return
	}
	ctx, cancel := context.WithTimeout(d.ctx, 20*time.Second)
	defer cancel()
	if _, err := can.RemoteExec.BootID(ctx); err != nil {
		result := v1.Check_FAILED
		if machine.GetStatus().GetOs() == nil {
			// A machine that is waiting for its first OS has none to answer.
			result = v1.Check_WARNING
		}
		d.note(result, "ssh", err.Error(),
			"check that it is on, spec.ssh_endpoint, and for an OS that metalrun did not install spec.ssh_credential_ref")
		return
	}
	d.ok("ssh", "it takes the login")
}

func (d *diagnosis) checkAbilities(can providers.Capabilities) {
	abilities := []struct {
		name, needs string
		has         bool
	}{
		{"switch power", "spec.bmc_endpoint", can.Power != nil},
		{"repave", "spec.bmc_endpoint and spec.mac_addresses", can.Imaging != nil},
		{"run commands and join a cluster", "spec.ssh_endpoint", can.RemoteExec != nil},
	}
	var able []string
	for _, ability := range abilities {
		switch {
		case ability.has:
			able = append(able, ability.name)
		case ability.name == "repave" && can.FastImaging != nil:
			able = append(able, "repave, but only with --fast")
		default:
			d.note(v1.Check_WARNING, "abilities", "metalrun cannot "+ability.name, "set "+ability.needs)
		}
	}
	if len(able) > 0 {
		d.ok("abilities", "metalrun can %s", strings.Join(able, "; "))
	}
}

// checkInstall is for machines that our own installer images.
func (d *diagnosis) checkInstall(machine *v1.Machine, can providers.Capabilities) {
	if can.Erase == nil || can.DefaultImage != "" {
		return
	}
	fromMedia := can.NetbootModeOf(machine) == providers.MediaBoot
	d.checkFiles(v1.Check_FAILED, boot.FilesToInstall(machine, fromMedia)...)

	spec := machine.GetSpec()
	disks := machine.GetStatus().GetHardware().GetDisks()
	if len(disks) > 1 && spec.GetRootDisk() == nil {
		message := fmt.Sprintf("it has %d disks, and no hint says which takes the OS", len(disks))
		d.note(v1.Check_WARNING, "root disk", message, "set spec.root_disk")
	}
	d.checkImageOf(machine)
}

// checkSeed looks at the cloud-init files that a repave would give the machine.
func (d *diagnosis) checkSeed(machine *v1.Machine) {
	booting, err := d.Store.Facts().BootOf(d.ctx, machine)
	if err != nil || booting.Entry == nil {
		return
	}
	const advice = "metalrun boot explain MAC shows the files"
	warnings, err := booting.Review(true)
	if err != nil {
		d.note(v1.Check_FAILED, "cloud-init", err.Error(), advice)
	}
	for _, warning := range warnings {
		d.note(v1.Check_WARNING, "cloud-init", warning, advice)
	}
}

// checkNICs catches a MAC that was typed wrong, or a bmc_endpoint that is another server's.
func (d *diagnosis) checkNICs(ctx context.Context, machine *v1.Machine, can providers.Capabilities) {
	if can.Inspect == nil {
		return
	}
	found, _ := can.Inspect.Inspect(ctx) // not every BMC can
	var macs []string
	for _, nic := range found.GetNics() {
		macs = append(macs, nic.GetMacAddress())
	}
	reported := func(addr string) bool { return slices.Contains(macs, addr) }
	if len(macs) > 0 && !slices.ContainsFunc(machine.GetSpec().GetMacAddresses(), reported) {
		d.note(v1.Check_WARNING, "macs", "none of its MACs is among those that its BMC reports: "+strings.Join(macs, ", "),
			"check spec.mac_addresses and spec.bmc_endpoint")
	}
}
