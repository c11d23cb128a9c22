package seed_test

import (
	"encoding/json"
	"io"
	"os"
	"os/exec"
	"path/filepath"
	"sync"
	"testing"

	"github.com/metalrun/metalrun/test/harness"
)

// interpreter is testdata/serve.py with one version of cloud-init, since importing that takes longer than any script.
// It has no network, and ends with its input when the tests do.
type interpreter struct {
	mu       sync.Mutex
	requests io.Writer
	answers  *json.Decoder
}

var (
	interpretersMu sync.Mutex
	interpreters   = map[string]*interpreter{}
)

func interpreterFor(t *testing.T, cloudInit string) *interpreter {
	t.Helper()
	interpretersMu.Lock()
	defer interpretersMu.Unlock()
	if running := interpreters[cloudInit]; running != nil {
		return running
	}
	cmd := exec.Command("unshare", "-rmn", "/usr/bin/python3", "testdata/serve.py")
	cmd.Env = append(os.Environ(), "PYTHONPATH="+cloudInit, "PYTHONUTF8=1", "PYTHONDONTWRITEBYTECODE=1")
	cmd.Stderr = os.Stderr
	requests := harness.Must(cmd.StdinPipe())(t)
	answers := harness.Must(cmd.StdoutPipe())(t)
	if err := cmd.Start(); err != nil {
		t.Fatal(err)
	}
	interpreters[cloudInit] = &interpreter{requests: requests, answers: json.NewDecoder(answers)}
	return interpreters[cloudInit]
}

// run returns what a script prints.
func (in *interpreter) run(t *testing.T, script, folder string) string {
	t.Helper()
	in.mu.Lock()
	defer in.mu.Unlock()
	if err := json.NewEncoder(in.requests).Encode([]string{script, folder}); err != nil {
		t.Fatalf("Python has ended: %v", err)
	}
	var answer struct {
		Code           int
		Stdout, Stderr string
	}
	if err := in.answers.Decode(&answer); err != nil {
		t.Fatalf("Python gave no answer: %v", err)
	}
	if answer.Code != 0 {
		t.Fatalf("%s exited %d:\n%s", script, answer.Code, answer.Stderr)
	}
	return answer.Stdout
}

// python gives a script of testdata a folder of files, and decodes what it prints.
func python[Result any](t *testing.T, cloudInit, script string, files map[string]string) (result Result, folder string) {
	t.Helper()
	folder = t.TempDir()
	for name, text := range files {
		if err := os.WriteFile(filepath.Join(folder, name), []byte(text), 0o600); err != nil {
			t.Fatal(err)
		}
	}
	printed := interpreterFor(t, cloudInit).run(t, "testdata/"+script, folder)
	if err := json.Unmarshal([]byte(printed), &result); err != nil {
		t.Fatal(err)
	}
	return result, folder
}
