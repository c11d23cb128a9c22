package ssh

import (
	"bytes"
	"context"
	"fmt"
	"io"
	"slices"
	"strings"

	"golang.org/x/crypto/ssh"

	"github.com/metalrun/metalrun/internal/process/tracing"
)

// marker starts a script's output on both streams. What comes before is the chatter of login files.
const marker = "--metalrun--\n"

// prelude is the start of every script.
const prelude = `printf %s '` + marker + `'; printf %s '` + marker + `' >&2
PATH=$PATH:/usr/sbin:/sbin
read -r boot </proc/sys/kernel/random/boot_id
as_root=; [ "$(id -u)" = 0 ] || as_root='sudo -n'
`

// stream runs a script. It goes by standard input, so no login shell parses it and no process list shows it.
func stream(client *ssh.Client, script string, stdout, stderr io.Writer) error {
	session, err := client.NewSession()
	if err != nil {
		return err
	}
	defer session.Close()
	// In braces the shell reads all before it runs any, so a script that is cut short does nothing.
	session.Stdin = strings.NewReader("{\n" + prelude + script + "\n} </dev/null\n")
	session.Stdout = &afterMarker{to: stdout}
	session.Stderr = &afterMarker{to: stderr}
	return session.Run("/bin/sh")
}

// output runs a script and returns what it printed.
func output(client *ssh.Client, script string) (string, error) {
	var stdout, stderr cappedBuffer
	if err := stream(client, script, &stdout, &stderr); err != nil {
		return "", fmt.Errorf("%w: %s", err, bytes.TrimSpace(stderr))
	}
	return string(bytes.TrimSpace(stdout)), nil
}

// ask connects, and runs one script.
func (h *Host) ask(ctx context.Context, script string) (text string, err error) {
	err = h.with(ctx, func(client *ssh.Client) error {
		text, err = output(client, script)
		return err
	})
	return text, err
}

// with runs work on a connection of its own.
func (h *Host) with(ctx context.Context, work func(*ssh.Client) error) (err error) {
	defer tracing.Call(ctx, "ssh", h.Machine.GetSpec().GetSshEndpoint())(&err)
	connected, disconnect := context.WithCancel(ctx)
	defer disconnect()
	client, err := h.connect(connected)
	if err != nil {
		return h.explain(ctx, err)
	}
	if err := work(client); err != nil {
		return h.explain(ctx, err)
	}
	return nil
}

// explain names the machine. Once ctx has ended, err says only that the connection was closed.
func (h *Host) explain(ctx context.Context, err error) error {
	if ctx.Err() != nil {
		err = context.Cause(ctx)
	}
	return fmt.Errorf("SSH to %s: %w", h.Machine.GetMachineId(), err)
}

// afterMarker passes on only what follows the marker.
type afterMarker struct {
	to     io.Writer
	found  bool
	before []byte
}

func (m *afterMarker) Write(data []byte) (int, error) {
	rest := data
	if !m.found {
		// The marker may be split between two writes.
		tail := m.before[max(0, len(m.before)-len(marker)):]
		m.before = slices.Concat(tail, data)
		_, rest, m.found = bytes.Cut(m.before, []byte(marker))
		if !m.found {
			return len(data), nil
		}
	}
	_, err := m.to.Write(rest)
	return len(data), err
}

// cappedBuffer keeps the start of what is written to it.
type cappedBuffer []byte

func (b *cappedBuffer) Write(data []byte) (int, error) {
	room := 64<<10 - len(*b)
	*b = append(*b, data[:min(len(data), room)]...)
	return len(data), nil
}
