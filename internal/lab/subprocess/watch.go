package subprocess

import (
	"bytes"
	"fmt"
	"os"
	"syscall"
	"time"
)

// stoppedLimit is how long a program may stand stopped by a signal before Watch calls that a failure.
const stoppedLimit = 3 * time.Second

// Watch returns at once. If the program later ends without Stop, or stands still without Freeze, it
// calls failed once, with the program's last output.
func (p *Process) Watch(failed func(error)) {
	go func() {
		if err := p.Failure(); err != nil {
			failed(err)
		}
	}()
}

// Failure waits until the program ends or stands still, and returns nil if that was Stop's doing.
func (p *Process) Failure() error {
	tick := time.NewTicker(500 * time.Millisecond)
	defer tick.Stop()
	lastRan := time.Now()
	for {
		select {
		case <-p.Done:
			if p.mayEnd.Load() {
				return nil
			}
			return p.endedError()
		case <-tick.C:
		}
		if p.frozen.Load() || !p.isStopped() {
			lastRan = time.Now()
		} else if time.Since(lastRan) > stoppedLimit {
			return fmt.Errorf("%s was stopped by a signal:\n%s", p.name, Tail(p.log))
		}
	}
}

// ExpectEnd tells Watch that the program is meant to end by itself.
func (p *Process) ExpectEnd() { p.mayEnd.Store(true) }

// Freeze is SIGSTOP, and returns a function that thaws.
func (p *Process) Freeze() (thaw func(), err error) {
	p.frozen.Store(true)
	thaw = func() {
		_ = p.Signal(syscall.SIGCONT) // it may have been killed since
		p.frozen.Store(false)
	}
	err = p.Signal(syscall.SIGSTOP)
	return thaw, err
}

func (p *Process) endedError() error {
	how := "exit status 0"
	if p.err != nil {
		how = p.err.Error()
	}
	return fmt.Errorf("%s ended (%s):\n%s", p.name, how, Tail(p.log))
}

func (p *Process) isStopped() bool {
	stat, _ := os.ReadFile(fmt.Sprintf("/proc/%d/stat", p.Pid))
	// The state follows the program's name, which is in brackets and may hold anything.
	afterName := stat[bytes.LastIndexByte(stat, ')')+1:]
	return bytes.HasPrefix(afterName, []byte(" T"))
}
