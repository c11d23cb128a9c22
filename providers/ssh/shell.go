package ssh

import (
	"bytes"
	"cmp"
	"context"
	"fmt"
	"io"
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
	session.Stdout, session.Stderr = &afterMarker{to: stdout}, &afterMarker{to: stderr}
	return session.Run("/bin/sh")
}

// output runs a script and returns what it printed.
func output(client *ssh.Client, script string) (string, error) {
	var stdout, stderr brief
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
	if err == nil {
		err = work(client)
	}
	if err != nil {
		return fmt.Errorf("SSH to %s: %w", h.Machine.GetMachineId(), cmp.Or(context.Cause(ctx), err))
	}
	return nil
}

type afterMarker struct {
	to     io.Writer
	found  bool
	before []byte
}

func (m *afterMarker) Write(data []byte) (int, error) {
	rest := data
	if !m.found {
		m.before = append(m.before[max(0, len(m.before)-len(marker)):], data...)
		if _, rest, m.found = bytes.Cut(m.before, []byte(marker)); !m.found {
			return len(data), nil
		}
	}
	_, err := m.to.Write(rest)
	return len(data), err
}

// brief keeps the start of what is written to it.
type brief []byte

func (b *brief) Write(data []byte) (int, error) {
	*b = append(*b, data[:min(len(data), 64<<10-len(*b))]...)
	return len(data), nil
}
