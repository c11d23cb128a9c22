package system_test

import (
	"errors"
	"os"
	"os/exec"
	"path/filepath"
	"regexp"
	"strings"
	"testing"

	"github.com/metalrun/metalrun/test/harness"
)

// metalrun runs the CLI, which must find the site's dev by itself, and requires its exit code.
func metalrun(s *harness.Site, wantCode int, stdin, line string) string {
	s.Helper()
	cmd := cliCommand(s, line)
	cmd.Stdin = strings.NewReader(stdin)
	output, _ := cmd.CombinedOutput()
	if cmd.ProcessState.ExitCode() != wantCode {
		s.Fatalf("metalrun %s exited %d, and not %d:\n%s", line, cmd.ProcessState.ExitCode(), wantCode, output)
	}
	return string(output)
}

func cliCommand(s *harness.Site, line string) *exec.Cmd {
	cmd := exec.CommandContext(s.Ctx, harness.Program(s, "metalrun"), strings.Fields(line)...)
	cmd.Dir = s.Dir
	cmd.Env = []string{"XDG_STATE_HOME=" + s.Dir, "XDG_CONFIG_HOME=" + s.Dir, "GORACE=" + os.Getenv("GORACE")}
	return cmd
}

func TestDevAndTheCLI(t *testing.T) {
	s := newSite(t)
	// The test's folder is private to its owner, which as root the postgres user is not.
	addr := harness.FreeAddr(t)
	data := filepath.Join(s.Dir, "data")
	dev := s.Launch(addr, "metalrun", "dev", "--data-dir", data, "--api-addr", addr, "--boot-addr", "127.0.0.1:0")
	t.Cleanup(dev.Shutdown)
	awaitStart := func(nth int) {
		s.OK(dev.Await(s.Ctx, func() error {
			if strings.Count(dev.Log(), "metalrun is ready") < nth {
				return errors.New("not yet")
			}
			return nil
		}))
	}
	awaitStart(1)
	ok := func(stdin, line string, parts ...string) string {
		t.Helper()
		output := metalrun(s, 0, stdin, line)
		harness.Contains(t, output, parts...)
		return output
	}
	if ok("", "machine list -o json") != "" {
		t.Fatal("dev did not start empty")
	}
	harness.Contains(t, metalrun(s, 1, "", "dev --data-dir "+data), "another metalrun dev")

	harness.Contains(t, metalrun(s, 1, "", "dev --config "+s.File("tls.yaml", "tls_cert_file: x")), "serves plain text")
	ok("", "machine register m-1 --provider fake --mac 0200.0000.0001 -l role=worker -l spare=yes",
		"FACTORY_READY", "02:00:00:00:00:01")
	ok("machine_id: m-2\nlabels: {rack: 007, up: no}\nspec:\n  serial: 1e3\n  root_disk: {rotational: no, min_size_bytes: 5}\n",
		"machine register -f -", "rack=007,up=no")
	exported := ok("", "machine get m-2", `serial: "1e3"`, `up: "no"`, "rotational: false")
	ok(exported, "machine register -f -", "m-2")
	harness.Contains(t, metalrun(s, 1, "machine_id: m\n\nspec:\n  seriel: x\n", "machine register -f -"), "line 4", "seriel")
	ok("", "machine register m-1 -l spare=no",
		"keeps its labels.role, spec.mac_addresses, spec.provider", "02:00:00:00:00:01", "role=worker,spare=no")
	ok("", "machine register m-2 --replace -l rack=r8", "has lost its labels.up, spec.root_disk, spec.serial")
	ok("", "machine register m-2 --replace --hostname M-1", "IdentityConflict:SameHostname")
	ok("", "machine update m-2 --hostname m-2")
	twins := "{machine_id: a, spec: {ip: 127.0.0.2}}\n---\nmachine_id: b\nspec:\n  ssh_endpoint: 127.0.0.2\n"
	harness.Contains(t, metalrun(s, 1, twins, "apply -f -"), "line 5", "its ssh_endpoint is the ip of machine a")
	ok("", "machine update m-1 -l spare- -l fake/fail-step=reboot", "fake/fail-step=reboot,role=worker")
	ok("secret\n", "credential add rack --username root --password-file -", "rack")
	ok("", "image add debian --url /files/d --sha256-url /files/SHA256SUMS", "debian")
	ok("{profile_id: w, role: worker, kernel_uri: /files/k}", "boot-profile add -f -", "worker")
	ok("", "boot explain 02-00-00-00-00-01", "boots: profile w", "the machine has no boot profile", "kernel /files/k")
	ok("{plan_id: p, steps: [{name: os, repave: {}}, {name: reboot, max_retries: 0, reboot: {}}]}", "plan add -f -", "os,reboot")

	declined := metalrun(s, 1, "n\n", "run start m-1 repave --plan p --image debian")
	harness.Contains(t, declined, "the root disk, overwritten", "nothing was started")
	harness.Contains(t, metalrun(s, 1, "", "run start m-9 reboot"), "no machine")
	failed := metalrun(s, 3, "y\n", "run start m-1 repave --plan p --image debian --follow")
	harness.Contains(t, failed, "pretended to write image debian", "attempt 1 failed", "FAILED")

	dev.Crash()
	dev.Relaunch()
	awaitStart(2)
	ok("", "machine update m-1 -l fake/fail-step-")
	ok("", "run resume --yes --follow "+regexp.MustCompile(`run-\w+`).FindString(failed), "skipped", "SUCCEEDED")
	ok("", "machine list --filter phase=READY", "m-1")
	ok("", "events --machine m-1 --since 1h", "run.failed", "machine.registered", "admin")
	ok("", "edge list", "dev", "true")
}
