package subprocess

import (
	"errors"
	"fmt"
	"os/exec"
	"path/filepath"
	"strings"
	"syscall"
	"testing"
)

func TestOnlyAnUnaskedEndOrStopIsAFailure(t *testing.T) {
	for name, c := range map[string]struct {
		act  func(*Process)
		want string
	}{
		"killed":       {func(p *Process) { _ = p.Kill() }, "sh ended (signal: killed):\nlast words"},
		"stopped":      {func(p *Process) { _ = p.Signal(syscall.SIGSTOP) }, "sh was stopped by a signal:\nlast words"},
		"asked to end": {func(p *Process) { p.Stop(syscall.SIGTERM) }, "<nil>"},
		"expected to end": {func(p *Process) {
			p.ExpectEnd()
			_ = p.Kill()
		}, "<nil>"},
	} {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			log := filepath.Join(t.TempDir(), "log")
			p, err := Start(exec.Command("sh", "-c", "printf 'last words'; exec sleep 600"), log)
			if err != nil {
				t.Fatal(err)
			}
			defer p.Stop(syscall.SIGKILL)
			err = p.Await(t.Context(), func() error {
				if !strings.Contains(Tail(log), "last words") {
					return errors.New("it has said nothing")
				}
				return nil
			})
			if err != nil {
				t.Fatal(err)
			}
			c.act(p)
			if got := fmt.Sprint(p.Failure()); got != c.want {
				t.Errorf("got %q, want %q", got, c.want)
			}
		})
	}
}
