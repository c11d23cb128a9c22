package boot

import (
	"fmt"
	"path"
	"regexp"
	"slices"
	"strings"
)

// Edge is what a script must say of the edge that serves it.
type Edge struct {
	// Addr is the host and port at which machines reach it.
	Addr string
	// Pin is the SHA-256, in hex, of the site authority's public key.
	Pin string
	// InstallerArgs are more arguments for the installer's kernel.
	InstallerArgs string
}

// Under UEFI a plain "exit" reports success, and some firmware then opens its setup and not the disk.
const localDiskScript = `#!ipxe
echo metalrun: booting the local disk
iseq ${platform} efi && exit 1 ||
sanboot --no-describe --drive 0x80 || exit 1
`

// InstallerFiles returns the installer's kernel and initrd, as paths in the edge's files folder.
func InstallerFiles(architecture string) (kernel, initrd string) {
	return "installer/" + architecture + "/vmlinuz", "installer/" + architecture + "/initrd"
}

// Script returns the iPXE script for one of the machine's MACs.
func (m Machine) Script(mac string, edge Edge) ([]byte, error) {
	target, profile := m.Target()
	switch target {
	case Installer:
		kernel, initrd := InstallerFiles(m.Entry.GetArchitecture())
		// The MAC tells the edge whose kernel it is serving, for the run's progress.
		kernelURI := "/files/" + kernel + "?mac=" + strings.ReplaceAll(mac, ":", "-")
		return bootScript(kernelURI, []string{"/files/" + initrd}, m.installerArguments(mac, edge)), nil
	case FromProfile:
		return m.profileScript(profile, m.facts(mac), edge)
	}
	return []byte(localDiskScript), nil
}

func (m Machine) profileScript(p *Profile, f *facts, edge Edge) ([]byte, error) {
	kernel, err := p.kernel.renderChecked(f, checkURI)
	if err != nil {
		return nil, err
	}
	cmdline, err := p.cmdline.renderChecked(f, CheckArguments)
	if err != nil {
		return nil, err
	}
	initrds := make([]string, len(p.initrds))
	for i, initrd := range p.initrds {
		uri, err := initrd.renderChecked(f, checkURI)
		if err != nil {
			return nil, err
		}
		initrds[i] = edge.resolve(uri)
	}
	if m.hasCloudInit() && !strings.Contains(" "+cmdline, " ds=") {
		// "nocloud-net" is the name that both old and new cloud-init take for a seed over HTTP.
		cmdline += " ds=nocloud-net;s=http://" + edge.Addr + "/cloud-init/" + f.MachineID + "/"
	}
	return bootScript(edge.resolve(kernel), initrds, cmdline), nil
}

// resolve makes a URL of a path on the edge that may hold a colon, as one with a MAC does. iPXE would take
// all before the colon for a scheme.
func (e Edge) resolve(uri string) string {
	if strings.HasPrefix(uri, "/") && strings.ContainsAny(uri, ":$") {
		return "http://" + e.Addr + uri
	}
	return uri
}

var plainName = regexp.MustCompile(`^[A-Za-z0-9_][A-Za-z0-9._+-]*$`)

// bootScript loads a kernel, with a few tries, since a switch port or an edge may be slow to come up.
func bootScript(kernel string, initrds []string, cmdline string) []byte {
	args := []string{kernel}
	taken := []string{path.Base(kernel)}
	loads := ""
	for i, uri := range initrds {
		// Under UEFI, older kernels and iPXE find an initrd only if the command line has its name.
		name := path.Base(uri)
		option := ""
		if !plainName.MatchString(name) || strings.ContainsAny(uri, "?#") || slices.Contains(taken, name) {
			name = fmt.Sprint("metalrun-initrd-", i)
			option = "--name " + name + " "
		}
		taken = append(taken, name)
		if !slices.Contains(strings.Fields(cmdline), "initrd="+name) {
			args = append(args, "initrd="+name)
		}
		loads += "initrd " + option + uri + " || goto retry\n"
	}
	args = append(args, strings.TrimSpace(cmdline))
	kernelLine := strings.TrimSpace(strings.Join(args, " "))
	return fmt.Appendf(nil, `#!ipxe
:start
imgfree
kernel %s || goto retry
%sboot || goto retry
:retry
inc tries
iseq ${tries} 5 && exit 1 ||
sleep 3
goto start
`, kernelLine, loads)
}
