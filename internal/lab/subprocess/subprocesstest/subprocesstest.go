// Package subprocesstest runs a server for the length of a test.
package subprocesstest

import (
	"os/exec"
	"sync"
	"syscall"
	"testing"

	"github.com/metalrun/metalrun/internal/lab/subprocess"
)

// An Aborter is a test that can end all of its waits.
type Aborter interface {
	Abort(cause error)
}

// Start runs a server until the test ends. If it dies or stops before that, the test fails with its last output.
func Start(t testing.TB, cmd *exec.Cmd, log string) *subprocess.Process {
	t.Helper()
	process, err := subprocess.Start(cmd, log)
	if err != nil {
		t.Fatal(err)
	}
	var watching sync.WaitGroup
	watching.Go(func() {
		err := process.Failure()
		if err == nil {
			return
		}
		if test, ok := t.(Aborter); ok {
			test.Abort(err)
		} else {
			t.Error(err)
		}
	})
	t.Cleanup(func() {
		process.Stop(syscall.SIGKILL)
		watching.Wait()
	})
	return process
}
