package download

import (
	"cmp"
	"fmt"
	"io"
	"net/url"

	v1 "github.com/metalrun/metalrun/gen/metalrun/v1"
	"github.com/metalrun/metalrun/internal/fault"
	"github.com/metalrun/metalrun/internal/image/checksum"
)

// ListURL returns the URL of an image's checksum file, under either of its names, or nothing.
func ListURL(spec *v1.Image) string { return cmp.Or(spec.GetChecksumUrl(), spec.GetSha256Url()) }

const maxListSize = 16 << 20

// Checksums returns what an image says that the file at a path must have: what its checksum file has for it
// now, its checksum, or nothing.
func Checksums(spec *v1.Image, filePath string, open func(url string) (io.ReadCloser, error)) ([]checksum.Sum, error) {
	listURL := ListURL(spec)
	text := cmp.Or(spec.GetChecksum(), spec.GetSha256())
	if listURL == "" && text == "" {
		return nil, nil
	}
	if listURL == "" {
		sum, err := checksum.Parse(text)
		if err != nil {
			return nil, fault.Permanent(fmt.Errorf("the image's checksum: %w", err))
		}
		return []checksum.Sum{sum}, nil
	}
	u, err := url.Parse(listURL)
	if err != nil {
		return nil, fault.Permanent(err)
	}
	list, err := open(listURL)
	if err != nil {
		return nil, fmt.Errorf("read the checksum file: %w", err)
	}
	defer list.Close()
	content, err := io.ReadAll(io.LimitReader(list, maxListSize))
	if err != nil {
		return nil, fmt.Errorf("read the checksum file: %w", err)
	}
	sums, err := checksum.Find(content, u.Path, filePath)
	if err != nil {
		return nil, fault.Permanent(fmt.Errorf("%s %w; check the image's checksum_url", listURL, err))
	}
	return sums, nil
}
