// Package unpack turns an image's file into the disk in it, whatever it is wrapped in, and verifies the file.
package unpack

import (
	"bufio"
	"errors"
	"fmt"
	"io"
	"strings"

	"github.com/metalrun/metalrun/internal/fault"
	"github.com/metalrun/metalrun/internal/image/layout"
)

// Options bound what a file may cost.
type Options struct {
	// MaxBytes is the size of the largest disk to take.
	MaxBytes int64
	// MaxWindow is the most memory that a zstd or an xz stream may ask for.
	MaxWindow uint32
	// Spool makes a qcow2 readable at any offset, since it cannot be read front to back. It gets the size of the disk.
	Spool func(qcow2 io.Reader, diskSize int64) (io.ReaderAt, error)
}

// MaxStreamBytes bounds a file and each layer of it. Those may be somewhat larger than the disk inside.
func (o Options) MaxStreamBytes() int64 { return o.MaxBytes + o.MaxBytes/8 + BlockSize }

// ErrTooLarge is in the error for an image that unpacks past Options.MaxBytes.
var ErrTooLarge = errors.New("the image unpacks past the limit")

// TooLarge returns that error.
func TooLarge(limit int64) error {
	return fault.Permanent(fmt.Errorf("%w of %d bytes", ErrTooLarge, limit))
}

// Disk is the disk in a file. Its bytes are not to be trusted until the file is verified.
type Disk struct {
	// Head is its first MiB.
	Head []byte
	// Size is 0 unless it is known before Walk.
	Size int64

	file    *File
	options Options
	formats []string
	// Either stream or qcow2 is set.
	stream  io.Reader
	qcow2   *qcow2
	tarball *tarball
}

// Open reads as far as the disk's head. With an error it returns what it has learnt so far.
func Open(file *File, options Options) (*Disk, error) {
	d := &Disk{file: file, options: options}
	return d, file.blame(d.open())
}

// Format lists the layers from the outside in, such as "gzip tar raw".
func (d *Disk) Format() string { return strings.Join(d.formats, " ") }

// Seekable returns the whole disk, or nil if that can only be walked.
func (d *Disk) Seekable() io.ReaderAt {
	if d.qcow2 == nil {
		return nil
	}
	return d.qcow2
}

func (d *Disk) open() (err error) {
	defer survive(&err)
	const maxLayers = 4
	var from io.Reader = d.file
	for range maxLayers {
		content := bufio.NewReaderSize(from, 256<<10)
		start, err := content.Peek(sniffSize)
		if err != nil && !isEnd(err) {
			return err
		}
		if len(start) == 0 {
			return fault.Permanent(fmt.Errorf("%s is empty; check the image's url", d.file.name))
		}
		format := formatOf(start)
		d.formats = append(d.formats, format)
		switch format {
		case "raw":
			return d.openRaw(content, start)
		case "qcow2":
			return d.openQcow2(content, start)
		}
		inner, err := d.takeOff(format, content)
		if err != nil {
			return damaged(format, err)
		}
		from = &layer{format: format, from: inner, options: d.options}
	}
	return noDisk(fmt.Sprintf("packed in too many layers (%s)", d.Format()))
}

func (d *Disk) takeOff(format string, content io.Reader) (inner io.Reader, err error) {
	if format != "tar" {
		return decompress(format, content, d.options.MaxWindow)
	}
	if d.tarball != nil {
		return nil, noDisk("a tarball in a tarball")
	}
	d.tarball, inner, err = openTarball(content)
	return inner, err
}

func (d *Disk) openRaw(content io.Reader, start []byte) error {
	if what := foreignName(start); what != "" {
		return noDisk(what)
	}
	d.stream = content
	d.Head = make([]byte, layout.HeadSize)
	n, err := Fill(content, d.Head)
	if err != nil {
		return err
	}
	return checkHasHead(int64(n))
}

func (d *Disk) openQcow2(content io.Reader, header []byte) error {
	q, err := parseQcow2(header)
	if err != nil {
		return err
	}
	d.Size = q.size
	if q.size > d.options.MaxBytes {
		return TooLarge(d.options.MaxBytes)
	}
	if err := checkHasHead(q.size); err != nil {
		return err
	}
	q.file, err = d.options.Spool(content, q.size)
	if err != nil {
		return err
	}
	d.qcow2 = q
	d.Head = make([]byte, layout.HeadSize)
	_, err = q.ReadAt(d.Head, 0)
	return err
}

func checkHasHead(size int64) error {
	if size < layout.HeadSize {
		return fault.Permanent(fmt.Errorf("the image has only %d bytes, which is no disk image; check its url", size))
	}
	return nil
}

// survive turns a decompressor's panic into an error, so that no file can end the program.
func survive(err *error) {
	if cause := recover(); cause != nil {
		*err = fault.Permanent(fmt.Errorf("the image cannot be unpacked: %v", cause))
	}
}
