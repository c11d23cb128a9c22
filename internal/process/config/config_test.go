package config

import (
	"os"
	"path/filepath"
	"strings"
	"testing"
	"time"

	"github.com/spf13/pflag"
)

type settings struct {
	A     string        `yaml:"a"`
	B     string        `yaml:"b"`
	C     string        `yaml:"c"`
	Pause time.Duration `yaml:"pause_for"`
}

func load(t *testing.T, file string, args ...string) (settings, error) {
	path := filepath.Join(t.TempDir(), "config.yaml")
	if err := os.WriteFile(path, []byte(file), 0o600); err != nil {
		t.Fatal(err)
	}
	t.Setenv("METALRUN_CONFIG", path)
	var s settings
	flags := pflag.NewFlagSet("test", pflag.ContinueOnError)
	flags.StringVar(&s.A, "a", "", "")
	flags.StringVar(&s.B, "b", "", "")
	flags.StringVar(&s.C, "c", "", "")
	flags.DurationVar(&s.Pause, "pause-for", time.Second, "")
	err := Load(flags, args, &s)
	return s, err
}

func TestAFlagOutranksTheEnvironmentWhichOutranksTheFile(t *testing.T) {
	t.Setenv("METALRUN_A", "env")
	t.Setenv("METALRUN_B", "env")
	got, err := load(t, "\ufeffa: file\r\nb: file\r\nc: file\r\n---\r\n", "--a", "flag")
	if want := (settings{"flag", "env", "file", time.Second}); err != nil || got != want {
		t.Fatalf("got %+v, %v; want %+v", got, err, want)
	}
}

func TestMistakesAreNamed(t *testing.T) {
	for want, c := range map[string][]string{
		"line 2: field d not found": {"a: x\nd: y"},
		"second YAML document":      {"a: x\n---\nb: y"},
		"soon":                      {"pause_for: soon"},
		"--pause-for":               {"", "--pause-for=soon"},
		"stray":                     {"", "stray"},
	} {
		if _, err := load(t, c[0], c[1:]...); err == nil || !strings.Contains(err.Error(), want) {
			t.Errorf("%q: got %v, want a mention of %q", c, err, want)
		}
	}
}
