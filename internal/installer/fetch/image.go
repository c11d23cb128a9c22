package fetch

import (
	"bufio"
	"compress/gzip"
	"context"
	"crypto/sha256"
	"encoding/hex"
	"errors"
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
func Open(ctx context.Context, spec *v1.Image, edge string, memory int64, logf func(string, ...any)) (_ *Image, err error) {
	open := func(url string) *download {
		if strings.HasPrefix(url, "/") {
			url = "http://" + edge + url
		}
		return &download{ctx: ctx, url: url, logf: logf}
	}
	image := &Image{source: open(spec.GetUrl()), digest: sha256.New(), want: spec.GetSha256()}
	if image.want == "" {
		if image.want, err = lookUpChecksum(open(spec.GetSha256Url()), spec.GetUrl()); err != nil {
			return nil, err
		}
	}

	image.raw = bufio.NewReaderSize(io.TeeReader(image.source, image.digest), 256<<10)
	magic, err := image.raw.Peek(4)
	switch {
	case errors.Is(err, io.EOF):
		err = fault.Permanent(fmt.Errorf("%s is empty; check the image's url", image.source.url))
	case err != nil:
	case string(magic) == "\x28\xb5\x2f\xfd" || (string(magic[1:]) == "\x2a\x4d\x18" && magic[0]>>4 == 5):
		image.Reader, err = zstd.NewReader(image.raw, zstd.WithDecoderConcurrency(1), zstd.IgnoreChecksum(true))
	case string(magic) == "\xfd7zX":
		image.Reader, err = xz.NewReader(image.raw)
	case string(magic[:2]) == "\x1f\x8b":
		image.Reader, err = gzip.NewReader(image.raw)
	default:
		image.Reader = image.raw
	}
	if err == nil {
		unpacked := bufio.NewReader(image.Reader)
		if magic, err = unpacked.Peek(len(qcow2Magic)); string(magic) == qcow2Magic {
			err = image.openQcow2(unpacked, memory)
		} else if image.Reader = unpacked; errors.Is(err, io.EOF) {
			err = nil // too short to be a disk, as its reader will say
		}
	}
	if err != nil {
		image.Close()
		return nil, err
	}
	return image, nil
}

// Verify checks the checksum of the whole file, as it was downloaded.
func (i *Image) Verify() error {
	if _, err := io.Copy(io.Discard, i.raw); err != nil {
		return err
	}
	if got := hex.EncodeToString(i.digest.Sum(nil)); got != i.want {
		return fault.Permanent(fmt.Errorf("checksum mismatch: %s has the sha256 %s, and the image says %s; check the image's url and sha256", i.source.url, got, i.want))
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
	for line := range strings.Lines(strings.TrimPrefix(string(text), "\ufeff")) {
		if m := checksumLine.FindStringSubmatch(strings.TrimSpace(line)); m != nil {
			if name := strings.TrimPrefix(m[2]+m[3], "./"); name == "" || name == path.Base(u.Path) {
				return strings.ToLower(m[1] + m[4]), nil
			}
		}
	}
	return "", fault.Permanent(fmt.Errorf("%s has no checksum for %s; check the image's sha256_url", list.url, path.Base(u.Path)))
}
