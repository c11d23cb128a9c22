// Package boot decides what a machine netboots and renders its iPXE script and cloud-init files. The
// edge answers with it, and the apiserver checks and explains with it.
package boot

import (
	"fmt"

	v1 "github.com/metalrun/metalrun/gen/metalrun/v1"
)

// Profile is a boot profile with its templates parsed. A nil one supplies nothing.
type Profile struct {
	*v1.BootProfile
	kernel, cmdline                lineText
	initrds                        []lineText
	userData, vendorData, metaData *text
}

// Compile parses a profile's templates. One that does not parse fails when it is rendered.
func Compile(profile *v1.BootProfile) *Profile {
	if profile == nil {
		return nil
	}
	p := &Profile{
		BootProfile: profile,
		kernel:      parseLine("kernel_uri", profile.GetKernelUri()),
		cmdline:     parseLine("cmdline", profile.GetCmdline()),
		userData:    parseData(profile, "user_data", profile.GetUserData()),
		vendorData:  parseData(profile, "vendor_data", profile.GetVendorData()),
		metaData:    parseData(profile, "meta_data", profile.GetMetaData()),
	}
	for i, uri := range profile.GetInitrdUris() {
		p.initrds = append(p.initrds, parseLine(fmt.Sprintf("initrd_uris[%d]", i), uri))
	}
	return p
}

func (p *Profile) lines() []lineText { return append([]lineText{p.kernel, p.cmdline}, p.initrds...) }

// Costly reports whether a render of the profile may take more than about a millisecond.
func (p *Profile) Costly() bool {
	if p == nil {
		return false
	}
	const (
		mostLabels    = 256
		cheapSteps    = 2000
		cheapMetaData = 4 << 10
	)
	work := p.userData.work(mostLabels) + p.vendorData.work(mostLabels) + p.metaData.work(mostLabels)
	calls := p.userData.callsFunctions || p.vendorData.callsFunctions || p.metaData.callsFunctions
	for _, line := range p.lines() {
		work += line.work(mostLabels)
		calls = calls || line.callsFunctions
	}
	return calls || work > cheapSteps || len(p.metaData.source) > cheapMetaData
}
