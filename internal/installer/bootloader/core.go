package bootloader

import (
	"bytes"
	"encoding/binary"
	"errors"
	"io"
	"io/fs"
	"slices"

	"github.com/diskfs/go-diskfs/backend/file"
	"github.com/diskfs/go-diskfs/filesystem/fat12"
	"github.com/diskfs/go-diskfs/filesystem/fat16"
	"github.com/diskfs/go-diskfs/filesystem/squashfs"
	"github.com/ulikunitz/xz/lzma"

	"github.com/metalrun/metalrun/internal/installer/kexec"
)

var le = binary.LittleEndian

// core is what grub-mkimage has built into GRUB, beside code.
type core struct {
	// script runs first, and then the grub.cfg in the folder that prefix names.
	script, prefix string
	memdisk        []byte
	// directory is where UEFI firmware has found it.
	directory string
}

// The size of a word, by which GRUB's list of modules is aligned.
const (
	wordOfBIOS = 4
	wordOfUEFI = 8
)

// The kinds of module that are not code.
const (
	moduleMemdisk = 1
	moduleScript  = 2
	modulePrefix  = 3
)

const modulesMagic = "mimg"

var errUnknownCore = errors.New("GRUB's core is of an unknown form")

// parseCore reads a list of modules. Its header has three words: the magic, its own size, and that of the whole list.
func parseCore(list []byte, word int) (core, error) {
	if len(list) < 3*word || !bytes.HasPrefix(list, []byte(modulesMagic)) {
		return core{}, errUnknownCore
	}
	end := int(le.Uint32(list[2*word:]))
	if end > len(list) {
		return core{}, errUnknownCore
	}
	const moduleHeader = 8
	var found core
	for at := 3 * word; at+moduleHeader <= end; {
		kind, size := le.Uint32(list[at:]), int(le.Uint32(list[at+4:]))
		if size < moduleHeader || at+size > end {
			return core{}, errUnknownCore
		}
		content := list[at+moduleHeader : at+size]
		switch kind {
		case moduleMemdisk:
			found.memdisk = content
		case moduleScript:
			found.script = string(bytes.TrimRight(content, "\x00"))
		case modulePrefix:
			found.prefix = string(bytes.TrimRight(content, "\x00"))
		}
		at += (size + word - 1) / word * word
	}
	return found, nil
}

const biosSector = 512

// readBIOSCore follows the boot sector to the core's first sector, which lists the others from its end backwards.
func readBIOSCore(disk io.ReaderAt) (core, error) {
	sector := make([]byte, biosSector)
	if _, err := disk.ReadAt(sector, 0); err != nil {
		return core{}, err
	}
	if !bytes.Contains(sector, []byte("GRUB")) {
		return core{}, errors.New("the disk's boot sector is not GRUB's")
	}
	const firstSectorAt, runSize, maxCoreSize = 0x5c, 12, 1 << 20
	if _, err := disk.ReadAt(sector, int64(le.Uint32(sector[firstSectorAt:]))*biosSector); err != nil {
		return core{}, err
	}
	var packed []byte
	for at := biosSector - runSize; at > 0 && le.Uint16(sector[at+8:]) > 0; at -= runSize {
		run := make([]byte, int(le.Uint16(sector[at+8:]))*biosSector)
		if len(packed)+len(run) > maxCoreSize {
			return core{}, errUnknownCore
		}
		if _, err := disk.ReadAt(run, int64(le.Uint32(sector[at:]))*biosSector); err != nil {
			return core{}, err
		}
		packed = append(packed, run...)
	}
	return unpackCore(packed)
}

// unpackCore takes a decompressor, followed by LZMA. The decompressor has the sizes of the data but not its own, so each is
// tried. Only the right one unpacks to something that ends with a list of modules.
func unpackCore(packed []byte) (core, error) {
	const sizeAt, maxDecompressor, maxSize = 0x0c, 8 << 10, 16 << 20
	if len(packed) < maxDecompressor {
		return core{}, errUnknownCore
	}
	size := le.Uint32(packed[sizeAt:])
	if size > maxSize {
		return core{}, errUnknownCore
	}
	// GRUB leaves out LZMA's header: the usual properties, a dictionary of 64 KiB, and the size.
	header := le.AppendUint64([]byte{0x5d, 0, 0, 1, 0}, uint64(size))
	unpacked := make([]byte, size)
	for start := range maxDecompressor {
		// LZMA begins with a zero.
		if packed[start] != 0 {
			continue
		}
		reader, err := lzma.NewReader(io.MultiReader(bytes.NewReader(header), bytes.NewReader(packed[start:])))
		if err != nil {
			continue
		}
		if _, err := io.ReadFull(reader, unpacked); err != nil {
			continue
		}
		if list := modulesAtEnd(unpacked); list != nil {
			return parseCore(list, wordOfBIOS)
		}
	}
	return core{}, errUnknownCore
}

func modulesAtEnd(unpacked []byte) []byte {
	header := le.AppendUint32([]byte(modulesMagic), 3*wordOfBIOS)
	at := bytes.Index(unpacked, header)
	if at < 0 || len(unpacked)-at < 3*wordOfBIOS || int(le.Uint32(unpacked[at+len(header):])) != len(unpacked)-at {
		return nil
	}
	return slices.Clone(unpacked[at:])
}

// readFromMemdisk reads a file of the small disk in which a signed GRUB has its first script.
func (c core) readFromMemdisk(name string) ([]byte, error) {
	image, err := kexec.NewFile("memdisk")
	if err != nil {
		return nil, err
	}
	defer image.Close()
	if _, err := image.Write(c.memdisk); err != nil {
		return nil, err
	}
	storage := file.New(image, true)
	size := int64(len(c.memdisk))
	var files fs.FS
	if bytes.HasPrefix(c.memdisk, []byte("hsqs")) {
		files, err = squashfs.Read(storage, size, 0, 0)
	} else if files, err = fat16.Read(storage, size, 0, biosSector); err != nil {
		files, err = fat12.Read(storage, size, 0, biosSector)
	}
	if err != nil {
		return nil, err
	}
	return fs.ReadFile(files, File{Path: name}.name())
}
