// Package secrets encrypts what is stored, and makes the site's keys and certificates.
package secrets

import (
	"bytes"
	"crypto/aes"
	"crypto/cipher"
	"crypto/hkdf"
	"crypto/sha256"
	"errors"
	"slices"
)

// ErrWrongKey means that a secret was sealed with another key.
var ErrWrongKey = errors.New("the secret key is not the one that this database's secrets were encrypted with; " +
	"check --secret-key-file")

// Box seals secrets with AES-256-GCM. A sealed value is the key's 4-byte id, a nonce and the ciphertext.
type Box struct {
	keys []boxKey
}

// Sizes in bytes.
const (
	keyIDSize  = 4
	aesKeySize = 32
)

type boxKey struct {
	id   []byte
	aead cipher.AEAD
}

// NewBox derives a Box from the site's secret keys. It seals with the first, and opens with any.
func NewBox(keys ...string) (*Box, error) {
	box := &Box{}
	for _, key := range keys {
		derived, err := hkdf.Key(sha256.New, []byte(key), nil, "metalrun secrets", keyIDSize+aesKeySize)
		if err != nil {
			return nil, err
		}
		block, err := aes.NewCipher(derived[keyIDSize:])
		if err != nil {
			return nil, err
		}
		aead, err := cipher.NewGCMWithRandomNonce(block)
		if err != nil {
			return nil, err
		}
		box.keys = append(box.keys, boxKey{id: derived[:keyIDSize], aead: aead})
	}
	return box, nil
}

// Seal encrypts a secret. It opens only under the same name, so that rows cannot be swapped.
func (b *Box) Seal(name string, secret []byte) []byte {
	key := b.keys[0]
	return key.aead.Seal(slices.Clone(key.id), nil, secret, []byte(name))
}

// Open decrypts what Seal returned.
func (b *Box) Open(name string, sealed []byte) ([]byte, error) {
	for _, key := range b.keys {
		ciphertext, ok := bytes.CutPrefix(sealed, key.id)
		if !ok {
			continue
		}
		secret, err := key.aead.Open(nil, nil, ciphertext, []byte(name))
		if err != nil {
			return nil, errors.New("the stored secret " + name + " is damaged; store it again")
		}
		return secret, nil
	}
	return nil, ErrWrongKey
}
