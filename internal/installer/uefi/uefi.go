// Package uefi makes the firmware's boot entry for a new OS, through efivarfs.
package uefi

import (
	"bytes"
	"cmp"
	"encoding/binary"
	"fmt"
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

// get returns a variable without its attributes, or nil.
func (v Variables) get(name string) []byte {
	data, _ := os.ReadFile(v.path(name))
	return data[min(4, len(data)):]
}

func (v Variables) set(name string, value []byte) error {
	const nonVolatileAtBootAndRuntime = 7
	return os.WriteFile(v.path(name), append(le.AppendUint32(nil, nonVolatileAtBootAndRuntime), value...), 0o644)
}

func entryName(number uint16) string { return fmt.Sprintf("Boot%04X", number) }

// AddEntry puts a loader first in the boot order, in place of the entry of any earlier repave. A machine
// that tried the network first still does, because its boot profile may depend on that.
func (v Variables) AddEntry(l disk.Loader) error {
	var order []uint16
	for stored := v.get("BootOrder"); len(stored) >= 2; stored = stored[2:] {
		order = append(order, le.Uint16(stored))
	}

	ours := func(number uint16) bool {
		entry := v.get(entryName(number))
		return len(entry) > 6 && bytes.HasPrefix(entry[6:], utf16z(Label))
	}
	var number uint16
	if i := slices.IndexFunc(order, ours); i >= 0 {
		number = order[i]
	} else {
		for len(v.get(entryName(number))) > 0 && !ours(number) {
			number++
		}
	}
	if err := v.set(entryName(number), loadOption(l)); err != nil {
		return err
	}

	order, place := slices.DeleteFunc(order, ours), 0
	if current := v.get("BootCurrent"); len(current) == 2 && len(order) > 0 && order[0] == le.Uint16(current) {
		place = 1
	}
	encoded, err := binary.Append(nil, le, slices.Insert(order, place, number))
	return cmp.Or(err, v.set("BootOrder", encoded))
}

// loadOption is an EFI_LOAD_OPTION whose device path is a GPT partition and a file.
func loadOption(l disk.Loader) []byte {
	const active, media, hardDrive, filePath, gpt = 1, 4, 1, 4, 2
	node := func(kind, subKind byte, data []byte) []byte {
		return append(le.AppendUint16([]byte{kind, subKind}, uint16(4+len(data))), data...)
	}
	partition := le.AppendUint64(le.AppendUint64(le.AppendUint32(nil, l.Partition), l.First), l.Count)
	path := slices.Concat(
		node(media, hardDrive, slices.Concat(partition, l.GUID[:], []byte{gpt, gpt})),
		node(media, filePath, utf16z(l.Path)),
		node(0x7f, 0xff, nil))
	return slices.Concat(le.AppendUint16(le.AppendUint32(nil, active), uint16(len(path))), utf16z(Label), path)
}

func utf16z(text string) []byte {
	encoded, _ := binary.Append(nil, le, utf16.Encode([]rune(text+"\x00"))) // cannot fail for this type
	return encoded
}
