package ssh

import (
	"bufio"
	"bytes"
	"context"
	"errors"
	"fmt"
	"io"
	"net"

	"golang.org/x/crypto/ssh"

	"github.com/metalrun/metalrun/internal/text/shell"
)

// Program is a static program that the host does not have.
type Program struct {
	Code []byte
	// Architecture is "amd64" or "arm64".
	Architecture string
}

var unameOf = map[string]string{"amd64": "x86_64", "arm64": "aarch64"}

// programScript takes the program from standard input, into the first folder that allows running one. It says
// "ready" first, since a shell may read beyond its script.
const programScript = `
connection=$1 machine=$2 size=$3; shift 3
[ "$(uname -m)" = "$machine" ] || { echo "the host is $(uname -m), and not $machine; check spec.architecture" >&2; exit 1; }
dir=
for parent; do
	dir=$(mktemp -d "$parent/metalrun.XXXXXX" 2>/dev/null) || continue
	printf '#!/bin/sh\n' >"$dir/program" && chmod 700 "$dir/program" && "$dir/program" 2>/dev/null && break
	rm -rf "$dir"; dir=
done
[ -n "$dir" ] || { echo "no program may be run from any of $*" >&2; exit 1; }
trap 'rm -rf "$dir"' EXIT
echo ready
head -c "$size" >"$dir/program" && [ $(($(wc -c <"$dir/program"))) = "$size" ] || exit
"$dir/program" "$connection"`

// programFolders are tried in turn, since hardened hosts mount most of them noexec.
var programFolders = "/run /tmp /var/tmp /var/lib /root /usr/local"

// Converse runs a program as root, with $SSH_CONNECTION as its argument, and lets talk use its input and output. The
// program must speak first. Its input ends when talk returns, and it is then removed from the host.
func (h *Host) Converse(ctx context.Context, program Program, talk func(in io.Writer, out io.Reader) error) error {
	return h.with(ctx, func(client *ssh.Client) error {
		session, err := client.NewSession()
		if err != nil {
			return err
		}
		defer session.Close()
		in, err := session.StdinPipe()
		if err != nil {
			return err
		}
		out, stdout := io.Pipe()
		defer out.Close()
		var stderr cappedBuffer
		session.Stdout = &afterMarker{to: stdout}
		session.Stderr = &afterMarker{to: &stderr}
		if err := session.Start("/bin/sh"); err != nil {
			return err
		}
		go func() {
			exit := session.Wait()
			if exit == nil {
				exit = errors.New("the program has ended")
			}
			stdout.CloseWithError(fmt.Errorf("%w: %s", exit, bytes.TrimSpace(stderr)))
		}()

		replies := bufio.NewReader(out)
		if err := sendProgram(in, replies, program); err != nil {
			return err
		}
		return talk(in, replies)
	})
}

func sendProgram(in io.Writer, out *bufio.Reader, program Program) error {
	script := fmt.Sprintf("{\n%s$as_root sh -c %s sh \"$SSH_CONNECTION\" %s %d %s\nexit\n}\n",
		prelude, shell.Quote(programScript), shell.Quote(unameOf[program.Architecture]), len(program.Code), programFolders)
	if _, err := io.WriteString(in, script); err != nil {
		return err
	}
	if _, err := out.ReadSlice('\n'); err != nil {
		return err
	}
	if _, err := in.Write(program.Code); err != nil {
		// The host's own words say more, as they do of a full disk.
		_, why := io.Copy(io.Discard, out)
		return errors.Join(err, why)
	}
	return nil
}

// Tunnel lets work open connections from the host, if its sshd forwards them.
func (h *Host) Tunnel(ctx context.Context, work func(dial func(context.Context, string, string) (net.Conn, error)) error) error {
	return h.with(ctx, func(client *ssh.Client) error { return work(client.DialContext) })
}
