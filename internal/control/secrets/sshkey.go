package secrets

import (
	"crypto/ed25519"
	"encoding/pem"
	"errors"
	"strings"

	"golang.org/x/crypto/ssh"
)

// NewSSHKey returns a new private key in PEM.
func NewSSHKey() (string, error) {
	_, key, err := ed25519.GenerateKey(nil)
	if err != nil {
		return "", err
	}
	block, err := ssh.MarshalPrivateKey(key, "")
	if err != nil {
		return "", err
	}
	return string(pem.EncodeToMemory(block)), nil
}

// SSHPublicKey returns the public half of a private key. Its errors hold nothing of the key.
func SSHPublicKey(privateKey string) (string, error) {
	signer, err := ssh.ParsePrivateKey([]byte(privateKey))
	if _, locked := errors.AsType[*ssh.PassphraseMissingError](err); locked {
		return "", errors.New("has a passphrase; remove it with ssh-keygen -p, or use an SSH agent")
	}
	if err != nil {
		return "", errors.New("is not an SSH private key in PEM")
	}
	return authorizedKey(signer.PublicKey()), nil
}

// CanonicalSSHKey returns a public key in authorized_keys form, with no options or comment.
func CanonicalSSHKey(publicKey string) (string, error) {
	key, _, _, _, err := ssh.ParseAuthorizedKey([]byte(publicKey))
	if err != nil {
		return "", errors.New(`is not an SSH public key such as "ssh-ed25519 AAAA..."`)
	}
	return authorizedKey(key), nil
}

func authorizedKey(key ssh.PublicKey) string {
	return strings.TrimSpace(string(ssh.MarshalAuthorizedKey(key)))
}
