package dev

import (
	"bytes"
	"cmp"
	"encoding/json"
	"errors"
	"os"
	"path/filepath"

	"github.com/metalrun/metalrun/internal/config"
)

// pointer is how the CLI finds the instance that was started last.
type pointer struct {
	URL       string `json:"url"`
	TokenFile string `json:"token_file"`
}

func stateDir() string {
	home, err := os.UserHomeDir()
	if err != nil {
		home = "."
	}
	return filepath.Join(cmp.Or(os.Getenv("XDG_STATE_HOME"), filepath.Join(home, ".local", "state")), "metalrun")
}

func pointerPath() string { return filepath.Join(stateDir(), "dev.json") }

// Announce lets this user's CLI find an instance, until withdraw is called.
func Announce(url, tokenFile string) (withdraw func(), err error) {
	own, err := json.Marshal(pointer{url, tokenFile})
	return func() {
		if current, _ := os.ReadFile(pointerPath()); bytes.Equal(current, own) {
			_ = os.Remove(pointerPath())
		}
	}, cmp.Or(err, os.MkdirAll(stateDir(), 0o700), writeWhole(pointerPath(), own))
}

// Find returns the address and the token of the instance that was announced.
func Find() (url, token string, err error) {
	var found pointer
	text, err := os.ReadFile(pointerPath())
	if err != nil || json.Unmarshal(text, &found) != nil {
		return "", "", errors.New("set METALRUN_URL and METALRUN_TOKEN, or start metalrun dev")
	}
	token, err = config.ReadSecret(found.TokenFile)
	return found.URL, token, err
}
