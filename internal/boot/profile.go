// Package boot decides what a machine netboots and renders its iPXE script and cloud-init files. The
// edge answers with it, and the apiserver checks and explains with it.
package boot

import (
	"errors"
	"fmt"

	v1 "github.com/metalrun/metalrun/gen/metalrun/v1"
)

// Profile is a boot profile with its templates parsed. A nil one supplies nothing.
type Profile struct {
	*v1.BootProfile
	kernel, cmdline                *text
	initrds                        []*text
	userData, vendorData, metaData *text
}

// Compile parses a profile's templates. One that does not parse fails when it is rendered.
func Compile(profile *v1.BootProfile) *Profile {
	if profile == nil {
		return nil
	}
	p := &Profile{
		BootProfile: profile,
		kernel:      parseText("kernel_uri", profile.GetKernelUri()),
		cmdline:     parseText("cmdline", profile.GetCmdline()),
		userData:    parseText("user_data", profile.GetUserData()),
		vendorData:  parseText("vendor_data", profile.GetVendorData()),
		metaData:    parseText("meta_data", profile.GetMetaData()),
	}
	for i, uri := range profile.GetInitrdUris() {
		p.initrds = append(p.initrds, parseText(fmt.Sprintf("initrd_uris[%d]", i), uri))
	}
	return p
}

// ValidateProfile renders a profile for a made-up machine. An error starts with the field at fault and a colon.
func ValidateProfile(profile *v1.BootProfile) error {
	p := Compile(profile)
	if profile.GetKernelUri() == "" && (profile.GetCmdline() != "" || len(profile.GetInitrdUris()) > 0) {
		return errors.New("kernel_uri: is required with initrd_uris or cmdline")
	}
	sample := &v1.BootEntry{MachineId: "m-1", Hostname: "m-1", Ip: "192.0.2.1", MacAddresses: []string{"52:54:00:00:00:01"}, Labels: map[string]string{}}
	for _, t := range append([]*text{p.kernel, p.cmdline, p.userData, p.vendorData, p.metaData}, p.initrds...) {
		if t.err != nil {
			return t.err
		}
		for _, word := range t.words {
			sample.Labels[word] = "x"
		}
	}
	sample.Labels["role"] = "role"
	m := Machine{Entry: sample, Own: p}
	for _, file := range CloudInitFiles {
		if _, err := m.CloudInit(file); err != nil {
			return err
		}
	}
	// A branch that this machine does not take must be harmless too.
	for _, t := range append([]*text{p.kernel, p.cmdline}, p.initrds...) {
		for _, literal := range t.literals {
			if err := checkCharacters(literal); err != nil {
				return fmt.Errorf("%s: %w", t.name, err)
			}
		}
	}
	_, err := m.Script(sample.GetMacAddresses()[0], Edge{Addr: "edge"})
	return err
}
