package main

import (
	"fmt"
	"os"
	"strings"

	"golang.org/x/sys/unix"

	"github.com/metalrun/metalrun/internal/installer/kexec"
)

// addToInitrd appends a cpio archive of one file. The kernel unpacks archives that follow one another.
func addToInitrd(initrd *os.File, path string, content []byte) error {
	if err := kexec.Pad(initrd); err != nil {
		return err
	}
	archive := appendMember(nil, strings.TrimPrefix(path, "/"), unix.S_IFREG|0o600, content)
	archive = appendMember(archive, "TRAILER!!!", 0, nil)
	_, err := initrd.Write(archive)
	return err
}

// appendMember writes the "newc" form.
func appendMember(archive []byte, name string, mode int, content []byte) []byte {
	const inode, links = 1, 1
	archive = append(archive, "070701"...)
	// The zeros are the owner, the time, two devices and a checksum.
	for _, field := range []int{inode, mode, 0, 0, links, 0, len(content), 0, 0, 0, 0, len(name) + 1, 0} {
		archive = fmt.Appendf(archive, "%08x", field)
	}
	archive = padded(append(archive, name+"\x00"...))
	return padded(append(archive, content...))
}

func padded(archive []byte) []byte { return append(archive, make([]byte, -len(archive)&3)...) }
