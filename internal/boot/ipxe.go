package boot

import (
	"cmp"
	"errors"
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
	switch target, profile := m.Target(); target {
	case Installer:
		kernel, initrd := InstallerFiles(m.Entry.GetArchitecture())
		return bootScript("/files/"+kernel, []string{"/files/" + initrd}, m.installerArguments(mac, edge)), nil
	case FromProfile:
		return m.profileScript(profile, m.facts(mac), edge)
	}
	return []byte(localDiskScript), nil
}

func (m Machine) profileScript(p *Profile, f *facts, edge Edge) ([]byte, error) {
	var failure error
	render := func(t *text, check func(string) error) string {
		value, err := t.render(f)
		if err == nil {
			if err = check(value); err != nil {
				err = fmt.Errorf("%s: %w", t.name, err)
			}
		}
		failure = cmp.Or(failure, err)
		return value
	}
	kernel, cmdline := render(p.kernel, checkURI), render(p.cmdline, CheckArguments)
	var initrds []string
	for _, initrd := range p.initrds {
		initrds = append(initrds, render(initrd, checkURI))
	}
	if failure != nil {
		return nil, failure
	}
	if m.hasCloudInit() && !strings.Contains(" "+cmdline, " ds=") {
		// "nocloud-net" is the name that both old and new cloud-init take for a seed over HTTP.
		cmdline += " ds=nocloud-net;s=http://" + edge.Addr + "/cloud-init/" + f.MachineID + "/"
	}
	return bootScript(kernel, initrds, cmdline), nil
}

var plainName = regexp.MustCompile(`^[A-Za-z0-9_][A-Za-z0-9._+-]*$`)

// bootScript loads a kernel, with a few tries, since a switch port or an edge may be slow to come up.
func bootScript(kernel string, initrds []string, cmdline string) []byte {
	args, loads, taken := []string{kernel}, "", []string{path.Base(kernel)}
	for i, uri := range initrds {
		// Under UEFI, older kernels and iPXE find an initrd only if the command line has its name.
		name, option := path.Base(uri), ""
		if !plainName.MatchString(name) || strings.ContainsAny(uri, "?#") || slices.Contains(taken, name) {
			name = fmt.Sprint("metalrun-initrd-", i)
			option = "--name " + name + " "
		}
		if taken = append(taken, name); !slices.Contains(strings.Fields(cmdline), "initrd="+name) {
			args = append(args, "initrd="+name)
		}
		loads += "initrd " + option + uri + " || goto retry\n"
	}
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
`, strings.TrimSpace(strings.Join(append(args, strings.TrimSpace(cmdline)), " ")), loads)
}

// CheckArguments refuses text that iPXE would read as more than arguments. Its parser has no quoting.
func CheckArguments(text string) error {
	for word := range strings.FieldsSeq(text) {
		if word == ";" || word == "&&" || word == "||" || word[0] == '#' || strings.HasSuffix(word, `\`) {
			return fmt.Errorf("%.40q would break out of the iPXE line", word)
		}
	}
	return checkCharacters(text)
}

func checkCharacters(text string) error {
	if strings.ContainsFunc(text, func(r rune) bool { return r < ' ' || r > '~' }) {
		return errors.New("a line break, or any other character that is not printable ASCII, would break out of the iPXE line")
	}
	if strings.Contains(text, "${") {
		return errors.New(`iPXE would expand "${"; use a template such as {{.MAC}}`)
	}
	return nil
}

var uriStart = regexp.MustCompile(`^((https?|tftp)://[^/]|/)`)

func checkURI(uri string) error {
	if strings.Contains(uri, " ") || !uriStart.MatchString(uri) {
		return fmt.Errorf("%.100q must be an http, https or tftp URL with no spaces, or a path on the edge such as /files/vmlinuz", uri)
	}
	return CheckArguments(uri)
}
