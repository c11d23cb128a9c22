package host

import (
	"os"
	"path"
	"path/filepath"
	"slices"
	"strings"

	"golang.org/x/sys/unix"
)

// Drivers loads kernel modules as udev and modprobe would, from the indexes that depmod wrote.
type Drivers struct {
	dir string
	// files holds each module's file, followed by those that it needs.
	files   map[string][]string
	aliases []alias
	// tried holds the devices' aliases and the files that have had their turn.
	tried map[string]bool
}

type alias struct {
	// prefix is the pattern up to its first wildcard, which rules out nearly all devices cheaply.
	prefix, pattern, module string
}

// NewDrivers reads the indexes in a folder such as /lib/modules.
func NewDrivers(dir string) *Drivers {
	d := &Drivers{dir: dir, files: map[string][]string{}, tried: map[string]bool{}}
	for line := range strings.Lines(read(filepath.Join(dir, "modules.dep"))) {
		files := strings.Fields(strings.Replace(line, ":", " ", 1))
		d.files[moduleName(files[0])] = files
	}
	for line := range strings.Lines(read(filepath.Join(dir, "modules.alias"))) {
		if f := strings.Fields(line); len(f) == 3 && f[0] == "alias" {
			d.aliases = append(d.aliases, alias{f[1][:strings.IndexAny(f[1]+"*", "*?[")], f[1], f[2]})
		}
	}
	return d
}

func moduleName(file string) string {
	return strings.ReplaceAll(strings.TrimSuffix(path.Base(file), ".ko"), "-", "_")
}

// Resolve returns the files to load, in order, for a module's name or a device's alias.
func (d *Drivers) Resolve(name string) (files []string) {
	modules := []string{moduleName(name)}
	for _, a := range d.aliases {
		if strings.HasPrefix(name, a.prefix) {
			if matched, _ := path.Match(a.pattern, name); matched {
				modules = append(modules, a.module)
			}
		}
	}
	for _, module := range modules {
		for _, file := range slices.Backward(d.files[module]) {
			if !slices.Contains(files, file) {
				files = append(files, file)
			}
		}
	}
	return files
}

// Load loads the modules for a name or an alias. One that fails, as for hardware that is not there, is
// passed over.
func (d *Drivers) Load(name string) {
	for _, file := range d.Resolve(name) {
		if d.tried[file] {
			continue
		}
		d.tried[file] = true
		options := ""
		if moduleName(file) == "scsi_mod" {
			options = "scan=sync" // a disk that came late could hide that the root disk is ambiguous
		}
		if module, err := os.Open(filepath.Join(d.dir, file)); err == nil {
			_ = unix.FinitModule(int(module.Fd()), options, 0)
			module.Close()
		}
	}
}

// LoadAll loads drivers for every device, and again for the devices that those drivers find.
func (d *Drivers) LoadAll() {
	for fresh := true; fresh; {
		fresh = false
		files, _ := filepath.Glob("/sys/bus/*/devices/*/modalias")
		for _, file := range files {
			if d.tried[file] {
				continue
			}
			d.tried[file], fresh = true, true
			if name := read(file); name != "" {
				d.Load(name)
			}
		}
	}
}
