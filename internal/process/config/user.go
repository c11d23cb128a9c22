package config

import (
	"cmp"
	"os"
	"path/filepath"
)

// StateDir is where this user's "metalrun dev" keeps its data.
func StateDir() string { return userDir("XDG_STATE_HOME", ".local/state") }

// UserDir is where this user's CLI keeps its settings.
func UserDir() string { return userDir("XDG_CONFIG_HOME", ".config") }

func userDir(variable, inHome string) string {
	home, _ := os.UserHomeDir() // with none, the working folder serves
	base := cmp.Or(os.Getenv(variable), filepath.Join(home, inHome))
	return filepath.Join(base, "metalrun")
}

// WritePrivate replaces a file in one step, with one that only its owner can read.
func WritePrivate(path string, content []byte) error {
	if err := os.MkdirAll(filepath.Dir(path), 0o700); err != nil {
		return err
	}
	file, err := os.CreateTemp(filepath.Dir(path), ".new")
	if err != nil {
		return err
	}
	defer os.Remove(file.Name())
	defer file.Close() // for the early returns
	if _, err := file.Write(content); err != nil {
		return err
	}
	if err := file.Sync(); err != nil {
		return err
	}
	if err := file.Close(); err != nil {
		return err
	}
	return os.Rename(file.Name(), path)
}
