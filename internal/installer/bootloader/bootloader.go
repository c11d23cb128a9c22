// Package bootloader works out what a disk's boot loader would start, by following it as the firmware would: GRUB,
// shim, systemd-boot or a unified kernel image. It never guesses. What it does not understand is an error.
package bootloader

import (
	"bufio"
	"bytes"
	"compress/gzip"
	"debug/pe"
	"errors"
	"fmt"
	"io"
	"io/fs"
	"path"
	"runtime"
	"slices"
	"strings"

	"github.com/metalrun/metalrun/internal/installer/disk"
	"github.com/metalrun/metalrun/internal/installer/volumes"
)

// Disk is a disk with an OS.
type Disk struct {
	disk.Disk
	Volumes []volumes.Volume
	Mount   func(volumes.Volume) (fs.FS, error)
}

// Entry is what a boot loader starts.
type Entry struct {
	// Loader names the boot loader.
	Loader  string
	Kernel  File
	Initrds []File
	Cmdline string
}

// File is a file, or a part of one.
type File struct {
	FS fs.FS
	// Path begins with a slash.
	Path string
	// Size is 0 for the whole file.
	Offset, Size int64
}

// name is the file's in its FS.
func (f File) name() string { return path.Join(".", path.Clean("/"+f.Path)) }

func (f File) read() ([]byte, error) { return fs.ReadFile(f.FS, f.name()) }

func (f File) stat() (fs.FileInfo, error) { return fs.Stat(f.FS, f.name()) }

func (f File) open() (io.ReadCloser, error) {
	file, err := f.FS.Open(f.name())
	if err != nil {
		return nil, err
	}
	if f.Size == 0 {
		return file, nil
	}
	if _, err := io.CopyN(io.Discard, file, f.Offset); err != nil {
		file.Close()
		return nil, err
	}
	return struct {
		io.Reader
		io.Closer
	}{io.LimitReader(file, f.Size), file}, nil
}

// CopyTo writes the file's content.
func (f File) CopyTo(w io.Writer) error {
	content, err := f.open()
	if err != nil {
		return err
	}
	defer content.Close()
	_, err = io.Copy(w, content)
	return err
}

// CopyKernel writes the kernel. On arm64 it is often in gzip, which GRUB takes and kexec does not.
func (e *Entry) CopyKernel(w io.Writer) error {
	file, err := e.Kernel.open()
	if err != nil {
		return err
	}
	defer file.Close()
	buffered := bufio.NewReader(file)
	var kernel io.Reader = buffered
	if magic, _ := buffered.Peek(2); string(magic) == "\x1f\x8b" {
		kernel, err = gzip.NewReader(buffered)
		if err != nil {
			return err
		}
	}
	_, err = io.Copy(w, kernel)
	return err
}

// DefaultEntry returns what the disk boots if nobody touches a key.
func (d Disk) DefaultEntry(uefi bool) (*Entry, error) {
	follow := d.followBIOS
	if uefi {
		follow = d.followUEFI
	}
	entry, err := follow()
	if err != nil {
		return nil, err
	}
	for _, file := range append([]File{entry.Kernel}, entry.Initrds...) {
		if _, err := file.stat(); err != nil {
			return nil, fmt.Errorf("%s's default entry: %w", entry.Loader, err)
		}
	}
	// An OS with none finds its root by what the boot loader has told the firmware.
	namesRoot := func(word string) bool {
		return strings.HasPrefix(word, "root=") && !strings.HasPrefix(word, "root=gpt-auto")
	}
	if !slices.ContainsFunc(strings.Fields(entry.Cmdline), namesRoot) {
		return nil, fmt.Errorf("%s's default entry names no root= on its command line", entry.Loader)
	}
	return entry, nil
}

func (d Disk) followBIOS() (*Entry, error) {
	core, err := readBIOSCore(d.File)
	if err != nil {
		return nil, err
	}
	return newGRUB(d, "pc").start(core)
}

// uefiArchitecture is this one's name in the names of UEFI programs.
var uefiArchitecture = map[string]string{"amd64": "x64", "arm64": "aa64"}[runtime.GOARCH]

func (d Disk) followUEFI() (*Entry, error) {
	loader, err := disk.FindLoader(d.Disk, strings.ToUpper(uefiArchitecture))
	if err != nil {
		return nil, err
	}
	esp, err := d.partition(int(loader.Partition))
	if err != nil {
		return nil, err
	}
	files, err := d.Mount(esp)
	if err != nil {
		return nil, err
	}
	program, err := readProgram(File{FS: files, Path: strings.ReplaceAll(loader.Path, `\`, "/")})
	if err != nil {
		return nil, err
	}
	if program.has(".vendor_cert") {
		// It is shim, which starts the program of this name beside it.
		program, err = readProgram(File{FS: files, Path: path.Join(path.Dir(program.Path), "grub"+uefiArchitecture+".efi")})
		if err != nil {
			return nil, err
		}
	}

	switch {
	case program.has(".linux"):
		return program.unifiedEntry("the firmware")
	case program.has("mods"):
		core, err := parseCore(program.content("mods"), wordOfUEFI)
		if err != nil {
			return nil, fmt.Errorf("%s: %w", program.Path, err)
		}
		core.directory = fmt.Sprintf("(hd0,gpt%d)%s", esp.Partition, path.Dir(program.Path))
		return newGRUB(d, "efi").start(core)
	case bytes.Contains(program.content(".sdmagic"), []byte("systemd-boot")):
		return d.followSystemdBoot(files)
	}
	return nil, fmt.Errorf("%s is not GRUB, shim, systemd-boot or a unified kernel image", program.Path)
}

func (d Disk) partition(number int) (volumes.Volume, error) {
	index := slices.IndexFunc(d.Volumes, func(v volumes.Volume) bool { return v.Partition == number })
	if index < 0 || number == 0 {
		return volumes.Volume{}, fmt.Errorf("the disk has no primary partition %d", number)
	}
	return d.Volumes[index], nil
}

// program is a UEFI program.
type program struct {
	File
	sections map[string]File
}

func readProgram(file File) (*program, error) {
	opened, err := file.FS.Open(file.name())
	if err != nil {
		return nil, err
	}
	defer opened.Close()
	at, ok := opened.(io.ReaderAt)
	if !ok {
		return nil, errors.ErrUnsupported
	}
	parsed, err := pe.NewFile(at)
	if err != nil {
		return nil, fmt.Errorf("%s: %w", file.Path, err)
	}
	p := &program{File: file, sections: map[string]File{}}
	for _, section := range parsed.Sections {
		if size := min(section.VirtualSize, section.Size); size > 0 {
			p.sections[section.Name] = File{FS: file.FS, Path: file.Path, Offset: int64(section.Offset), Size: int64(size)}
		}
	}
	return p, nil
}

func (p *program) has(section string) bool { return p.sections[section].Size > 0 }

// content is empty for a section that is missing or cannot be read.
func (p *program) content(section string) []byte {
	var content bytes.Buffer
	if !p.has(section) || p.sections[section].CopyTo(&content) != nil {
		return nil
	}
	return content.Bytes()
}

// unifiedEntry takes a unified kernel image apart.
func (p *program) unifiedEntry(loader string) (*Entry, error) {
	if !p.has(".linux") {
		return nil, fmt.Errorf("%s is no unified kernel image", p.Path)
	}
	if p.has(".profile") || p.has(".dtb") || p.has(".dtbauto") {
		return nil, fmt.Errorf("%s has profiles or a device tree", p.Path)
	}
	for _, extras := range []string{p.Path + ".extra.d", "/loader/addons", "/loader/credentials"} {
		if found, _ := fs.ReadDir(p.FS, File{Path: extras}.name()); len(found) > 0 {
			return nil, fmt.Errorf("%s takes more from %s", p.Path, extras)
		}
	}
	cmdline := strings.Trim(string(p.content(".cmdline")), "\x00\n ")
	entry := &Entry{Loader: loader, Kernel: p.sections[".linux"], Cmdline: strings.ReplaceAll(cmdline, "\n", " ")}
	for _, section := range []string{".ucode", ".initrd"} {
		if p.has(section) {
			entry.Initrds = append(entry.Initrds, p.sections[section])
		}
	}
	return entry, nil
}
