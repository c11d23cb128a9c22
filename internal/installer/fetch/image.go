package fetch

import (
	"bufio"
	"compress/gzip"
	"context"
	"crypto/sha256"
	"encoding/hex"
	"fmt"
	"hash"
	"io"
	"net/url"
	"path"
	"regexp"
	"strings"

	"github.com/klauspost/compress/zstd"
	"github.com/ulikunitz/xz"

	v1 "github.com/metalrun/metalrun/gen/metalrun/v1"
	"github.com/metalrun/metalrun/internal/fault"
)

// Image is the unpacked bytes of an image. They are not to be trusted until Verify.
type Image struct {
	io.Reader
	// Needs is how much of a disk the image is known to need before it is read, or 0.
	Needs int64

	source *download
	raw    *bufio.Reader
	digest hash.Hash
	want   string
	// spool is nil unless the image is a qcow2.
	spool *spool
}

// Open starts to download an image. edge is the host:port that a URL which is only a path refers to,
// and memory how much of a qcow2 may be held.
func Open(ctx context.Context, spec *v1.Image, edge string, memory int64, logf func(string, ...any)) (*Image, error) {
	newDownload := func(url string) *download {
		if strings.HasPrefix(url, "/") {
			url = "http://" + edge + url
		}
		return &download{ctx: ctx, url: url, logf: logf}
	}
	want := spec.GetSha256()
	if want == "" {
		var err error
		want, err = lookUpChecksum(newDownload(spec.GetSha256Url()), spec.GetUrl())
		if err != nil {
			return nil, err
		}
	}

	image := &Image{source: newDownload(spec.GetUrl()), digest: sha256.New(), want: want}
	image.raw = bufio.NewReaderSize(io.TeeReader(image.source, image.digest), 256<<10)
	if err := image.unpack(memory); err != nil {
		image.Close()
		return nil, err
	}
	return image, nil
}

// unpack sets the image's Reader, by what the first bytes say that it is.
func (i *Image) unpack(memory int64) error {
	magic, err := i.raw.Peek(4)
	if isEnd(err) {
		return fault.Permanent(fmt.Errorf("%s is empty; check the image's url", i.source.url))
	}
	if err != nil {
		return err
	}
	decompressed, err := decompress(i.raw, magic)
	if err != nil {
		return err
	}

	content := bufio.NewReader(decompressed)
	magic, err = content.Peek(len(qcow2Magic))
	// An end here is of a file too short to be a disk, as its reader will say.
	if err != nil && !isEnd(err) {
		return err
	}
	if string(magic) == qcow2Magic {
		return i.openQcow2(content, memory)
	}
	i.Reader = content
	return nil
}

const (
	zstdMagic = "\x28\xb5\x2f\xfd"
	xzMagic   = "\xfd7zX"
	gzipMagic = "\x1f\x8b"
)

// decompress takes a file and its first four bytes.
func decompress(file io.Reader, magic []byte) (io.Reader, error) {
	skippableZstdFrame := magic[0]>>4 == 5 && string(magic[1:]) == "\x2a\x4d\x18"
	switch {
	case string(magic) == zstdMagic || skippableZstdFrame:
		return zstd.NewReader(file, zstd.WithDecoderConcurrency(1), zstd.IgnoreChecksum(true))
	case string(magic) == xzMagic:
		return xz.NewReader(file)
	case string(magic[:2]) == gzipMagic:
		return gzip.NewReader(file)
	}
	return file, nil
}

// Verify checks the checksum of the whole file, as it was downloaded.
func (i *Image) Verify() error {
	if _, err := io.Copy(io.Discard, i.raw); err != nil {
		return err
	}
	got := hex.EncodeToString(i.digest.Sum(nil))
	if got != i.want {
		return fault.Permanent(fmt.Errorf(
			"checksum mismatch: %s has the sha256 %s, and the image says %s; check the image's url and sha256",
			i.source.url, got, i.want))
	}
	return nil
}

// Close ends the download.
func (i *Image) Close() { i.source.Close() }

var checksumLine = regexp.MustCompile(`^(?:([0-9a-fA-F]{64})(?:\s+\*?(.+))?|SHA256 \((.+)\) = ([0-9a-fA-F]{64}))$`)

// lookUpChecksum reads a checksum file in the GNU or the BSD form, or one that holds a bare digest.
func lookUpChecksum(list *download, imageURL string) (string, error) {
	defer list.Close()
	text, err := io.ReadAll(io.LimitReader(list, 4<<20))
	if err != nil {
		return "", err
	}
	u, err := url.Parse(imageURL)
	if err != nil {
		return "", err
	}
	wanted := path.Base(u.Path)
	for line := range strings.Lines(strings.TrimPrefix(string(text), "\ufeff")) {
		match := checksumLine.FindStringSubmatch(strings.TrimSpace(line))
		if match == nil {
			continue
		}
		// Of each pair of groups, only that of the line's own form has text.
		name := strings.TrimPrefix(match[2]+match[3], "./")
		digest := match[1] + match[4]
		if name == "" || name == wanted {
			return strings.ToLower(digest), nil
		}
	}
	return "", fault.Permanent(fmt.Errorf("%s has no checksum for %s; check the image's sha256_url", list.url, wanted))
}
