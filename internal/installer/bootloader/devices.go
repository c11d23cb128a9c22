package bootloader

import (
	"errors"
	"fmt"
	"io/fs"
	"regexp"
	"strconv"
	"strings"

	"github.com/metalrun/metalrun/internal/installer/volumes"
)

// splitPath takes apart "(device)/path", either half of which may be missing.
func splitPath(name string) (device, path string) {
	if rest, ok := strings.CutPrefix(name, "("); ok {
		device, path, _ = strings.Cut(rest, ")")
		return device, path
	}
	return "", name
}

// deviceName is GRUB's name of a volume. The disk that boots is its first.
func (g *grub) deviceName(volume volumes.Volume) string {
	if volume.Partition == 0 {
		doubled := strings.NewReplacer("-", "--")
		return "lvm/" + doubled.Replace(volume.Group) + "-" + doubled.Replace(volume.Name)
	}
	table := "gpt"
	if volume.InMBR {
		table = "msdos"
	}
	return fmt.Sprint("hd0,", table, volume.Partition)
}

var partitionName = regexp.MustCompile(`^hd0,(?:gpt|msdos)?(\d+)$`)

func (g *grub) volume(device string) (volumes.Volume, error) {
	device = strings.Trim(device, "()")
	if match := partitionName.FindStringSubmatch(device); match != nil {
		number, _ := strconv.Atoi(match[1]) // 0 is no partition
		return g.partition(number)
	}
	for _, volume := range g.Volumes {
		if device == g.deviceName(volume) || device == "lvmid/"+volume.GroupID+"/"+volume.ID {
			return volume, nil
		}
	}
	return volumes.Volume{}, fmt.Errorf("the device %.100q is no partition of this disk, and no logical volume in one piece", device)
}

// file finds a file by GRUB's name for it. It need not exist.
func (g *grub) file(name string) (File, error) {
	device, path := splitPath(name)
	if device == "" {
		device = g.variables["root"]
	}
	volume, err := g.volume(device)
	if err != nil {
		return File{}, err
	}
	files, err := g.Mount(volume)
	if err != nil {
		return File{}, err
	}
	return File{FS: files, Path: path}, nil
}

func (g *grub) readFile(name string) ([]byte, error) {
	if device, path := splitPath(name); device == "memdisk" {
		return g.core.readFromMemdisk(path)
	}
	file, err := g.file(name)
	if err != nil {
		return nil, err
	}
	return file.read()
}

// searchTerms are those of a search command.
type searchTerms struct {
	// by is "file", "fs_label" or "fs_uuid".
	by, wanted, variable string
}

var searchKinds = map[string]string{
	"-f": "file", "--file": "file", "-l": "fs_label", "--label": "fs_label", "-u": "fs_uuid", "--fs-uuid": "fs_uuid",
}

func parseSearch(command string, args []string) (searchTerms, error) {
	unknown := fmt.Errorf("%s %.200s is not understood", command, strings.Join(args, " "))
	if by, short := strings.CutPrefix(command, "search."); short {
		if len(args) < 2 {
			return searchTerms{}, unknown
		}
		return searchTerms{by: by, wanted: args[0], variable: args[1]}, nil
	}
	terms := searchTerms{by: "file"}
	var plain []string
	for _, arg := range args {
		option, value, _ := strings.Cut(arg, "=")
		switch {
		case !strings.HasPrefix(arg, "-"):
			plain = append(plain, arg)
		case searchKinds[arg] != "":
			terms.by = searchKinds[arg]
		case arg == "--set" || arg == "-s":
			terms.variable = "root"
		case option == "--set":
			terms.variable = value
		case arg == "--no-floppy" || arg == "-n" || arg == "--root-dev-only" || (strings.HasPrefix(option, "--hint") && value != ""):
		default:
			return terms, unknown
		}
	}
	// A bare --set takes the next word for its variable, if there is one to spare.
	if len(plain) == 2 && terms.variable == "root" {
		terms.variable = plain[0]
		plain = plain[1:]
	}
	if len(plain) != 1 || terms.variable == "" {
		return terms, unknown
	}
	terms.wanted = plain[0]
	return terms, nil
}

// search sets a variable to the one volume that fits. One that fits none may be of a kind that only GRUB can read.
func (g *grub) search(command string, args []string) (bool, error) {
	terms, err := parseSearch(command, args)
	if err != nil {
		return false, err
	}
	var found []string
	for _, volume := range g.Volumes {
		fits, err := g.fits(volume, terms)
		if err != nil {
			return false, err
		}
		if fits {
			found = append(found, g.deviceName(volume))
		}
	}
	switch {
	case len(found) == 0 && terms.by == "file":
		return false, nil
	case len(found) != 1:
		return false, fmt.Errorf("it searches for %.100q, which fits %d of the disk's ext4, XFS and FAT volumes", terms.wanted, len(found))
	}
	g.variables[terms.variable] = found[0]
	return true, nil
}

func (g *grub) fits(volume volumes.Volume, terms searchTerms) (bool, error) {
	switch {
	case volume.Kind == "":
		return false, nil
	case terms.by == "fs_uuid":
		return strings.EqualFold(volume.UUID, terms.wanted), nil
	case terms.by == "fs_label":
		return volume.Label == terms.wanted, nil
	}
	return g.testFile("-e", "("+g.deviceName(volume)+")"+terms.wanted)
}

// testFile is one of the tests -e, -f, -d and -s.
func (g *grub) testFile(test, name string) (bool, error) {
	file, err := g.file(name)
	if err != nil {
		return false, err
	}
	info, err := file.stat()
	if errors.Is(err, fs.ErrNotExist) {
		return false, nil
	}
	if err != nil {
		return false, err
	}
	switch test {
	case "-f":
		return !info.IsDir(), nil
	case "-d":
		return info.IsDir(), nil
	case "-s":
		return info.Size() > 0, nil
	}
	return true, nil
}
