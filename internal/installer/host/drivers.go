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
	// before and after hold each module's soft dependencies: names or aliases that it uses without linking to them.
	before, after map[string][]string
	// tried holds the devices' aliases and the files that have had their turn.
	tried map[string]bool
}

type alias struct {
	// prefix is the pattern up to its first wildcard, which rules out nearly all devices cheaply.
	prefix, pattern, module string
}

// NewDrivers reads the indexes in a folder such as /lib/modules.
func NewDrivers(dir string) *Drivers {
	d := &Drivers{
		dir:    dir,
		files:  map[string][]string{},
		before: map[string][]string{},
		after:  map[string][]string{},
		tried:  map[string]bool{},
	}
	for line := range strings.Lines(read(filepath.Join(dir, "modules.dep"))) {
		files := strings.Fields(strings.Replace(line, ":", " ", 1))
		d.files[moduleName(files[0])] = files
	}
	for line := range strings.Lines(read(filepath.Join(dir, "modules.alias"))) {
		if f := strings.Fields(line); len(f) == 3 && f[0] == "alias" {
			pattern := normalize(f[1])
			prefix := pattern[:strings.IndexAny(pattern+"*", "*?[")]
			d.aliases = append(d.aliases, alias{prefix: prefix, pattern: pattern, module: normalize(f[2])})
		}
	}
	for line := range strings.Lines(read(filepath.Join(dir, "modules.softdep"))) {
		if f := strings.Fields(line); len(f) > 2 && f[0] == "softdep" {
			d.addSoftDependencies(normalize(f[1]), f[2:])
		}
	}
	return d
}

// addSoftDependencies takes words such as "pre: a b post: c".
func (d *Drivers) addSoftDependencies(module string, words []string) {
	into := d.before
	for _, word := range words {
		switch word {
		case "pre:":
			into = d.before
		case "post:":
			into = d.after
		default:
			into[module] = append(into[module], word)
		}
	}
}

func moduleName(file string) string { return normalize(strings.TrimSuffix(path.Base(file), ".ko")) }

// normalize makes hyphens underscores, as modprobe does, except in a pattern's ranges such as [0-9].
func normalize(name string) string {
	text := []byte(name)
	inRange := false
	for i, c := range text {
		inRange = c == '[' || (inRange && c != ']')
		if c == '-' && !inRange {
			text[i] = '_'
		}
	}
	return string(text)
}

// Resolve returns the files to load, in order, for a module's name or a device's alias.
func (d *Drivers) Resolve(name string) []string {
	var files []string
	entered := map[string]bool{}
	var add func(name string)
	add = func(name string) {
		for _, file := range d.linkedFiles(name) {
			if entered[file] {
				continue
			}
			entered[file] = true
			for _, soft := range d.before[moduleName(file)] {
				add(soft)
			}
			files = append(files, file)
			for _, soft := range d.after[moduleName(file)] {
				add(soft)
			}
		}
	}
	add(name)
	return files
}

// linkedFiles returns the files of the modules with a name or an alias, each after those that it links to.
func (d *Drivers) linkedFiles(name string) []string {
	name = normalize(name)
	modules := []string{name}
	for _, a := range d.aliases {
		if strings.HasPrefix(name, a.prefix) {
			if matched, _ := path.Match(a.pattern, name); matched {
				modules = append(modules, a.module)
			}
		}
	}
	var files []string
	for _, module := range modules {
		for _, file := range slices.Backward(d.files[module]) {
			files = append(files, file)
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
		module, err := os.Open(filepath.Join(d.dir, file))
		if err != nil {
			continue
		}
		_ = unix.FinitModule(int(module.Fd()), options, 0)
		module.Close()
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
			d.tried[file] = true
			fresh = true
			if name := read(file); name != "" {
				d.Load(name)
			}
		}
	}
}
