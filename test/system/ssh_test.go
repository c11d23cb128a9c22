package system_test

import (
	"fmt"
	"os"
	"os/exec"
	"os/user"
	"strings"
	"testing"
	"time"

	v1 "github.com/metalrun/metalrun/gen/metalrun/v1"
	"github.com/metalrun/metalrun/internal/control/lifecycle"
	"github.com/metalrun/metalrun/internal/control/secrets"
	"github.com/metalrun/metalrun/providers"
	"github.com/metalrun/metalrun/test/harness"
	"github.com/metalrun/metalrun/test/sshd"
)

// sshMachine registers this host's sshd as machine "m", which has no BMC and is only given commands.
func sshMachine(s *harness.Site) *sshd.Server {
	key := harness.Must(secrets.NewSSHKey())(s)
	login := &v1.Credential{
		CredentialId: "login", Username: harness.Must(user.Current())(s).Username, PrivateKey: key,
	}
	credential := harness.Must(s.Credentials.PutCredential(s.Ctx, &v1.PutCredentialRequest{Credential: login}))(s)
	host := sshd.Start(s, credential.GetPublicKey())
	s.Register(`{"machine_id": "m", "spec": {"provider": "datacenter", "ssh_endpoint": %q, "ssh_credential_ref": "login"}}`, host.Addr)
	return host
}

func command(script string, timeoutSeconds int) string {
	return fmt.Sprintf(`{"name": "ssh", "timeout_seconds": %d, "max_retries": 0, "ssh": {"command": %q}}`, timeoutSeconds, script)
}

func TestACommandRunsOnceThroughAKill(t *testing.T) {
	s := newSite(t)
	s.APIServer().Ready()
	host := sshMachine(s)
	victim := s.Executor()
	const script = "echo start >>starts; seq 1 5000; until [ -e go-on ]; do sleep 0.1; done; seq 5001 9000"
	run := s.Start("m", s.Plan(command(script, 120)))
	s.AwaitLog(run, "\n5000\n")
	victim.Crash()
	s.OK(os.WriteFile(host.Home()+"/go-on", nil, 0o600))
	s.Executor()

	want := harness.Must(exec.Command("seq", "1", "9000").Output())(t)
	if got := s.LogText(s.Succeeds(run), "command"); got != string(want) {
		t.Errorf("the output has %d bytes, and not the %d of seq", len(got), len(want))
	}
	if starts := harness.Must(os.ReadFile(host.Home() + "/starts"))(t); string(starts) != "start\n" {
		t.Errorf("it started %q", starts)
	}
	s.Until("the probe has found sshd", func() bool {
		machine := harness.Must(s.Machines.GetMachine(s.Ctx, &v1.GetMachineRequest{MachineId: "m"}))(t)
		return lifecycle.Holds(machine.GetStatus(), providers.Reachable)
	})
}

func TestTimeoutAndCancelEndTheRemoteCommand(t *testing.T) {
	s := harness.New(t) // not parallel, since it is about time
	s.APIServer().Ready()
	host := sshMachine(s)
	s.Executor().Ready()
	const script = "sleep 200 & echo $! >pid; echo running; wait"
	gone := func() bool {
		pid := strings.TrimSpace(string(harness.Must(os.ReadFile(host.Home() + "/pid"))(t)))
		stat, err := os.ReadFile("/proc/" + pid + "/stat")
		return err != nil || strings.Contains(string(stat), ") Z ")
	}

	s.Fails(s.Start("m", s.Plan(command("trap '' TERM; "+script, 4))), "timed out after 4s")
	if !gone() {
		t.Fatal("the command outlived its timeout")
	}
	run := s.Start("m", s.Plan(command(script, 300)))
	s.AwaitLog(run, "running")
	if gone() {
		t.Fatal("the command is not running")
	}
	asked := time.Now()
	harness.Must(s.Runs.CancelRun(s.Ctx, &v1.CancelRunRequest{RunId: run.GetRunId()}))(t)
	s.Until("the command is gone", gone)
	t.Logf("it was gone after %s", time.Since(asked))
	if time.Since(asked) > time.Second {
		t.Error("that is more than a second")
	}
	s.Succeeds(s.Start("m", s.Plan(command("true", 60))))
}
