package edge

import (
	"bytes"
	"cmp"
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
	dir  string
	lock *os.File
	// file is nil when the next save must write everything.
	file           *os.File
	size, fullSize int64
}

const copyHeader = "metalrun boot tables 1\n"

var castagnoli = crc32.MakeTable(crc32.Castagnoli)

func openCopy(dir string) (*diskCopy, error) {
	if err := os.MkdirAll(dir, 0o700); err != nil {
		return nil, err
	}
	lock, err := os.Open(dir)
	if err != nil {
		return nil, err
	}
	if syscall.Flock(int(lock.Fd()), syscall.LOCK_EX|syscall.LOCK_NB) != nil {
		lock.Close()
		return nil, fmt.Errorf("another edge is using %s", dir)
	}
	return &diskCopy{dir: dir, lock: lock}, nil
}

func (d *diskCopy) path() string { return filepath.Join(d.dir, "boot-tables") }

func (d *diskCopy) close() {
	d.forget()
	d.lock.Close()
}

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
	var tables assembler
	for whole := false; ok; {
		if len(rest) == 0 && whole {
			d.size = int64(len(data))
			d.file, err = os.OpenFile(d.path(), os.O_WRONLY|os.O_APPEND, 0)
			return tables.table, err
		}
		changes, size := readFrame(rest)
		if ok = changes != nil; ok {
			_, full, err := tables.add(changes)
			if rest, whole, ok = rest[size:], changes.GetPosition() != nil, err == nil; full {
				d.fullSize = int64(len(data) - len(rest))
			}
		}
	}
	return tables.table, fmt.Errorf("%s is damaged at byte %d", d.path(), len(data)-len(rest))
}

func readFrame(data []byte) (*v1.BootChanges, int) {
	if len(data) < 8 || uint64(binary.BigEndian.Uint32(data)) > uint64(len(data)-8) {
		return nil, 0
	}
	message, changes := data[8:][:binary.BigEndian.Uint32(data)], &v1.BootChanges{}
	if crc32.Checksum(message, castagnoli) != binary.BigEndian.Uint32(data[4:]) || proto.Unmarshal(message, changes) != nil {
		return nil, 0
	}
	return changes, 8 + len(message)
}

func writeFrames(w io.Writer, batch iter.Seq[*v1.BootChanges]) (size int64, err error) {
	for changes := range batch {
		frame, err := proto.MarshalOptions{}.MarshalAppend(make([]byte, 8), changes)
		if err != nil {
			return size, err
		}
		binary.BigEndian.PutUint32(frame, uint32(len(frame)-8))
		binary.BigEndian.PutUint32(frame[4:], crc32.Checksum(frame[8:], castagnoli))
		if _, err := w.Write(frame); err != nil {
			return size, err
		}
		size += int64(len(frame))
	}
	return size, nil
}

// save makes the file match t, which batch has just changed. It appends, and writes the file anew once
// the changes outweigh the rest, or after forget.
func (d *diskCopy) save(t *table, batch []*v1.BootChanges) (err error) {
	defer func() {
		if err != nil {
			d.forget()
		}
	}()
	if d.file != nil && d.size < 2*d.fullSize+1<<20 {
		if len(batch) == 0 {
			return nil
		}
		written, err := writeFrames(d.file, slices.Values(batch))
		d.size += written
		return cmp.Or(err, d.file.Sync())
	}

	d.forget()
	err = d.replace(d.path(), func(w io.Writer) error {
		if _, err := io.WriteString(w, copyHeader); err != nil {
			return err
		}
		d.fullSize, err = writeFrames(w, t.dump)
		return err
	})
	if err == nil {
		d.size = d.fullSize
		d.file, err = os.OpenFile(d.path(), os.O_WRONLY|os.O_APPEND, 0)
	}
	return err
}

// replace writes a file in the folder so that a crash leaves either the old one or the new.
func (d *diskCopy) replace(path string, write func(io.Writer) error) error {
	file, err := os.OpenFile(path+".new", os.O_WRONLY|os.O_CREATE|os.O_TRUNC, 0o600)
	if err != nil {
		return err
	}
	if err := cmp.Or(write(file), file.Sync(), file.Close()); err != nil {
		return err
	}
	return cmp.Or(os.Rename(file.Name(), path), d.lock.Sync())
}
