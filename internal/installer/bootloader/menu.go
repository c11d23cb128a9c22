package bootloader

import (
	"cmp"
	"errors"
	"fmt"
	"slices"
	"strconv"
	"strings"
)

// menuEntry is an entry of GRUB's menu, or a submenu.
type menuEntry struct {
	title, id string
	block     []statement
	isMenu    bool
	// spec is set in place of block, for an entry that blscfg has added.
	spec *specEntry
	// doubt, if set, says why it may have another place in GRUB's own menu.
	doubt error
}

func idOf(args []string) string {
	for i, arg := range args {
		if id, ok := strings.CutPrefix(arg, "--id="); ok {
			return id
		}
		if arg == "--id" && i+1 < len(args) {
			return args[i+1]
		}
	}
	return ""
}

// runMenu starts an entry, given by its number, title or id, with ">" before that in a submenu. It never returns nil.
func (g *grub) runMenu(wanted string) error {
	wanted, inSubmenu, _ := strings.Cut(wanted, ">")
	entry, err := g.choose(wanted)
	if err != nil {
		return err
	}
	if entry.spec != nil {
		return g.bootSpecEntry(entry.spec)
	}
	g.menu = nil
	if _, err := g.run(entry.block); err != nil {
		return err
	}
	if entry.isMenu {
		return g.runMenu(inSubmenu)
	}
	return g.boot()
}

// choose takes the first entry if none is the wanted one, as GRUB does.
func (g *grub) choose(wanted string) (menuEntry, error) {
	if len(g.menu) == 0 {
		return menuEntry{}, errors.New("the menu is empty")
	}
	index, err := strconv.Atoi(wanted)
	if err != nil && wanted != "" {
		named := slices.IndexFunc(g.menu, func(entry menuEntry) bool { return entry.id == wanted || entry.title == wanted })
		if named >= 0 {
			return g.menu[named], nil
		}
	}
	if index < 0 || index >= len(g.menu) {
		index = 0
	}
	return g.menu[index], g.menu[index].doubt
}

// addSpecEntries is the command blscfg of Red Hat's GRUB.
func (g *grub) addSpecEntries() error {
	var entries []*specEntry
	for _, name := range []string{cmp.Or(g.variables["blsdir"], "/loader/entries"), "/boot/loader/entries"} {
		dir, err := g.file(name)
		if err != nil {
			return err
		}
		entries, err = readSpecEntries(dir)
		if err != nil {
			return err
		}
		if len(entries) > 0 {
			break
		}
	}
	doubt := sortNewestFirst(entries)
	for _, entry := range entries {
		g.menu = append(g.menu, menuEntry{title: entry.value("title"), id: entry.id, spec: entry, doubt: doubt})
	}
	return nil
}

// bootSpecEntry goes by way of a script, as blscfg does, since the entry's lines may name GRUB's variables.
func (g *grub) bootSpecEntry(entry *specEntry) error {
	if entry.value("linux") == "" || entry.value("devicetree") != "" {
		return fmt.Errorf("%s has no linux line, or has a device tree", entry.Path)
	}
	options := entry.value("options")
	if options == "" {
		options = "$default_kernelopts"
	}
	script := fmt.Sprintf("linux ($root)%s %s\n", entry.value("linux"), options)
	if initrds := entry.value("initrd"); initrds != "" {
		script += "initrd $early_initrd " + initrds + "\n"
	}
	if err := g.runText(script); err != nil {
		return fmt.Errorf("%s: %w", entry.Path, err)
	}
	return g.boot()
}
