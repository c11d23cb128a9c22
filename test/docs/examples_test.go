package docs_test

import (
	"context"
	"errors"
	"log"
	"os"
	"os/exec"
	"path/filepath"
	"slices"
	"strings"
	"syscall"
	"testing"

	"github.com/metalrun/metalrun/client"
	"github.com/metalrun/metalrun/internal/lab/netns"
	"github.com/metalrun/metalrun/internal/lab/postgres/pgtest"
	"github.com/metalrun/metalrun/test/harness"
)

// The examples name ports and addresses, and metalrun probes the machines that it is given. In a network namespace with
// no route out, they run as they stand and reach nothing else.
func TestMain(m *testing.M) {
	if err := netns.Enter(); err != nil {
		log.Fatal(err)
	}
	pgtest.Main(m)
}

// Every other page is a task page.
var notTasks = []string{"contributing", "guarantees", "installer", "performance"}

func TestEachTaskPageOpensWithAnExample(t *testing.T) {
	for _, p := range readPages(t) {
		if slices.Contains(notTasks, p.name) {
			continue
		}
		text := p.opening()
		if p.name == "README" || p.name == "quickstart" {
			text = p.text // they begin by installing, which no test may do to its host
		}
		if len(examplesIn(text)) == 0 {
			t.Errorf("%s does not open with an sh block, and a text block of what the reader will see", p.name)
		}
	}
}

// These pages share one "make dev", as they do for a reader who pastes one example after another.
func TestTheExamplesForMakeDev(t *testing.T) {
	site := startDev(t, "")
	for _, p := range readPages(t) {
		if len(examplesIn(p.text)) == 0 || ownSite[p.name] != nil {
			continue
		}
		t.Run(p.name, func(t *testing.T) {
			t.Parallel()
			reader := newTerminal(t, site)
			if provide := needs[p.name]; provide != nil {
				provide(reader)
			}
			reader.follow(p)
		})
	}
}

// These take turns, since each site listens on the usual ports.
func TestTheExamplesWithASiteOfTheirOwn(t *testing.T) {
	for name, start := range ownSite {
		t.Run(name, func(t *testing.T) {
			p := readPage(t, filepath.Join(harness.Root(), "docs", name+".md"))
			start(t, p).follow(p)
		})
	}
}

const apiURL = "http://127.0.0.1:7400"

// dev is what "make dev" starts.
type dev struct {
	dataDir, token string
	api            *client.Client
}

func startDev(t *testing.T, config string) *dev {
	s := harness.New(t)
	d := &dev{dataDir: filepath.Join(s.Dir, ".dev")}
	args := []string{"dev", "--data-dir", d.dataDir, "--fake-machines", "3", "--database-url", s.Config.DatabaseURL}
	if config != "" {
		args = append(args, "--config", s.File("dev.yaml", config))
	}
	server := s.Launch("", "metalrun", args...)
	s.OK(server.Await(s.Ctx, func() error {
		if !strings.Contains(server.Log(), "metalrun is ready") {
			return errors.New("it has not said so")
		}
		return nil
	}))
	token := harness.Must(os.ReadFile(filepath.Join(d.dataDir, "token")))(t)
	d.token = strings.TrimSpace(string(token))
	d.api = harness.Must(client.Dial(apiURL, d.token))(t)
	t.Cleanup(func() { d.api.Close() })
	return d
}

// terminal is a reader's shell, in a temporary folder that has the programs as a checkout does.
type terminal struct {
	*testing.T
	dir string
	env []string
}

// newTerminal is set up as the README says, if there is a site.
func newTerminal(t *testing.T, site *dev) *terminal {
	r := &terminal{T: t, dir: t.TempDir()}
	bin := filepath.Join(r.dir, "bin")
	r.ok(os.MkdirAll(filepath.Join(bin, "boot"), 0o700))
	for _, program := range []string{"apiserver", "bootedge", "executor", "metalrun"} {
		r.ok(os.Symlink(harness.Program(t, program), filepath.Join(bin, program)))
	}
	r.env = []string{"HOME=" + r.dir, "PATH=" + bin + ":" + os.Getenv("PATH"), "GORACE=" + os.Getenv("GORACE")}
	if site != nil {
		r.ok(os.Symlink(site.dataDir, filepath.Join(r.dir, ".dev")))
		r.env = append(r.env, "METALRUN_URL="+apiURL, "METALRUN_TOKEN="+site.token)
	}
	return r
}

func (r *terminal) ok(err error) {
	r.Helper()
	if err != nil {
		r.Fatal(err)
	}
}

func (r *terminal) write(name, content string) {
	r.Helper()
	r.ok(os.WriteFile(filepath.Join(r.dir, name), []byte(content), 0o600))
}

// follow pastes a page's examples into one shell, and requires what each says the reader will see.
func (r *terminal) follow(p page) {
	const separator = "=== the end of an example ==="
	examples := examplesIn(p.text)
	var script strings.Builder
	for _, e := range examples {
		script.WriteString(e.script + "echo " + separator + "\n")
	}
	outputs := strings.Split(r.sh(script.String()), separator)
	if len(outputs) <= len(examples) {
		r.Fatalf("the shell ended early:\n%s", outputs[len(outputs)-1])
	}
	for i, e := range examples {
		if line := firstMissing(e.shown, outputs[i]); line != "" {
			r.Errorf("the page shows the line\n%s\nbut its example printed:\n%s", line, outputs[i])
		}
	}
}

// sh returns the output of a script, and fails at its first failed command. What it leaves running ends with the test.
func (r *terminal) sh(script string) string {
	ctx, cancel := context.WithTimeout(r.Context(), harness.Patience)
	defer cancel()
	// With a pipe, the wait would last as long as the servers that the script has started.
	output := harness.Must(os.Create(filepath.Join(r.TempDir(), "output")))(r)
	defer output.Close()

	cmd := exec.CommandContext(ctx, "sh", "-e", "-c", script)
	cmd.Dir = r.dir
	cmd.Env = r.env
	cmd.Stdout = output
	cmd.Stderr = output
	cmd.SysProcAttr = &syscall.SysProcAttr{Setpgid: true}
	r.ok(cmd.Start())
	r.Cleanup(func() { _ = syscall.Kill(-cmd.Process.Pid, syscall.SIGKILL) }) // the group may be empty
	err := cmd.Wait()

	text := harness.Must(os.ReadFile(output.Name()))(r)
	if err != nil {
		r.Fatalf("a command failed (%v):\n%s", err, text)
	}
	return string(text)
}
