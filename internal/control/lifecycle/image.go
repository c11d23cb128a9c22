package lifecycle

import (
	"cmp"
	"crypto/x509"
	"net/url"
	"regexp"
	"slices"
	"strings"

	v1 "github.com/metalrun/metalrun/gen/metalrun/v1"
	"github.com/metalrun/metalrun/internal/fault"
	"github.com/metalrun/metalrun/internal/image/checksum"
)

const (
	// UploadScheme and a SHA-256 are the URL of an uploaded file.
	UploadScheme = "upload:"
	// UploadPartBytes is the size of each part of such a file but the last.
	UploadPartBytes = 1 << 20
	// MaxUploadBytes bounds it, since Postgres keeps it.
	MaxUploadBytes = 32 << 30

	registryScheme = "oci://"
)

// UploadParts is how many parts a file of a size has.
func UploadParts(fileBytes int64) int64 { return (fileBytes + UploadPartBytes - 1) / UploadPartBytes }

// OnlyEdgesCanFetch reports whether an image is of no use unless an edge has prepared it.
func OnlyEdgesCanFetch(image *v1.Image) bool {
	return image.GetCredentialRef() != "" || impliesChecksum(image.GetUrl())
}

func impliesChecksum(imageURL string) bool {
	return strings.HasPrefix(imageURL, UploadScheme) || strings.HasPrefix(imageURL, registryScheme)
}

// SameSource reports whether two records name the same file, or the same moving one. A file with a fixed checksum may
// have gone to another URL.
func SameSource(a, b *v1.Image) bool {
	if sum := cmp.Or(a.GetChecksum(), a.GetSha256()); sum != "" {
		return sum == cmp.Or(b.GetChecksum(), b.GetSha256())
	}
	return a.GetUrl() == b.GetUrl() && a.GetChecksumUrl() == b.GetChecksumUrl() && a.GetSha256Url() == b.GetSha256Url()
}

// NormalizeImage checks an image, and puts it in the form that is stored.
func NormalizeImage(image *v1.Image) error {
	image.Status = nil
	if err := checkImageURL(image.GetUrl()); err != nil {
		return err
	}
	if err := normalizeChecksums(image); err != nil {
		return err
	}
	if pem := image.GetCaPem(); pem != "" {
		if strings.Contains(pem, "PRIVATE KEY") {
			return fault.Invalid("ca_pem", "must not hold a private key, because it is shown in replies")
		}
		if !x509.NewCertPool().AppendCertsFromPEM([]byte(pem)) {
			return fault.Invalid("ca_pem", "must hold a certificate in PEM, from its BEGIN CERTIFICATE line on")
		}
	}
	return checkProxy(image.GetProxyUrl())
}

var (
	uploadURL   = regexp.MustCompile(`^upload:[0-9a-f]{64}$`)
	registryURL = regexp.MustCompile(`^oci://[^/@\s]+/[a-z0-9][a-z0-9._/-]*(:\w[\w.-]*)?(@sha256:[0-9a-f]{64})?$`)
)

func checkImageURL(text string) error {
	switch {
	case strings.HasPrefix(text, UploadScheme) && !uploadURL.MatchString(text):
		return fault.Invalid("url", `must be "upload:" and the file's SHA-256, in lower-case hex`)
	case strings.HasPrefix(text, registryScheme) && !registryURL.MatchString(text):
		return fault.Invalid("url", "must be oci://REGISTRY/NAME:TAG or oci://REGISTRY/NAME@sha256:DIGEST, with any login in credential_ref")
	case impliesChecksum(text):
		return nil
	}
	return checkFileURL("url", text)
}

func checkFileURL(field, text string) error {
	const wanted = "must be an http or https URL, or a path on the boot edge such as /files/debian.raw.zst"
	u, err := url.Parse(text)
	if err != nil {
		return fault.Invalid(field, wanted)
	}
	if u.User != nil {
		return fault.Invalid(field, "must not hold a login, because it is shown in replies and logs; use credential_ref")
	}
	onWeb := (u.Scheme == "http" || u.Scheme == "https") && u.Hostname() != ""
	onEdge := strings.HasPrefix(text, "/") && u.Host == ""
	if !onWeb && !onEdge {
		return fault.Invalid(field, wanted)
	}
	return nil
}

func normalizeChecksums(image *v1.Image) error {
	given := []string{image.GetChecksum(), image.GetChecksumUrl(), image.GetSha256(), image.GetSha256Url()}
	given = slices.DeleteFunc(given, func(text string) bool { return text == "" })
	implied := impliesChecksum(image.GetUrl())
	if len(given) > 1 || (len(given) == 0 && !implied) {
		return fault.Invalid("sha256", "exactly one of sha256, sha256_url, checksum and checksum_url is required")
	}
	listed := image.GetChecksumUrl() != "" || image.GetSha256Url() != ""
	switch {
	case listed && implied:
		return fault.Invalid("checksum_url", "is not for an image that is uploaded or in a registry, which has its own digest")
	case image.GetChecksumUrl() != "":
		return checkFileURL("checksum_url", image.GetChecksumUrl())
	case image.GetSha256Url() != "":
		return checkFileURL("sha256_url", image.GetSha256Url())
	case image.GetChecksum() != "":
		if _, err := checksum.Parse(image.GetChecksum()); err != nil {
			return fault.Invalid("checksum", "%v", err)
		}
	case image.GetSha256() != "":
		sum, err := checksum.Parse(image.GetSha256())
		if err != nil {
			return fault.Invalid("sha256", "%v", err)
		}
		if sum.Algorithm != checksum.SHA256 {
			return fault.Invalid("sha256", "is a SHA-512; give it as checksum")
		}
		image.Sha256 = sum.Hex // the only form that the first release's installer takes
	}
	return nil
}

func checkProxy(text string) error {
	if text == "" {
		return nil
	}
	u, err := url.Parse(text)
	if err != nil || u.Hostname() == "" || !slices.Contains([]string{"http", "https", "socks5"}, u.Scheme) {
		return fault.Invalid("proxy_url", "must be an http, https or socks5 URL, such as http://proxy:3128")
	}
	if u.User != nil {
		return fault.Invalid("proxy_url", "must not hold a login, because it is shown in replies; set HTTPS_PROXY for the edges instead")
	}
	return nil
}
