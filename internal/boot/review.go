package boot

import (
	"errors"
	"fmt"

	v1 "github.com/metalrun/metalrun/gen/metalrun/v1"
	"github.com/metalrun/metalrun/internal/boot/userdata"
)

// PrepareProfile checks a profile that is to be stored, by rendering it for a made-up machine, and fills in
// its output fields. An error starts with the field at fault and a colon.
func PrepareProfile(profile *v1.BootProfile) error {
	if profile.GetKernelUri() == "" && (profile.GetCmdline() != "" || len(profile.GetInitrdUris()) > 0) {
		return errors.New("kernel_uri: is required with initrd_uris or cmdline")
	}
	profile.PackedFields = nil
	profile.Warnings = nil
	for _, field := range []struct{ name, source string }{
		{"user_data", profile.GetUserData()},
		{"vendor_data", profile.GetVendorData()},
	} {
		unpacked, err := userdata.Unpack(field.source)
		if err != nil {
			return fmt.Errorf("%s: %w", field.name, err)
		}
		if unpacked != "" {
			profile.PackedFields = append(profile.PackedFields, field.name)
		}
	}

	p := Compile(profile)
	m, err := sampleMachine(p)
	if err != nil {
		return err
	}
	if _, err := m.metaData(); err != nil {
		return err
	}
	for _, data := range []*text{p.userData, p.vendorData} {
		rendered, err := data.render(m.facts(""))
		if err != nil {
			return err
		}
		warnings, err := data.review(rendered)
		// A label may supply the whole mapping, and the made-up machine's labels are only words.
		excused := data.template != nil && errors.Is(err, userdata.ErrNotAMapping)
		if err != nil && !excused {
			return err
		}
		profile.Warnings = append(profile.Warnings, warnings...)
	}

	// A branch that this machine does not take must be harmless too.
	for _, line := range p.lines() {
		for _, literal := range line.masked.literals {
			if err := checkCharacters(string(literal.Text)); err != nil {
				return fmt.Errorf("%s: %w", line.name, err)
			}
		}
	}
	_, err = m.Script(m.Entry.GetMacAddresses()[0], Edge{Addr: "edge"})
	return err
}

// sampleMachine makes up a machine that has a profile, and every label that its templates may name.
func sampleMachine(p *Profile) (Machine, error) {
	labels := map[string]string{}
	texts := []*text{p.userData, p.vendorData, p.metaData}
	for _, line := range p.lines() {
		texts = append(texts, line.text)
	}
	for _, t := range texts {
		if t.err != nil {
			return Machine{}, t.err
		}
		for _, word := range t.words {
			labels[word] = "x"
		}
	}
	labels["role"] = "role"
	entry := &v1.BootEntry{
		MachineId:    "m-1",
		Hostname:     "m-1",
		Ip:           "192.0.2.1",
		MacAddresses: []string{"52:54:00:00:00:01"},
		Labels:       labels,
	}
	return Machine{Entry: entry, Own: p}, nil
}

// review says what cloud-init would make of user-data or vendor-data, once it is rendered.
func (t *text) review(rendered string) ([]string, error) {
	unpacked, _ := userdata.Unpack(rendered)
	if unpacked != "" && t.template == nil {
		const warning = "cloud-init ignores it, because it is base64; save the profile again to have it unpacked"
		return []string{t.name + ": " + warning}, nil
	}
	warnings := t.warnOfForeignAction()
	found, err := userdata.Review(rendered)
	for _, warning := range found {
		warnings = append(warnings, t.name+": "+warning)
	}
	if err != nil {
		return warnings, fmt.Errorf("%s: %w", t.name, err)
	}
	return warnings, nil
}

// Review says what in the machine's cloud-init files may not work as it was meant to, when they are written
// to its disk or else served to it. The error is for files that it cannot be given at all.
func (m Machine) Review(onDisk bool) ([]string, error) {
	if _, err := m.metaData(); err != nil {
		return nil, err
	}
	var warnings []string
	for _, field := range []func(*Profile) *text{userData, vendorData} {
		p := m.supplier(field)
		if p == nil {
			continue
		}
		rendered, err := field(p).render(m.facts(""))
		if err != nil {
			return nil, err
		}
		found, err := field(p).review(rendered)
		if err != nil {
			found = append(found, err.Error()+"; cloud-init will ignore it")
		}
		for _, warning := range found {
			warnings = append(warnings, fmt.Sprintf("profile %s: %s", p.GetProfileId(), warning))
		}
	}

	network, err := m.network()
	if err != nil {
		return nil, err
	}
	if err := network.Fault(); err != nil {
		return nil, fmt.Errorf("spec.network: %w", err)
	}
	return append(warnings, network.Warnings(onDisk)...), nil
}
