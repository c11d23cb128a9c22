package system_test

import (
	"bufio"
	"bytes"
	"errors"
	"fmt"
	"io"
	"os"
	"regexp"
	"strings"
	"sync"
	"testing"
	"time"

	"golang.org/x/sys/unix"
	"google.golang.org/protobuf/reflect/protoreflect"
	"google.golang.org/protobuf/reflect/protoregistry"

	"github.com/metalrun/metalrun/internal/control/auth"
	"github.com/metalrun/metalrun/test/harness"
)

// shell is an operator with a context for a site.
type shell struct {
	*harness.Site
	api *harness.Server
}

func newShell(t *testing.T) shell {
	s := newSite(t)
	sh := shell{s, s.APIServer().Ready()}
	s.Executor().Ready()
	sh.ok("context add test --token-file token --url " + s.APIAddr)
	return sh
}

func (sh shell) exits(code int, line string, parts ...string) string {
	sh.Helper()
	output := metalrun(sh.Site, code, "", line)
	harness.Contains(sh, output, parts...)
	return output
}

func (sh shell) ok(line string, parts ...string) string {
	sh.Helper()
	return sh.exits(0, line, parts...)
}

// interrupt presses Ctrl-C once a command has printed a text, and returns its exit code.
func (sh shell) interrupt(line, after string, meanwhile func()) int {
	cmd := cliCommand(sh.Site, line)
	output := sh.File("output", "")
	file := harness.Must(os.OpenFile(output, os.O_WRONLY, 0))(sh)
	defer file.Close()
	cmd.Stdout = file
	sh.OK(cmd.Start())
	sh.Until(line+" prints "+after, func() bool {
		meanwhile()
		return bytes.Contains(harness.Must(os.ReadFile(output))(sh), []byte(after))
	})
	sh.OK(cmd.Process.Signal(os.Interrupt))
	_ = cmd.Wait()
	return cmd.ProcessState.ExitCode()
}

func idIn(text, kind string) string { return regexp.MustCompile(kind + `-\w{10,}`).FindString(text) }

const siteFile = `machine_id: m-1
labels: {rack: r1}
spec: {target_cluster_ref: prod, mac_addresses: [0200.0000.0001]}
---
- {kind: Credential, credential_id: rack, username: root, password: hunter2}
- {image_id: debian, url: /files/d, sha256_url: /files/SHA256SUMS}
- {cluster_id: spare, join: {api_server_endpoint: "127.0.0.1:1", ` +
	`token: abcdef.0123456789abcdef, ` +
	`ca_cert_hashes: ["sha256:0000000000000000000000000000000000000000000000000000000000000000"]}}
- {plan_id: p, steps: [{name: s, reboot: {}}]}
- {profile_id: own, machine_id: m-1, cmdline: quiet, kernel_uri: /files/k}
- {webhook_id: pager, url: "http://127.0.0.1:1", secret: 0123456789abcdef, filter: type=none}
`

func TestEveryRPCHasACommand(t *testing.T) {
	sh := newShell(t)
	sh.File("site.yaml", siteFile)
	sh.File("more.csv", "id,label.fake/step-delay\nm-2,1h\nm-3,\n")
	sh.ok("apply -f site.yaml", "Machine m-1 created", "BootProfile own created")
	sh.ok("machine import more.csv", "2 created")
	sh.ok("machine export", "m-1,prod,02:00:00:00:00:01")
	sh.ok("machine update m-3 -l a=b", "a=b")
	sh.ok("machine set-phase m-3 maintenance", "MAINTENANCE")
	sh.ok("boot explain 020000000001", "profile own")
	for noun, id := range map[string]string{
		"credential": "rack",
		"image":      "debian",
		"cluster":    "spare",
		"plan":       "p",
		"webhook":    "pager",
	} {
		sh.ok(noun+" list", id)
		sh.ok(noun + " delete " + id)
		sh.exits(1, noun+" get "+id, id)
	}
	sh.ok("image add uploaded --file site.yaml", "upload:", "no boot edge is live")
	sh.ok("boot-profile list", "own")
	sh.ok("boot-profile delete own --force")

	run := idIn(sh.ok("repave m-1 --image debian --yes", "SUCCEEDED"), "run")
	sh.ok("run list", run)
	sh.exits(1, "run cancel "+run, "SUCCEEDED")
	sh.ok("power cycle m-1", "SUCCEEDED")
	sh.ok("power status m-1", "on")
	sh.ok("machine inspect m-1", "model: fake")
	sh.exits(1, "rma m-3 --erase full", "every disk (full erase)", "nothing was started")
	sh.ok("rma m-3 --erase full --ticket HW-1 --yes", "SUCCEEDED")
	sh.ok("machine get m-3", "ticket: HW-1", "erased: true")

	sh.ok("rollout start reboot --filter labels.rack=r1 --dry-run", "1 machines", "m-1")
	sh.exits(1, "rollout start repave --filter labels.rack=r1 --image debian",
		"each of 1 machines (m-1)", "image debian")
	sh.ok("rollout start reboot --filter labels.rack=r1 --max-unavailable 50% --follow", "1/1 succeeded")
	rollout := idIn(sh.ok("rollout start reboot --filter machine_id=m-2"), "rollout")
	sh.ok("rollout pause "+rollout, "PAUSED")
	sh.ok("rollout resume "+rollout, "RUNNING")
	sh.ok("rollout machines "+rollout, "m-2")
	sh.ok("rollout cancel --cancel-runs " + rollout)
	sh.exits(3, "rollout follow "+rollout, "CANCELED")
	sh.ok("rollout get "+rollout, "CANCELED")
	sh.ok("rollout list", rollout)

	_, closedPort, _ := strings.Cut(harness.FreeAddr(t), ":")
	metalrun(sh.Site, 0, "secret", "credential add bmc --username root --password-file -")
	scan := idIn(sh.ok("scan start 127.0.0.1 --credential bmc --follow --port "+closedPort, "SUCCEEDED"), "scan")
	sh.ok("scan get "+scan, "1/1")
	sh.ok("scan list", scan)
	sh.exits(1, "scan cancel "+scan, "SUCCEEDED")

	made := sh.ok("token create ci --role operator")
	secret := strings.Split(made, "\n")[1]
	metalrun(sh.Site, 0, secret, "context add ci --token-file - --url "+sh.APIAddr)
	sh.ok("whoami", "operator")
	listed := sh.ok("--context test token list")
	tokenID := strings.Fields(strings.Split(listed, "\n")[1])[0]
	sh.ok("--context test token revoke "+tokenID, "ci")
	sh.exits(3, "doctor", "token create")
	sh.ok("context use test")
	sh.ok("context list", "ci", "true")
	sh.ok("token revoke-jwt some-id")
	sh.ok("site reseal", "resealed")
	sh.exits(3, "doctor m-1", "OK       executors", "FAILED   edges", "To mend it: start bootedge")
	sh.exits(1, "pin accept bmc:x bad")
	sh.ok("console m-1 --token-only", "expires_at")
	for _, line := range []string{"pin list", "edge list", "edge sync", "boot unknown", "events"} {
		sh.ok(line)
	}
	sh.interrupt("events --follow", "m-9", func() { sh.Register(`{"machine_id": "m-9", "labels": {"n": %q}}`, time.Now()) })

	// The tests of the console itself cover AttachConsole, which needs a BMC.
	protoregistry.GlobalFiles.RangeFilesByPackage("metalrun.v1", func(file protoreflect.FileDescriptor) bool {
		for i := range file.Services().Len() {
			service := file.Services().Get(i)
			for j := range service.Methods().Len() {
				method := fmt.Sprintf("/%s/%s", service.FullName(), service.Methods().Get(j).Name())
				rule, known := auth.RuleOf(method)
				if !known || rule.Role == auth.Edge || rule.Role == auth.Anyone {
					continue
				}
				sh.Until("a command has called "+method, func() bool {
					_, metrics := sh.api.Get("/metrics")
					return strings.Contains(metrics, method)
				})
			}
		}
		return true
	})
}

func TestApplyShowsDifferencesAndNamesTheLine(t *testing.T) {
	sh := newShell(t)
	sh.File("site/a.yaml", siteFile)
	dry := sh.ok("apply -f site --dry-run", "+machine_id: m-1", "password: (secret)")
	if strings.Contains(dry, "hunter2") || sh.ok("machine list -o json") != "" {
		t.Fatal("a dry run showed a secret, or stored something:", dry)
	}
	sh.ok("apply -f site")
	sh.ok("apply -f site", "Machine m-1 unchanged", "Plan p unchanged", "Credential rack configured")
	sh.File("got.json", strings.Replace(sh.ok("machine list -o json"), `"r1"`, `"r2 \ud83d\ude00"`, 1))
	sh.ok("apply -f got.json --dry-run", "-  rack: r1", "+  rack: ")
	for _, bad := range []struct{ text, want string }{
		{"machine_id: new\n---\nmachine_id: x\nspec:\n  seriel: 1", "line 5: unknown field \"seriel\""},
		{"machine_id: new\nspec:\n  mac_addresses:\n  - 020000000002\n  - nope", "line 5: Machine new: spec.mac_addresses[1]"},
		{"[{\"machine_id\": \"new\"},\n{\"plan_id\": \"p\",\n\"steps\": [{\"name\": \"\"}]}]", "line 3: Plan p: steps[0]"},
		{"machine_id: new\n---\n{plan_id: p, steps: [{name: other, reboot: {}}]}", "line 3: Plan p: a plan never changes"},
		{"machine_id: new\n---\nmachine_id: new", "line 3: Machine new is also at line 1"},
		{"machine_id: new\n---\n{request_id: r, machine_id: m-1}", "line 3: kind must be one of"},
		{"image_id: i\nsha256_url: /files/s\nurl: ftp://x", "line 3: Image i:"},
		{"machine_id: new\nlabels: [", "line 2"},
	} {
		sh.File("bad.yaml", bad.text)
		sh.exits(1, "apply -f bad.yaml", "bad.yaml: "+bad.want)
	}
	sh.exits(1, "machine get new")
}

func TestImportIsAllOrNothingAcrossBatches(t *testing.T) {
	sh := newShell(t)
	sheet := func(shift int) string {
		text := "machine_id,mac\n"
		for i := range 2500 {
			text += fmt.Sprintf("m-%d,0200%08x\n", i, (i+shift)%2500+1)
		}
		return text
	}
	sh.File("bad.csv", sheet(0)+"last,5.25E+11\n")
	sh.exits(1, "machine import bad.csv", "nothing was imported", "row 2502, column B")
	sh.exits(1, "machine get m-0")
	sh.File("good.csv", sheet(0))
	sh.ok("machine import good.csv", "2000 of 2500", "2500 created")
	sh.File("good.csv", sheet(1))
	sh.ok("machine import good.csv", "2500 updated")
	sh.ok("machine export all.xlsx")
	sh.ok("machine import all.xlsx", "0 created, 0 updated, 2500 unchanged")
	sh.ok("__complete repave m-249", "m-2499\n", "m-249\n")
}

func TestFollowingOutlivesTheAPIAndCtrlCOnlyDetaches(t *testing.T) {
	sh := newShell(t)
	sh.Register(`{"machine_id": "m-1", "labels": {"fake/step-delay": "1h"}}`)
	sh.ok("reboot m-1 --dry-run", "drain", "WAITING")
	sh.api.Crash()
	relaunch := sync.OnceFunc(func() { sh.api.Relaunch() })
	if code := sh.interrupt("reboot m-1 --retry-for 1m", "drain", relaunch); code != 130 {
		t.Fatal("Ctrl-C gave the exit code", code)
	}
	run := idIn(sh.ok("run list", "RUNNING"), "run")

	terminal := harness.Must(os.OpenFile("/dev/ptmx", os.O_RDWR, 0))(t)
	defer terminal.Close()
	sh.OK(unix.IoctlSetPointerInt(int(terminal.Fd()), unix.TIOCSPTLCK, 0))
	number := harness.Must(unix.IoctlGetInt(int(terminal.Fd()), unix.TIOCGPTN))(t)
	inside := harness.Must(os.OpenFile(fmt.Sprint("/dev/pts/", number), os.O_RDWR|unix.O_NOCTTY, 0))(t)
	cmd := cliCommand(sh.Site, "run follow "+run)
	cmd.Stdout = inside
	sh.OK(errors.Join(cmd.Start(), inside.Close()))
	shown := harness.Must(bufio.NewReader(terminal).ReadString('%'))(t)
	harness.Contains(t, shown, "▸ ", "· verify", "░")
	sh.api.Crash()
	sh.api.Relaunch().Ready()
	sh.ok("run cancel " + run)
	rest, _ := io.ReadAll(terminal) // ends with EIO
	_ = cmd.Wait()
	if cmd.ProcessState.ExitCode() != 3 || !bytes.Contains(rest, []byte("CANCELED")) {
		t.Fatalf("exit code %d after:\n%s", cmd.ProcessState.ExitCode(), rest)
	}
}
