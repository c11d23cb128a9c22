package edge

import (
	"bytes"
	"encoding/binary"
	"fmt"
	"hash/crc32"
	"io"
	"iter"
	"os"
	"path/filepath"
	"slices"
	"syscall"

	"google.golang.org/protobuf/proto"

	v1 "github.com/metalrun/metalrun/gen/metalrun/v1"
)

// diskCopy is the boot tables on disk: a header, one full batch, and then later batches. Each message
// is a frame of its length and its CRC-32C, both four bytes big-endian, and a BootChanges. Any run of
// whole batches from the start is a true earlier state, so a torn or damaged file loses only its end.
type diskCopy struct {
	dir string
	// folder is dir, kept open for its lock and to sync a rename.
	folder *os.File
	// file is nil when the next save must write everything.
	file           *os.File
	size, fullSize int64
}

const (
	copyName   = "boot-tables"
	copyHeader = "metalrun boot tables 1\n"
	// frameHeaderSize is that of a frame's length and checksum.
	frameHeaderSize = 8
)

var castagnoli = crc32.MakeTable(crc32.Castagnoli)

func openCopy(dir string) (*diskCopy, error) {
	if err := os.MkdirAll(dir, 0o700); err != nil {
		return nil, err
	}
	folder, err := os.Open(dir)
	if err != nil {
		return nil, err
	}
	if err := syscall.Flock(int(folder.Fd()), syscall.LOCK_EX|syscall.LOCK_NB); err != nil {
		folder.Close()
		return nil, fmt.Errorf("another edge is using %s", dir)
	}
	return &diskCopy{dir: dir, folder: folder}, nil
}

func (d *diskCopy) path() string { return filepath.Join(d.dir, copyName) }

func (d *diskCopy) close() {
	d.forget()
	d.folder.Close()
}

// forget closes the file, so that the next save writes everything.
func (d *diskCopy) forget() {
	if d.file != nil {
		d.file.Close()
		d.file = nil
	}
}

// load returns the latest whole state, or nil. It may return both a table and the damage after it.
func (d *diskCopy) load() (*table, error) {
	data, err := os.ReadFile(d.path())
	if err != nil {
		return nil, err
	}
	rest, ok := bytes.CutPrefix(data, []byte(copyHeader))
	if !ok {
		return nil, d.damagedAt(0)
	}

	var tables assembler
	for {
		changes, size := readFrame(rest)
		if changes == nil {
			return tables.table, d.damagedAt(len(data) - len(rest))
		}
		rest = rest[size:]
		offset := len(data) - len(rest)
		_, full, err := tables.add(changes)
		if err != nil {
			return tables.table, d.damagedAt(offset)
		}
		if full {
			d.fullSize = int64(offset)
		}
		endsBatch := changes.GetPosition() != nil
		if endsBatch && len(rest) == 0 {
			break
		}
	}
	d.size = int64(len(data))
	err = d.openForAppend()
	return tables.table, err
}

func (d *diskCopy) damagedAt(offset int) error {
	return fmt.Errorf("%s is damaged at byte %d", d.path(), offset)
}

func (d *diskCopy) openForAppend() error {
	file, err := os.OpenFile(d.path(), os.O_WRONLY|os.O_APPEND, 0)
	if err != nil {
		return err
	}
	d.file = file
	return nil
}

// readFrame returns the first frame's message and the frame's size, or nil if it is torn or damaged.
func readFrame(data []byte) (*v1.BootChanges, int) {
	if len(data) < frameHeaderSize {
		return nil, 0
	}
	length := binary.BigEndian.Uint32(data)
	checksum := binary.BigEndian.Uint32(data[4:])
	rest := data[frameHeaderSize:]
	if uint64(length) > uint64(len(rest)) {
		return nil, 0
	}
	message := rest[:length]
	if crc32.Checksum(message, castagnoli) != checksum {
		return nil, 0
	}
	changes := &v1.BootChanges{}
	if err := proto.Unmarshal(message, changes); err != nil {
		return nil, 0
	}
	return changes, frameHeaderSize + len(message)
}

func writeFrames(w io.Writer, batch iter.Seq[*v1.BootChanges]) (size int64, err error) {
	for changes := range batch {
		frame, err := proto.MarshalOptions{}.MarshalAppend(make([]byte, frameHeaderSize), changes)
		if err != nil {
			return size, err
		}
		message := frame[frameHeaderSize:]
		binary.BigEndian.PutUint32(frame, uint32(len(message)))
		binary.BigEndian.PutUint32(frame[4:], crc32.Checksum(message, castagnoli))
		if _, err := w.Write(frame); err != nil {
			return size, err
		}
		size += int64(len(frame))
	}
	return size, nil
}

// save makes the file match t, which batch has just changed. It appends, and writes the file anew once
// the changes outweigh the rest, or after forget.
func (d *diskCopy) save(t *table, batch []*v1.BootChanges) error {
	outgrown := d.size >= 2*d.fullSize+1<<20
	if d.file == nil || outgrown {
		return d.rewrite(t)
	}
	if err := d.appendBatch(batch); err != nil {
		d.forget()
		return err
	}
	return nil
}

func (d *diskCopy) appendBatch(batch []*v1.BootChanges) error {
	if len(batch) == 0 {
		return nil
	}
	written, err := writeFrames(d.file, slices.Values(batch))
	d.size += written
	if err != nil {
		return err
	}
	return d.file.Sync()
}

func (d *diskCopy) rewrite(t *table) error {
	d.forget()
	err := d.replace(d.path(), func(w io.Writer) error {
		if _, err := io.WriteString(w, copyHeader); err != nil {
			return err
		}
		written, err := writeFrames(w, t.dump)
		d.fullSize = written
		return err
	})
	if err != nil {
		return err
	}
	d.size = d.fullSize
	return d.openForAppend()
}

// replace writes a file in the folder so that a crash leaves either the old one or the new.
func (d *diskCopy) replace(path string, write func(io.Writer) error) error {
	file, err := os.OpenFile(path+".new", os.O_WRONLY|os.O_CREATE|os.O_TRUNC, 0o600)
	if err != nil {
		return err
	}
	defer file.Close() // for the early returns
	if err := write(file); err != nil {
		return err
	}
	if err := file.Sync(); err != nil {
		return err
	}
	if err := file.Close(); err != nil {
		return err
	}
	if err := os.Rename(file.Name(), path); err != nil {
		return err
	}
	return d.folder.Sync()
}
