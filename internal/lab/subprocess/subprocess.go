// Package subprocess runs programs that must not outlive this one.
package subprocess

import (
	"cmp"
	"context"
	"fmt"
	mathrand "math/rand/v2"
	"net"
	"os"
	"os/exec"
	"path/filepath"
	"runtime"
	"sync/atomic"
	"syscall"
	"time"

	"github.com/metalrun/metalrun/internal/process/loop"
)

// Process is a running program.
type Process struct {
	*os.Process
	// Done is closed once it has ended.
	Done <-chan struct{}

	name, log string
	err       error
	// mayEnd and frozen mark an end and a standstill that we asked for.
	mayEnd, frozen atomic.Bool
}

// Start runs a command with its output appended to a file. When this process dies, the kernel sends the
// program its SysProcAttr.Pdeathsig, or SIGKILL.
func Start(cmd *exec.Cmd, log string) (*Process, error) {
	output, err := os.OpenFile(log, os.O_CREATE|os.O_WRONLY|os.O_APPEND, 0o600)
	if err != nil {
		return nil, err
	}
	defer output.Close()
	cmd.Stdout = output
	cmd.Stderr = output
	// A group of its own, so that Ctrl-C reaches only us, and we stop things in order.
	cmd.SysProcAttr = cmp.Or(cmd.SysProcAttr, &syscall.SysProcAttr{Setpgid: true})
	cmd.SysProcAttr.Pdeathsig = cmp.Or(cmd.SysProcAttr.Pdeathsig, syscall.SIGKILL)

	done := make(chan struct{})
	started := make(chan error)
	p := &Process{Done: done, name: filepath.Base(cmd.Path), log: log}
	go func() {
		// The signal is sent when the starting thread ends, so that thread is kept.
		runtime.LockOSThread()
		defer runtime.UnlockOSThread()
		err := cmd.Start()
		started <- err
		if err != nil {
			return
		}
		p.err = cmd.Wait()
		close(done)
	}()
	if err := <-started; err != nil {
		return nil, err
	}
	p.Process = cmd.Process
	return p, nil
}

// Stop sends a signal and waits for the end. After 30 seconds it kills.
func (p *Process) Stop(signal syscall.Signal) {
	p.ExpectEnd()
	_ = p.Signal(signal)          // it may have ended
	_ = p.Signal(syscall.SIGCONT) // or be frozen
	kill := time.AfterFunc(30*time.Second, func() { _ = p.Kill() })
	defer kill.Stop()
	<-p.Done
}

// Running reports whether it has yet to end.
func (p *Process) Running() bool {
	select {
	case <-p.Done:
		return false
	default:
		return true
	}
}

// Await polls until ready returns nil. It fails, with the end of the log, if the program or ctx ends.
func (p *Process) Await(ctx context.Context, ready func() error) error {
	for {
		err := ready()
		if err == nil {
			return nil
		}
		if cause := loop.Pause(ctx, 20*time.Millisecond, p.Done); cause != nil {
			return fmt.Errorf("%s is not ready (%w): %w\n%s", p.name, cause, err, Tail(p.log))
		}
		if !p.Running() {
			return p.endedError()
		}
	}
}

// Tail returns the end of a log file.
func Tail(log string) string {
	text, _ := os.ReadFile(log)
	return string(text[max(0, len(text)-4000):])
}

var nextPort atomic.Int32

// FreePort returns a loopback port that nothing listens on. It is below the ports that the kernel gives
// to outgoing connections, so it stays free while its server restarts.
func FreePort() (int, error) {
	const first, count = 10000, 20000
	nextPort.CompareAndSwap(0, mathrand.Int32N(count))
	var lastErr error
	for range 100 {
		port := first + int(nextPort.Add(1))%count
		listener, err := net.Listen("tcp", fmt.Sprint("127.0.0.1:", port))
		if err != nil {
			lastErr = err
			continue
		}
		if err := listener.Close(); err != nil {
			return 0, err
		}
		return port, nil
	}
	return 0, lastErr
}
