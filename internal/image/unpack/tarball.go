package unpack

import (
	"archive/tar"
	"bufio"
	"fmt"
	"io"
	"path"
	"slices"
	"strings"

	"github.com/metalrun/metalrun/internal/fault"
	"github.com/metalrun/metalrun/internal/image/layout"
)

// tarball finds the one disk among a tarball's members.
type tarball struct {
	archive *tar.Reader
	members int
	// disk is the name of the member that was taken.
	disk string
	// instead says what the tarball is, if it has no disk.
	instead string
}

// systemFolders are those of a root file system. A disk in one of them is only one of its files.
var systemFolders = []string{"bin", "etc", "lib", "sbin", "usr"}

const maxMembers = 1_000_000

// openTarball returns the content of the first member that is a disk.
func openTarball(from io.Reader) (*tarball, io.Reader, error) {
	t := &tarball{archive: tar.NewReader(from), instead: "a tarball with no disk in it"}
	name, content, err := t.nextDisk()
	if err != nil {
		return nil, nil, err
	}
	if content == nil {
		return nil, nil, noDisk(t.instead)
	}
	t.disk = name
	return t, content, nil
}

// checkRest refuses a tarball with a second disk, since the first would then be only a guess.
func (t *tarball) checkRest() error {
	name, content, err := t.nextDisk()
	if err != nil {
		return err
	}
	if content != nil {
		return fault.Permanent(fmt.Errorf("the tarball has two disks, %.200q and %.200q; pack each alone", t.disk, name))
	}
	return nil
}

// nextDisk returns no content at the tarball's end.
func (t *tarball) nextDisk() (name string, content io.Reader, err error) {
	member := bufio.NewReaderSize(nil, sniffSize)
	for ; t.members < maxMembers; t.members++ {
		header, err := t.archive.Next()
		if isEnd(err) {
			return "", nil, nil
		}
		if err != nil {
			return "", nil, damaged("tar", err)
		}
		top, _, inFolder := strings.Cut(path.Join("/", header.Name)[1:], "/")
		if inFolder && slices.Contains(systemFolders, top) {
			t.instead = "a tarball of a root file system"
			continue
		}
		member.Reset(t.archive)
		start, err := member.Peek(sniffSize)
		if err != nil && !isEnd(err) {
			return "", nil, damaged("tar", err)
		}
		if what := foreignName(start); what != "" {
			// An OVA has pages of XML beside its VMDK.
			if !page.Match(start) {
				t.instead = "a tarball with " + what
			}
			continue
		}
		if isDisk(header, start) {
			return header.Name, member, nil
		}
	}
	return "", nil, noDisk("a tarball of a million files")
}

func isDisk(header *tar.Header, start []byte) bool {
	switch formatOf(start) {
	case "qcow2":
		return true
	case "raw":
		return header.Size >= layout.HeadSize && layout.BeginsDisk(start)
	}
	return IsDiskName(header.Name)
}
