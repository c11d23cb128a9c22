package unpack

import (
	"bytes"
	"compress/bzip2"
	"errors"
	"fmt"
	"io"
	"path"
	"regexp"
	"strings"

	"github.com/klauspost/compress/gzip"
	"github.com/klauspost/compress/zstd"
	"github.com/mikelolasagasti/xz"

	"github.com/metalrun/metalrun/internal/fault"
)

// sniffSize reaches past the mark of an ISO.
const sniffSize = 36 << 10

type signature struct {
	name  string
	magic string
	at    int
}

// known are the layers that can be taken off.
var known = []signature{
	{name: "zstd", magic: "\x28\xb5\x2f\xfd"},
	{name: "xz", magic: "\xfd7zXZ\x00"},
	{name: "gzip", magic: "\x1f\x8b"},
	{name: "bzip2", magic: "BZh"},
	{name: "qcow2", magic: "QFI\xfb"},
	{name: "tar", magic: "ustar", at: 257},
}

// foreign are the files that get mistaken for an image. A fixed VHD is not here: it is a raw disk with a footer.
var foreign = []signature{
	{name: "an ISO", magic: "\x01CD001", at: 32768},
	{name: "a VMDK", magic: "KDMV"},
	{name: "a VMDK", magic: "COWD"},
	{name: "a VMDK", magic: "# Disk DescriptorFile"},
	{name: "a VHD", magic: "conectix"},
	{name: "a VHDX", magic: "vhdxfile"},
	{name: "a VDI", magic: "\x7f\x10\xda\xbe", at: 64},
	{name: "a zip archive", magic: "PK\x03\x04"},
	{name: "a 7z archive", magic: "7z\xbc\xaf\x27\x1c"},
	{name: "an LZ4 stream", magic: "\x04\x22\x4d\x18"},
	{name: "a SquashFS", magic: "hsqs"},
	{name: "a Git LFS pointer", magic: "version https://git-lfs"},
}

func match(signatures []signature, start []byte) string {
	for _, s := range signatures {
		if len(start) > s.at && bytes.HasPrefix(start[s.at:], []byte(s.magic)) {
			return s.name
		}
	}
	return ""
}

// formatOf names the outermost layer of what begins so. It is "raw" for anything that is not known.
func formatOf(start []byte) string {
	skippableZstdFrame := len(start) >= 4 && start[0]>>4 == 5 && string(start[1:4]) == "\x2a\x4d\x18"
	if skippableZstdFrame {
		return "zstd"
	}
	if name := match(known, start); name != "" {
		return name
	}
	return "raw"
}

var page = regexp.MustCompile(`(?i)^\x{feff}?\s*<(!doctype|!--|html|head|body|\?xml)`)

// foreignName says what a file is, if it is known to be no image.
func foreignName(start []byte) string {
	if page.Match(start) {
		return "an HTML or XML page"
	}
	return match(foreign, start)
}

func noDisk(what string) error {
	return fault.Permanent(fmt.Errorf("the file is %s, which is no disk image that can be written; "+
		"it must be a raw or qcow2 image of a whole disk", what))
}

var diskName = regexp.MustCompile(`(?i)\.(raw|img|qcow2?|dd)(\.(tar|tgz|zstd?|xz|gz|bz2))*$`)

// IsDiskName reports whether a file is named like a disk image, as initrd.img is not.
func IsDiskName(name string) bool {
	return diskName.MatchString(name) && !strings.HasPrefix(path.Base(name), "init")
}

// ErrWindow is in the error for a stream that needs more memory than Options.MaxWindow.
var ErrWindow = errors.New("needs too much memory to unpack")

// decompress takes one layer off. Each of the four goes on through concatenated streams.
func decompress(format string, from io.Reader, maxWindow uint32) (io.Reader, error) {
	switch format {
	case "zstd":
		return zstd.NewReader(from, zstd.WithDecoderConcurrency(1), zstd.IgnoreChecksum(true), zstd.WithDecoderMaxWindow(uint64(maxWindow)))
	case "xz":
		return xz.NewReader(from, maxWindow)
	case "gzip":
		return gzip.NewReader(from)
	}
	return bzip2.NewReader(from), nil
}

// damaged explains an error of a layer, unless an outer one has done so.
func damaged(format string, err error) error {
	switch {
	case fault.IsPermanent(err):
		return err
	case errors.Is(err, xz.ErrMemlimit), errors.Is(err, zstd.ErrWindowSizeExceeded), errors.Is(err, zstd.ErrDecoderSizeExceeded):
		return fault.Permanent(fmt.Errorf("the %s stream %w; compress it with a smaller window", format, ErrWindow))
	}
	return fault.Permanent(fmt.Errorf("the %s stream is damaged or cut short: %w", format, err))
}

// layer is what comes out of a decompressor or a tarball. It bounds that, and explains its errors.
type layer struct {
	format  string
	from    io.Reader
	size    int64
	options Options
}

func (l *layer) Read(into []byte) (int, error) {
	n, err := l.from.Read(into)
	l.size += int64(n)
	if l.size > l.options.MaxStreamBytes() {
		return 0, TooLarge(l.options.MaxBytes)
	}
	if err != nil && !isEnd(err) {
		return n, damaged(l.format, err)
	}
	return n, err
}
