// Package seed_test has cloud-init, netplan and NetworkManager read what metalrun writes for them. "make
// guest-tools" unpacks them.
package seed_test

import (
	"bytes"
	"os"
	"os/exec"
	"path/filepath"
	"strings"
	"testing"

	"k8s.io/apimachinery/pkg/util/yaml"

	"github.com/metalrun/metalrun/test/harness"
)

func tool(path string) string { return filepath.Join(harness.Root(), "bin/guest-tools", path) }

// cloudInits returns the folder of each version's Python package.
func cloudInits(t *testing.T) []string {
	t.Helper()
	folders := harness.Must(filepath.Glob(tool("*/usr/lib/python3/dist-packages")))(t)
	if len(folders) == 0 {
		t.Fatal("cloud-init is missing; run make guest-tools")
	}
	return folders
}

func output(t *testing.T, cmd *exec.Cmd) string {
	t.Helper()
	var stderr bytes.Buffer
	cmd.Stderr = &stderr
	stdout, err := cmd.Output()
	if err != nil {
		t.Fatalf("%s: %v\n%s", cmd, err, &stderr)
	}
	return string(stdout)
}

// sample returns a file of testdata as it is, and as JSON.
func sample(t *testing.T, path string) (text, asJSON string) {
	t.Helper()
	data := harness.Must(os.ReadFile(filepath.Join("testdata", path+".yaml")))(t)
	return string(data), string(harness.Must(yaml.ToJSON(data))(t))
}

func lacks(t *testing.T, text string, parts ...string) {
	t.Helper()
	for _, part := range parts {
		if strings.Contains(text, part) {
			t.Errorf("%q should not be in:\n%s", part, text)
		}
	}
}
