package doctor

import (
	"context"
	"errors"
	"fmt"
	"net/http"
	"slices"
	"strings"
	"time"

	v1 "github.com/metalrun/metalrun/gen/metalrun/v1"
	"github.com/metalrun/metalrun/internal/boot"
	"github.com/metalrun/metalrun/internal/control/lifecycle"
	"github.com/metalrun/metalrun/providers"
)

// checkMachine only reads: it changes neither the power nor the boot device.
func (v *visit) checkMachine(machine *v1.Machine) {
	can, err := v.Open(machine)
	if err != nil {
		v.note(v1.Check_FAILED, "provider", err.Error(), "check spec.provider, and the providers of the config file")
		return
	}
	if c := lifecycle.Condition(machine.GetStatus(), providers.NeedsIntervention); c.GetStatus() {
		v.note(v1.Check_WARNING, "machine", c.GetMessage(), "mend that, and start or resume a run")
	}
	v.checkAbilities(machine, can)
	v.checkSeed(machine)

	ctx, cancel := context.WithTimeout(v.ctx, 30*time.Second)
	defer cancel()
	switchedOff := machine.GetStatus().GetSwitchedOff()
	if can.Power != nil {
		if on, err := can.Power.IsOn(ctx); err != nil {
			v.note(v1.Check_FAILED, "bmc", err.Error(), "check spec.bmc_endpoint and spec.bmc_credential_ref; for a changed certificate, see metalrun pin list")
		} else {
			v.ok("bmc", "it takes the login, and the power is %s", map[bool]string{true: "on", false: "off"}[on])
			switchedOff = switchedOff && !on
			v.checkNICs(ctx, machine, can)
		}
	}

	ctx, cancel = context.WithTimeout(v.ctx, 20*time.Second)
	defer cancel()
	if can.RemoteExec != nil && switchedOff {
		v.ok("ssh", "it was not tried, since the machine has been switched off; metalrun power on starts it")
	} else if can.RemoteExec != nil {
		// A machine that is waiting for its first OS has none to answer.
		result := map[bool]v1.Check_Result{true: v1.Check_FAILED, false: v1.Check_WARNING}[machine.GetStatus().GetOs() != nil]
		if _, err := can.RemoteExec.BootID(ctx); err != nil {
			v.note(result, "ssh", err.Error(), "check that it is on, spec.ssh_endpoint, and for an OS that metalrun did not install spec.ssh_credential_ref")
		} else {
			v.ok("ssh", "it takes the login")
		}
	}
}

func (v *visit) checkAbilities(machine *v1.Machine, can providers.Capabilities) {
	var able []string
	for _, ability := range []struct {
		name, needs string
		has         bool
	}{
		{"switch power", "spec.bmc_endpoint", can.Power != nil},
		{"repave", "spec.bmc_endpoint and spec.mac_addresses", can.Imaging != nil},
		{"run commands and join a cluster", "spec.ssh_endpoint", can.RemoteExec != nil},
	} {
		if ability.has {
			able = append(able, ability.name)
		} else {
			v.note(v1.Check_WARNING, "abilities", "metalrun cannot "+ability.name, "set "+ability.needs)
		}
	}
	if len(able) > 0 {
		v.ok("abilities", "metalrun can %s", strings.Join(able, "; "))
	}

	// The rest is for machines that our own installer images.
	spec := machine.GetSpec()
	if can.Erase == nil || can.DefaultImage != "" {
		return
	}
	v.checkFiles(v1.Check_FAILED, boot.FilesToInstall(machine, can.NetbootModeOf(machine) == providers.MediaBoot)...)
	if disks := machine.GetStatus().GetHardware().GetDisks(); len(disks) > 1 && spec.GetRootDisk() == nil {
		v.note(v1.Check_WARNING, "root disk", fmt.Sprintf("it has %d disks, and no hint says which takes the OS", len(disks)), "set spec.root_disk")
	}
	v.checkImage(spec.GetImage())
}

// checkSeed looks at the cloud-init files that a repave would give the machine.
func (v *visit) checkSeed(machine *v1.Machine) {
	booting, err := v.Store.Facts().BootOf(v.ctx, machine)
	if err != nil || booting.Entry == nil {
		return
	}
	const advice = "metalrun boot explain MAC shows the files"
	warnings, err := booting.Review(true)
	if err != nil {
		v.note(v1.Check_FAILED, "cloud-init", err.Error(), advice)
	}
	for _, warning := range warnings {
		v.note(v1.Check_WARNING, "cloud-init", warning, advice)
	}
}

func (v *visit) checkImage(id string) {
	image, err := v.Store.Image(v.ctx, id)
	switch {
	case id == "":
		v.note(v1.Check_WARNING, "image", "it has none, so each repave must name one", "set spec.image")
	case err != nil:
		v.note(v1.Check_FAILED, "image", err.Error(), "metalrun image add "+id)
	case strings.HasPrefix(image.GetUrl(), "/"):
		v.ok("image", "%s is registered; each edge must have %s", id, image.GetUrl())
	default:
		if err := v.head(image.GetUrl()); err != nil {
			v.note(v1.Check_WARNING, "image", fmt.Sprintf("the apiserver cannot fetch %s: %v", id, err), "check its url; it is the machine that must reach it")
		} else {
			v.ok("image", "%s can be fetched", id)
		}
	}
}

func (v *visit) head(url string) error {
	req, err := http.NewRequestWithContext(v.ctx, http.MethodHead, url, nil)
	if err != nil {
		return err
	}
	resp, err := (&http.Client{Timeout: 10 * time.Second}).Do(req)
	if err != nil {
		return err
	}
	if resp.Body.Close(); resp.StatusCode != http.StatusOK {
		return errors.New(resp.Status)
	}
	return nil
}

// checkNICs catches a MAC that was typed wrong, or a bmc_endpoint that is another server's.
func (v *visit) checkNICs(ctx context.Context, machine *v1.Machine, can providers.Capabilities) {
	if can.Inspect == nil {
		return
	}
	found, _ := can.Inspect.Inspect(ctx) // not every BMC can
	var macs []string
	for _, nic := range found.GetNics() {
		macs = append(macs, nic.GetMacAddress())
	}
	if len(macs) > 0 && !slices.ContainsFunc(machine.GetSpec().GetMacAddresses(), func(addr string) bool { return slices.Contains(macs, addr) }) {
		v.note(v1.Check_WARNING, "macs", "none of its MACs is among those that its BMC reports: "+strings.Join(macs, ", "), "check spec.mac_addresses and spec.bmc_endpoint")
	}
}
