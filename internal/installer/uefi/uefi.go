// Package uefi makes the firmware's boot entry for a new OS, through efivarfs.
package uefi

import (
	"bytes"
	"encoding/binary"
	"errors"
	"fmt"
	"io/fs"
	"os"
	"path/filepath"
	"slices"
	"unicode/utf16"

	"github.com/metalrun/metalrun/internal/installer/disk"
)

// Label is the entry's name in the firmware's menu.
const Label = "metalrun"

// Variables is the folder at which efivarfs is mounted.
type Variables string

const globalGUID = "-8be4df61-93ca-11d2-aa0d-00e098032b8c"

var le = binary.LittleEndian

func (v Variables) path(name string) string { return filepath.Join(string(v), name+globalGUID) }

// get returns a variable without its attributes, or nil if there is none.
func (v Variables) get(name string) ([]byte, error) {
	data, err := os.ReadFile(v.path(name))
	if errors.Is(err, fs.ErrNotExist) {
		return nil, nil
	}
	if err != nil {
		return nil, err
	}
	const attributesSize = 4
	return data[min(attributesSize, len(data)):], nil
}

func (v Variables) set(name string, value []byte) error {
	const nonVolatileAtBootAndRuntime = 7
	data := le.AppendUint32(nil, nonVolatileAtBootAndRuntime)
	data = append(data, value...)
	return os.WriteFile(v.path(name), data, 0o644)
}

func entryName(number uint16) string { return fmt.Sprintf("Boot%04X", number) }

// AddEntry puts a loader first in the boot order, in place of the entry of any earlier repave. A machine
// that tried the network first still does, because its boot profile may depend on that.
func (v Variables) AddEntry(l disk.Loader) error {
	order, err := v.bootOrder()
	if err != nil {
		return err
	}
	number, err := v.chooseNumber(order)
	if err != nil {
		return err
	}
	if err := v.set(entryName(number), loadOption(l)); err != nil {
		return err
	}

	order = slices.DeleteFunc(order, v.isOurs)
	place := 0
	if len(order) > 0 && v.bootedFrom(order[0]) {
		place = 1
	}
	order = slices.Insert(order, place, number)
	encoded, err := binary.Append(nil, le, order)
	if err != nil {
		return err
	}
	return v.set("BootOrder", encoded)
}

func (v Variables) bootOrder() ([]uint16, error) {
	stored, err := v.get("BootOrder")
	if err != nil {
		return nil, err
	}
	var order []uint16
	for ; len(stored) >= 2; stored = stored[2:] {
		order = append(order, le.Uint16(stored))
	}
	return order, nil
}

// chooseNumber returns the number of our entry in the boot order, or else the first that is free or ours.
func (v Variables) chooseNumber(order []uint16) (uint16, error) {
	if i := slices.IndexFunc(order, v.isOurs); i >= 0 {
		return order[i], nil
	}
	for number := uint16(0); ; number++ {
		entry, err := v.get(entryName(number))
		if err != nil {
			return 0, err
		}
		if len(entry) == 0 || v.isOurs(number) {
			return number, nil
		}
	}
}

func (v Variables) isOurs(number uint16) bool {
	const labelAt = 6
	entry, _ := v.get(entryName(number)) // one that cannot be read is left alone
	return len(entry) > labelAt && bytes.HasPrefix(entry[labelAt:], utf16z(Label))
}

func (v Variables) bootedFrom(number uint16) bool {
	current, _ := v.get("BootCurrent") // without it, ours goes first
	return len(current) == 2 && le.Uint16(current) == number
}

// loadOption is an EFI_LOAD_OPTION whose device path is a GPT partition and a file.
func loadOption(l disk.Loader) []byte {
	const (
		active = 1
		// The kinds and sub-kinds of a device path's nodes.
		media     = 4
		hardDrive = 1
		filePath  = 4
		end       = 0x7f
		wholePath = 0xff
		// gpt is both the format of the table and the kind of the partition's signature.
		gpt = 2
	)
	partition := le.AppendUint32(nil, l.Partition)
	partition = le.AppendUint64(partition, l.First)
	partition = le.AppendUint64(partition, l.Count)
	partition = append(partition, l.GUID[:]...)
	partition = append(partition, gpt, gpt)
	path := slices.Concat(
		pathNode(media, hardDrive, partition),
		pathNode(media, filePath, utf16z(l.Path)),
		pathNode(end, wholePath, nil))

	header := le.AppendUint32(nil, active)
	header = le.AppendUint16(header, uint16(len(path)))
	return slices.Concat(header, utf16z(Label), path)
}

func pathNode(kind, subKind byte, data []byte) []byte {
	const headerSize = 4
	node := le.AppendUint16([]byte{kind, subKind}, uint16(headerSize+len(data)))
	return append(node, data...)
}

func utf16z(text string) []byte {
	encoded, _ := binary.Append(nil, le, utf16.Encode([]rune(text+"\x00"))) // cannot fail for this type
	return encoded
}
