package bootloader

import (
	"cmp"
	"errors"
	"fmt"
	"io/fs"
	"path"
	"regexp"
	"slices"
	"strings"
)

const systemdBoot = "systemd-boot"

// countsBoots matches the name of an entry that systemd-boot renames at each try.
var countsBoots = regexp.MustCompile(`\+\d+(-\d+)?$`)

func (d Disk) followSystemdBoot(esp fs.FS) (*Entry, error) {
	entries, err := d.systemdBootEntries(esp)
	if err != nil {
		return nil, fmt.Errorf("%s: %w", systemdBoot, err)
	}
	config, err := File{FS: esp, Path: "/loader/loader.conf"}.read()
	if err != nil && !errors.Is(err, fs.ErrNotExist) {
		return nil, err
	}
	if patterns := parseLines(config)["default"]; len(patterns) > 0 {
		entries = preferNamed(entries, patterns[len(patterns)-1])
	}
	if len(entries) == 0 {
		return nil, errors.New(systemdBoot + " has no entries")
	}
	if err := sortNewestFirst(entries); err != nil {
		return nil, fmt.Errorf("%s: %w", systemdBoot, err)
	}
	if countsBoots.MatchString(entries[0].id) {
		return nil, fmt.Errorf("%s counts the boots of %s", systemdBoot, entries[0].Path)
	}
	return entries[0].forSystemdBoot()
}

// preferNamed returns the entries that fit a pattern, or all if none does.
func preferNamed(entries []*specEntry, pattern string) []*specEntry {
	pattern = strings.ToLower(strings.Trim(pattern, `"'`))
	named := slices.DeleteFunc(slices.Clone(entries), func(entry *specEntry) bool {
		whole, _ := path.Match(pattern, strings.ToLower(path.Base(entry.Path))) // a bad pattern fits nothing
		bare, _ := path.Match(pattern, strings.ToLower(entry.id))
		return !whole && !bare
	})
	if len(named) == 0 {
		return entries
	}
	return named
}

func (d Disk) systemdBootEntries(esp fs.FS) ([]*specEntry, error) {
	places := []fs.FS{esp}
	for _, volume := range d.Volumes {
		if !volume.ForBootEntries {
			continue
		}
		files, err := d.Mount(volume)
		if err != nil {
			return nil, err
		}
		places = append(places, files)
	}
	var all []*specEntry
	for _, files := range places {
		entries, err := readSpecEntries(File{FS: files, Path: "/loader/entries"})
		if err != nil {
			return nil, err
		}
		all = append(all, entries...)
		images, err := filesIn(File{FS: files, Path: "/EFI/Linux"}, ".efi")
		if err != nil {
			return nil, err
		}
		for _, image := range images {
			all = append(all, newSpecEntry(image, map[string][]string{"uki": {image.Path}}))
		}
	}
	return slices.DeleteFunc(all, func(entry *specEntry) bool {
		return !strings.EqualFold(cmp.Or(entry.value("architecture"), uefiArchitecture), uefiArchitecture)
	}), nil
}

func (e *specEntry) forSystemdBoot() (*Entry, error) {
	if e.value("devicetree") != "" {
		return nil, fmt.Errorf("%s has a device tree", e.Path)
	}
	if name := e.value("linux"); name != "" {
		entry := &Entry{Loader: systemdBoot, Kernel: File{FS: e.FS, Path: name}, Cmdline: e.value("options")}
		for _, initrd := range e.lines["initrd"] {
			entry.Initrds = append(entry.Initrds, File{FS: e.FS, Path: initrd})
		}
		return entry, nil
	}
	image, err := readProgram(File{FS: e.FS, Path: cmp.Or(e.value("uki"), e.value("efi"))})
	if err != nil {
		return nil, fmt.Errorf("%s: %w", e.Path, err)
	}
	entry, err := image.unifiedEntry(systemdBoot)
	if err != nil {
		return nil, err
	}
	// Whether an entry's options replace the image's own depends on Secure Boot.
	if e.value("options") != "" && entry.Cmdline != "" {
		return nil, fmt.Errorf("both %s and its image have a command line", e.Path)
	}
	entry.Cmdline = cmp.Or(entry.Cmdline, e.value("options"))
	return entry, nil
}
