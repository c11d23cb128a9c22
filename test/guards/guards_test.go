//go:build guards

// Package guards_test takes out each safety guard in turn, and requires that a test then fails.
//
// The source is not touched. An overlay gives every guard a switch, so that each package's tests are built once.
package guards_test

import (
	"context"
	"encoding/json"
	"fmt"
	"go/parser"
	"go/token"
	"maps"
	"os"
	"os/exec"
	"path/filepath"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/metalrun/metalrun/test/harness"
)

// guard is one piece of code, and the test that must miss it.
type guard struct {
	file string
	// code must be in the file once. It is replaced by switched, in which OFF is true while the guard is out,
	// and CODE is the code itself.
	code, switched string
	// test is a package's folder, a space, and a pattern for go test -run.
	test string
}

const switchSource = `package %s

import "os"

func guardIsOff(name string) bool { return os.Getenv("GUARD_OFF") == name }

func guardPick[T any](off bool, without, with T) T {
	if off {
		return without
	}
	return with
}
`

// writeOverlay returns the file for go's -overlay flag.
func writeOverlay(t *testing.T) string {
	sources := map[string]string{}
	for name, g := range guards {
		path := filepath.Join(harness.Root(), g.file)
		if sources[path] == "" {
			sources[path] = string(harness.Must(os.ReadFile(path))(t))
		}
		if count := strings.Count(sources[path], g.code); count != 1 {
			t.Errorf("the code of %q is in %s %d times", name, g.file, count)
		}
		switched := strings.NewReplacer("OFF", fmt.Sprintf("guardIsOff(%q)", name), "CODE", g.code).Replace(g.switched)
		sources[path] = strings.Replace(sources[path], g.code, switched, 1)
		parsed := harness.Must(parser.ParseFile(token.NewFileSet(), path, nil, parser.PackageClauseOnly))(t)
		sources[filepath.Join(filepath.Dir(path), "guard_switch.go")] = fmt.Sprintf(switchSource, parsed.Name.Name)
	}
	dir := t.TempDir()
	write := func(name string, content []byte) string {
		path := filepath.Join(dir, name)
		harness.Must(0, os.WriteFile(path, content, 0o600))(t)
		return path
	}
	overlay := struct{ Replace map[string]string }{map[string]string{}}
	for path, source := range sources {
		overlay.Replace[path] = write(fmt.Sprint(len(overlay.Replace)), []byte(source))
	}
	return write("overlay.json", harness.Must(json.Marshal(overlay))(t))
}

// passes runs some tests with a guard out, or with "" none. A test that hangs has not passed.
func passes(t *testing.T, binary, folder, pattern, off string, limit time.Duration) (bool, string) {
	ctx, cancel := context.WithTimeout(t.Context(), limit+time.Minute)
	defer cancel()
	cmd := exec.CommandContext(ctx, binary, "-test.v", "-test.parallel=8", "-test.run="+pattern, "-test.timeout="+limit.String())
	cmd.Dir = filepath.Join(harness.Root(), folder)
	cmd.Env = append(os.Environ(), "GUARD_OFF="+off)
	output, err := cmd.CombinedOutput()
	return err == nil, string(output)
}

func TestEveryGuardIsMissed(t *testing.T) {
	overlay := writeOverlay(t)
	patterns := map[string][]string{}
	binaries := map[string]string{}
	if t.Failed() {
		return
	}
	for _, g := range guards {
		folder, pattern, _ := strings.Cut(g.test, " ")
		patterns[folder] = append(patterns[folder], pattern)
	}
	for folder, all := range patterns {
		binaries[folder] = filepath.Join(t.TempDir(), "test")
		build := exec.Command("go", "test", "-c", "-vet=off", "-overlay", overlay, "-o", binaries[folder], "./"+folder)
		build.Dir = harness.Root()
		if output, err := build.CombinedOutput(); err != nil {
			t.Fatalf("%v: %s", err, output)
		}
		if ok, output := passes(t, binaries[folder], folder, strings.Join(all, "|"), "", 5*time.Minute); !ok {
			t.Fatalf("%s fails with every guard in:\n%s", folder, output)
		}
	}

	for _, name := range slices.Sorted(maps.Keys(guards)) {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			folder, pattern, _ := strings.Cut(guards[name].test, " ")
			ok, output := passes(t, binaries[folder], folder, pattern, name, 45*time.Second)
			if ok {
				t.Errorf("%s passes without it", guards[name].test)
			} else if strings.Contains(output, "test timed out") {
				t.Log("the test hangs without it")
			}
		})
	}
}
