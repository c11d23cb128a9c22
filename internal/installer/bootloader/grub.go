package bootloader

import (
	"errors"
	"fmt"
	"maps"
	"path"
	"regexp"
	"runtime"
	"slices"
	"strconv"
	"strings"
)

// grub runs GRUB's scripts as far as they choose a kernel.
type grub struct {
	Disk
	core      core
	variables map[string]string
	functions map[string][]statement
	menu      []menuEntry
	// loaded is what the commands linux and initrd have named.
	loaded *Entry
	// depth counts the scripts and functions that are running, and steps all statements so far.
	depth, steps int
}

// errBooted ends the scripts, once loaded is what they start.
var errBooted = errors.New("booted")

func newGRUB(d Disk, platform string) *grub {
	g := &grub{Disk: d, functions: map[string][]statement{}, variables: map[string]string{"grub_platform": platform}}
	g.variables["grub_cpu"] = map[string]string{"amd64": "x86_64", "arm64": "arm64"}[runtime.GOARCH]
	if platform == "pc" {
		g.variables["grub_cpu"] = "i386"
	}
	for _, feature := range []string{
		"200_final", "all_video_module", "chainloader_bpb", "default_font_path", "menuentry_id", "menuentry_options",
		"nativedisk_cmd", "ntldr", "platform_search_hint", "timeout_style",
	} {
		g.variables["feature_"+feature] = "y"
	}
	return g
}

// start does what GRUB does from its first instruction.
func (g *grub) start(c core) (*Entry, error) {
	g.core = c
	g.setPrefix()
	err := g.runText(c.script)
	if err == nil {
		err = g.runConfig(g.variables["prefix"] + "/grub.cfg")
	}
	if !errors.Is(err, errBooted) {
		return nil, fmt.Errorf("GRUB: %w", err)
	}
	// Ubuntu's cloud images first try with no initrd, and count on GRUB to remember that this has failed.
	if len(g.loaded.Initrds) == 0 && g.functions["initrdfail"] != nil {
		return nil, errors.New("GRUB would first try to boot with no initrd (GRUB_FORCE_PARTUUID)")
	}
	return g.loaded, nil
}

// setPrefix fills in what the core's prefix leaves to the place that GRUB was started from.
func (g *grub) setPrefix() {
	ownDevice, ownPath := splitPath(g.core.directory)
	device, dir := splitPath(g.core.prefix)
	switch {
	case device == "" && ownDevice == "":
		device = "hd0"
	case device == "":
		device = ownDevice
	case device[0] == ',':
		device = "hd0" + device
	}
	if dir == "" {
		dir = ownPath
	}
	g.variables["root"] = device
	g.variables["prefix"] = "(" + device + ")" + dir
	g.variables["cmdpath"] = g.core.directory
}

// runConfig runs a script, and then the default entry of its menu. It never returns nil.
func (g *grub) runConfig(name string) error {
	g.menu = nil
	if err := g.runFile(name); err != nil {
		return err
	}
	return g.runMenu(g.variables["default"])
}

func (g *grub) runFile(name string) error {
	text, err := g.readFile(name)
	if err != nil {
		return err
	}
	outer := g.variables["config_directory"]
	g.variables["config_directory"] = path.Dir(name)
	err = g.runText(string(text))
	g.variables["config_directory"] = outer
	if err != nil {
		return fmt.Errorf("%s: %w", name, err)
	}
	return nil
}

func (g *grub) runText(text string) error {
	script, err := parseScript(text)
	if err != nil {
		return err
	}
	_, err = g.run(script)
	return err
}

// run reports whether the last statement has succeeded.
func (g *grub) run(script []statement) (ok bool, err error) {
	const maxSteps = 100_000
	g.depth++
	defer func() { g.depth-- }()
	ok = true
	for _, next := range script {
		g.steps++
		if g.depth > maxDepth || g.steps > maxSteps {
			return false, errTooDeep
		}
		ok, err = g.runStatement(next)
		if err != nil {
			return false, err
		}
		g.variables["?"] = "1"
		if ok {
			g.variables["?"] = "0"
		}
	}
	return ok, nil
}

func (g *grub) runStatement(s statement) (bool, error) {
	if s.branches == nil {
		return g.runCommand(expand(s.words, g.variables), s.block)
	}
	for _, b := range s.branches {
		holds, err := g.run(b.condition)
		if err != nil {
			return false, err
		}
		if holds {
			return g.run(b.body)
		}
	}
	return true, nil
}

// displayCommands have no bearing on what is started. Each has the result that it would have with no screen and no keys.
var displayCommands = map[string]bool{
	"background_color": true, "background_image": false, "clear": true, "echo": true, "export": true, "false": false,
	"fwsetup": false, "hwmatch": false, "insmod": true, "keymap": true, "keystatus": false, "loadfont": false, "password": true,
	"password_pbkdf2": true, "play": true, "rmmod": true, "serial": true, "sleep": true, "terminal": true, "terminal_input": true,
	"terminal_output": true, "true": true,
}

var assignment = regexp.MustCompile(`^\w+=`)

func (g *grub) runCommand(words []string, block []statement) (bool, error) {
	if len(words) == 0 {
		return true, nil
	}
	name, args := words[0], words[1:]
	if result, harmless := displayCommands[name]; harmless {
		return result, nil
	}
	if body, defined := g.functions[name]; defined {
		return g.call(body, args)
	}
	if assignment.MatchString(name) {
		name, args = "set", words
	}
	switch name {
	case "[":
		return g.test(args[:max(len(args)-1, 0)])
	case "test":
		return g.test(args)
	case "!":
		ok, err := g.runCommand(args, block)
		return !ok, err
	case "search", "search.file", "search.fs_label", "search.fs_uuid":
		return g.search(name, args)
	case "load_env":
		return g.loadEnvironment(args)
	case "blscfg":
		return true, g.addSpecEntries()
	case "boot":
		return false, g.boot()
	}
	if len(args) == 0 {
		return false, fmt.Errorf("the command %.40q is not understood", name)
	}
	return true, g.runWithArguments(name, args, block)
}

// runWithArguments runs the commands that need some, and that cannot fail without an error.
func (g *grub) runWithArguments(name string, args []string, block []statement) error {
	switch name {
	case "set":
		variable, value, _ := strings.Cut(args[0], "=")
		g.variables[variable] = value
	case "unset":
		delete(g.variables, args[0])
	case "function":
		g.functions[args[0]] = append([]statement{}, block...)
	case "menuentry", "submenu":
		g.menu = append(g.menu, menuEntry{title: args[0], id: idOf(args), block: block, isMenu: name == "submenu"})
	case "source", ".":
		return g.runFile(args[0])
	case "configfile", "normal":
		return g.runConfig(args[0])
	case "linux", "linuxefi", "linux16":
		return g.loadKernel(args[0], args[1:])
	case "initrd", "initrdefi", "initrd16":
		return g.loadInitrds(args)
	case "save_env":
		// Nothing is saved here, so such an entry would be started a second time.
		if slices.Contains(args, "next_entry") || slices.Contains(args, "boot_counter") {
			return errors.New("the next boot is set apart from those after it")
		}
	default:
		return fmt.Errorf("the command %.40q is not understood", name)
	}
	return nil
}

func (g *grub) call(body []statement, args []string) (bool, error) {
	const maxArguments = 9
	outer := map[string]string{}
	for i := range maxArguments {
		name := strconv.Itoa(i + 1)
		outer[name] = g.variables[name]
		g.variables[name] = ""
		if i < len(args) {
			g.variables[name] = args[i]
		}
	}
	defer maps.Copy(g.variables, outer)
	return g.run(body)
}

// loadEnvironment reads a grubenv, or of that the variables which are named.
func (g *grub) loadEnvironment(args []string) (bool, error) {
	name := g.variables["prefix"] + "/grubenv"
	args = slices.DeleteFunc(args, func(arg string) bool { return arg == "-s" || arg == "--skip-sig" })
	if len(args) >= 2 && (args[0] == "-f" || args[0] == "--file") {
		name = args[1]
		args = args[2:]
	}
	if slices.ContainsFunc(args, func(arg string) bool { return strings.HasPrefix(arg, "-") }) {
		return false, fmt.Errorf("load_env %s is not understood", strings.Join(args, " "))
	}
	if exists, err := g.testFile("-f", name); err != nil || !exists {
		return false, err
	}
	text, err := g.readFile(name)
	if err != nil {
		return false, err
	}
	for line := range strings.SplitSeq(string(text), "\n") {
		variable, value, ok := strings.Cut(line, "=")
		if ok && line[0] != '#' && (len(args) == 0 || slices.Contains(args, variable)) {
			g.variables[variable] = strings.ReplaceAll(value, `\\`, `\`)
		}
	}
	return true, nil
}

var escapeArgument = strings.NewReplacer(`\`, `\\`, `'`, `\'`, `"`, `\"`)

// loadKernel makes the command line as GRUB does.
func (g *grub) loadKernel(name string, args []string) error {
	kernel, err := g.file(name)
	if err != nil {
		return err
	}
	cmdline := "BOOT_IMAGE=" + name
	for _, arg := range args {
		arg = escapeArgument.Replace(arg)
		if strings.Contains(arg, " ") {
			arg = `"` + arg + `"`
		}
		cmdline += " " + arg
	}
	g.loaded = &Entry{Loader: "GRUB", Kernel: kernel, Cmdline: cmdline}
	return nil
}

var errNoKernel = errors.New("the default entry loads no Linux kernel")

func (g *grub) loadInitrds(names []string) error {
	if g.loaded == nil {
		return errNoKernel
	}
	g.loaded.Initrds = nil
	for _, name := range names {
		initrd, err := g.file(name)
		if err != nil {
			return err
		}
		g.loaded.Initrds = append(g.loaded.Initrds, initrd)
	}
	return nil
}

func (g *grub) boot() error {
	if g.loaded == nil {
		return errNoKernel
	}
	return errBooted
}
