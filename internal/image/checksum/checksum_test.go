package checksum

import (
	"fmt"
	"strings"
	"testing"
)

var (
	short = strings.Repeat("ab", 32)
	long  = strings.Repeat("cd", 64)
	other = strings.Repeat("0", 64)
)

func TestParse(t *testing.T) {
	for text, want := range map[string]string{
		" " + strings.ToUpper(short) + "\n": "sha256:" + short,
		"SHA256:" + short:                   "sha256:" + short,
		long:                                "sha512:" + long,
		"sha-512: " + long:                  "sha512:" + long,
		"sha512:" + short:                   "has 64 digits",
		short[1:]:                           "has 63 digits",
		short[:32]:                          "MD5 is too weak",
		"sha1:" + short[:40]:                "SHA-1 is too weak",
		"blake3:" + short:                   `"blake3" is not known`,
		short + "  os.raw":                  "no file name",
		"a" + "x" + short[2:]:               "only the digits",
		"":                                  "empty",
	} {
		if got := fmt.Sprint(Parse(text)); !strings.Contains(got, want) {
			t.Errorf("%q gave %s, want %s", text, got, want)
		}
	}
}

func TestFind(t *testing.T) {
	wide := func(text string) string { return "\xff\xfe" + strings.Join(strings.Split(text, ""), "\x00") + "\x00" }
	signed := "-----BEGIN PGP SIGNED MESSAGE-----\nHash: SHA256\n\n# os.raw: 5 bytes\nSHA256 (os.raw) = " + short +
		"\n-----BEGIN PGP SIGNATURE-----\n\niQIzBAEBCAAdFiEE\n=abcd\n-----END PGP SIGNATURE-----\n"
	found := "[sha256:" + short + "]"
	for name, c := range map[string]struct{ list, want string }{
		"GNU":                {other + "  my-os.raw\n" + short + "  os.raw\n", found},
		"a star, CRLF, BOM":  {"\ufeff" + short + " *os.raw\r\n", found},
		"SHA-512":            {long + "  ./os.raw", "[sha512:" + long + "]"},
		"a full path":        {short + "  /build/out/os.raw", found},
		"a Windows path":     {wide(short + ` *C:\out\os.raw` + "\r\n"), found},
		"OpenSSL":            {"SHA2-256(os.raw)= " + short, found},
		"Fedora's":           {signed, found},
		"bare":               {short + "\n", found},
		"of standard input":  {short + "  -\n", found},
		"several algorithms": {long + "  os.raw\n" + short[:32] + "  os.raw\n" + short + "  os.raw", "[sha256:" + short + " sha512:"},
		"SHA-3 is not SHA-2": {"SHA3-256 (os.raw) = " + other + "\nSHA256 (os.raw) = " + short, found},
		"told by its folder": {other + "  arm64/os.raw\n" + short + "  amd64/os.raw", found},
		"two other folders":  {other + "  a/os.raw\n" + short + "  b/os.raw", "several checksums"},
		"two bare digests":   {other + "\n" + short, "several checksums"},
		"MD5":                {short[:32] + "  os.raw", "too weak"},
		"SHA-1":              {"SHA1 (os.raw) = " + short[:40], "too weak"},
		"another file's":     {short + "  os.raw.zst", "has no checksum for os.raw"},
		"a page":             {"<html>", "has no checksum for os.raw"},
	} {
		if got := fmt.Sprint(Find([]byte(c.list), "/v1/SUMS", "/v1/amd64/os.raw")); !strings.Contains(got, c.want) {
			t.Errorf("%s gave %s, want %s", name, got, c.want)
		}
	}
}
