// Package config fills a program's settings from a YAML file, the environment and flags.
//
// The flag --database-url, the variable METALRUN_DATABASE_URL and the key database_url are one
// setting. A flag outranks the environment, which outranks the file.
package config

import (
	"bytes"
	"errors"
	"fmt"
	"io"
	"os"
	"strings"

	"github.com/spf13/pflag"
	"go.yaml.in/yaml/v3"
)

// Load parses args, which must all be flags. The flags are bound to fields of settings, whose yaml
// tags name the file's keys. Load adds the flag --config, which names the file.
func Load[T any](flags *pflag.FlagSet, args []string, settings *T) error {
	path := flags.String("config", "", "YAML file of settings")

	// The file goes in first, so the flags are only noted here, and set last.
	given := map[string][]string{}
	err := flags.ParseAll(args, func(f *pflag.Flag, value string) error {
		given[f.Name] = append(given[f.Name], value)
		return nil
	})
	if err != nil {
		return err
	}
	if flags.NArg() > 0 {
		return fmt.Errorf("unexpected argument %q", flags.Arg(0))
	}
	set := func(f *pflag.Flag) error {
		values := given[f.Name]
		source := "--" + f.Name
		if value := os.Getenv(envName(f.Name)); values == nil && value != "" {
			values = []string{value}
			source = envName(f.Name)
		}
		for _, value := range values {
			if err := f.Value.Set(value); err != nil {
				return fmt.Errorf("%s: %w", source, err)
			}
		}
		return nil
	}

	if err := set(flags.Lookup("config")); err != nil {
		return err
	}
	if *path != "" {
		if err := ReadFile(*path, settings); err != nil {
			return err
		}
	}
	// Every bad value is named at once.
	var faults []error
	flags.VisitAll(func(f *pflag.Flag) {
		if err := set(f); err != nil {
			faults = append(faults, err)
		}
	})
	return errors.Join(faults...)
}

// ReadFile lays a YAML file over settings. An unknown key is an error.
func ReadFile[T any](path string, settings *T) error {
	text, err := os.ReadFile(path)
	if err != nil {
		return fmt.Errorf("read config: %w", err)
	}
	decoder := yaml.NewDecoder(bytes.NewReader(text))
	decoder.KnownFields(true)
	if err := decoder.Decode(settings); err != nil && !errors.Is(err, io.EOF) {
		return fmt.Errorf("%s: %w", path, err)
	}
	for {
		var more yaml.Node
		err := decoder.Decode(&more)
		switch {
		case errors.Is(err, io.EOF):
			return nil
		case err != nil:
			return fmt.Errorf("%s: %w", path, err)
		case more.Content[0].Tag != "!!null":
			return fmt.Errorf("%s: line %d starts a second YAML document; keep all settings in one", path, more.Line)
		}
	}
}

// ReadSecret returns the one line of a file that holds a token.
func ReadSecret(path string) (string, error) {
	lines, err := ReadSecrets(path)
	if err != nil {
		return "", err
	}
	if len(lines) > 1 {
		return "", fmt.Errorf("%s must hold one word", path)
	}
	return lines[0], nil
}

// ReadSecrets returns the lines of a file that holds keys. There is at least one.
func ReadSecrets(path string) (secrets []string, err error) {
	text, err := os.ReadFile(path)
	if err != nil {
		return nil, err
	}
	content := strings.TrimSpace(strings.TrimPrefix(string(text), "\ufeff"))
	for line := range strings.SplitSeq(content, "\n") {
		secret := strings.TrimSpace(line)
		if len(secret) < 16 || strings.ContainsFunc(secret, func(r rune) bool { return r <= ' ' || r > '~' }) {
			return nil, fmt.Errorf("%s must hold one word of at least 16 ASCII characters to a line; "+
				"make one with: openssl rand -hex 32", path)
		}
		secrets = append(secrets, secret)
	}
	return secrets, nil
}

func envName(flag string) string {
	return "METALRUN_" + strings.ToUpper(strings.ReplaceAll(flag, "-", "_"))
}
