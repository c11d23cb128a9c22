// Package checksum reads the checksums of images, alone and in the lists that distributions publish.
package checksum

import (
	"crypto/sha256"
	"crypto/sha512"
	"errors"
	"fmt"
	"hash"
	"strings"
)

// The algorithms that are taken.
const (
	SHA256 = "sha256"
	SHA512 = "sha512"
)

// Sum is a file's checksum. Two of one algorithm can be compared with ==.
type Sum struct {
	// Algorithm is SHA256 or SHA512.
	Algorithm string
	// Hex is in lower case.
	Hex string
}

// String returns the form "sha256:HEX".
func (s Sum) String() string { return s.Algorithm + ":" + s.Hex }

// NewHash returns a hash of the sum's algorithm.
func (s Sum) NewHash() hash.Hash {
	if s.Algorithm == SHA512 {
		return sha512.New()
	}
	return sha256.New()
}

// algorithmByDigits tells an algorithm from the length of its digest in hex.
var algorithmByDigits = map[int]string{32: "md5", 40: "sha1", 64: SHA256, 128: SHA512}

// ErrTooWeak is in the error for an MD5 or a SHA-1.
var ErrTooWeak = errors.New("too weak")

// Parse reads a SHA-256 or SHA-512 in hex of any case, which may begin "sha256:" or "sha512:".
func Parse(text string) (Sum, error) {
	text = strings.ToLower(strings.TrimSpace(text))
	named, digits, hasName := strings.Cut(text, ":")
	if !hasName {
		digits = text
		named = algorithmByDigits[len(digits)]
	}
	named = strings.ReplaceAll(strings.TrimSpace(named), "-", "")
	digits = strings.TrimSpace(digits)

	switch {
	case digits == "":
		return Sum{}, errors.New("the checksum is empty")
	case strings.Trim(digits, "0123456789abcdef") != "":
		return Sum{}, errors.New("a checksum has only the digits 0 to 9 and a to f, with no file name after them")
	case named == "md5":
		return Sum{}, fmt.Errorf("MD5 is %w; use the file's SHA-256 or SHA-512", ErrTooWeak)
	case named == "sha1":
		return Sum{}, fmt.Errorf("SHA-1 is %w; use the file's SHA-256 or SHA-512", ErrTooWeak)
	case hasName && named != SHA256 && named != SHA512:
		return Sum{}, fmt.Errorf("the algorithm %.20q is not known; use sha256 or sha512", named)
	case named == "" || named != algorithmByDigits[len(digits)]:
		return Sum{}, fmt.Errorf("the checksum has %d digits; a SHA-256 has 64, and a SHA-512 has 128", len(digits))
	}
	return Sum{Algorithm: named, Hex: digits}, nil
}
