package cache

import (
	"errors"
	"fmt"
	"os"
	"syscall"
)

// File is a pack or a spool that is being written. It counts against the limit until it is closed or committed.
type File struct {
	cache    *Cache
	mayEvict bool
	// file is nil until the first write.
	file *os.File
	// size is the room that it holds.
	size     int64
	unsynced int
}

// NewFile returns an empty file. It makes room by evicting versions that no order has, and with mayEvict also others.
func (c *Cache) NewFile(mayEvict bool) *File { return &File{cache: c, mayEvict: mayEvict} }

// Write appends. Its error has ErrNoRoom in it if the cache or the disk is full.
func (f *File) Write(data []byte) (int, error) {
	if f.file == nil {
		if err := f.create(); err != nil {
			return 0, explainWrite(err)
		}
	}
	if err := f.cache.take(int64(len(data)), f.mayEvict); err != nil {
		return 0, err
	}
	f.size += int64(len(data))
	n, err := f.file.Write(data)
	if err != nil {
		return n, explainWrite(err)
	}
	// A sync of the boot tables may have to wait for all that is unwritten on their disk.
	const maxUnsynced = 64 << 20
	f.unsynced += n
	if f.unsynced < maxUnsynced {
		return n, nil
	}
	f.unsynced = 0
	return n, explainWrite(f.file.Sync())
}

func (f *File) create() (err error) {
	if err := os.MkdirAll(f.cache.Dir, 0o700); err != nil {
		return err
	}
	f.file, err = os.CreateTemp(f.cache.Dir, "*"+partialSuffix)
	return err
}

func explainWrite(err error) error {
	if errors.Is(err, syscall.ENOSPC) || errors.Is(err, syscall.EDQUOT) {
		return fmt.Errorf("%w: the edge's disk is full", ErrNoRoom)
	}
	return err
}

// ReadAt reads what has been written.
func (f *File) ReadAt(into []byte, offset int64) (int, error) { return f.file.ReadAt(into, offset) }

// Close removes the file, unless it has been committed.
func (f *File) Close() {
	if f.file != nil {
		f.file.Close()
		_ = os.Remove(f.file.Name()) // or else the next start does
		f.file = nil
	}
	f.cache.mu.Lock()
	defer f.cache.mu.Unlock()
	f.cache.used -= f.size
	f.size = 0
}
