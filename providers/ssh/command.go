package ssh

import (
	"context"
	"errors"
	"fmt"
	"strconv"
	"time"

	"golang.org/x/crypto/ssh"

	"github.com/metalrun/metalrun/internal/process/loop"
	"github.com/metalrun/metalrun/internal/text/shell"
	"github.com/metalrun/metalrun/providers"
)

// A command runs detached from its connection, in a folder named after its job:
//
//	command         its text
//	owner           a link to its supervisor's pid; making the link is the one right to start it
//	stdout, stderr  its output
//	exit            its status, once it has ended
//
// Any executor can therefore follow it from any offset, and none can start it twice.

// The checkpoints of a command.
const (
	// startedIn holds the boot in which it may have started.
	startedIn = "ssh-boot-id"
	// confirmed means that it has started.
	confirmed = "ssh-started"
	ended     = "ssh-ended"
)

// maxSpool is how much of a stream is read. It is more than a run's log keeps; the rest is thrown away on the host.
const maxSpool = 32 << 20

const startScript = `
[ "$boot" = "$job_boot" ] || exit 0
umask 077
mkdir -p "$dir" && cd "$dir" || exit
[ ! -L owner ] || exit 0
find .. -mindepth 1 -maxdepth 1 -type d -mtime +14 -exec rm -rf {} + 2>/dev/null
printf '%s\n' "$command" >"command.$$" && mv "command.$$" command && : >>stdout && : >>stderr || exit
setsid sh -c '
	ln -s $$ owner || exit
	dir=$PWD; cd; umask 022
	$1 sh "$dir/command" >>"$dir/stdout" 2>>"$dir/stderr"
	echo $? >"$dir/exit.new"; mv "$dir/exit.new" "$dir/exit"; rm "$dir/command"
' sh "$sudo" >/dev/null 2>&1 &
for wait in 0.01 0.05 0.2 1 2 5 10; do [ -L owner ] && exit 0; sleep $wait; done
echo "the command did not start; is setsid installed?" >&2; exit 1`

const runningFunction = `
running() { [ "$boot" = "$job_boot" ] && [ ! -e exit ] && kill -0 "$(readlink owner)" 2>/dev/null; }`

const followScript = runningFunction + `
exec 3>&2 2>/dev/null
cd "$dir" || exit 0
copy() { # FILE OFFSET; sets size to the new offset
	size=$2
	if [ "$2" -ge $max ]; then : >"$1"; return; fi
	size=$(($(wc -c <"$1")))
	[ $size -le $max ] || size=$max
	if [ $size -gt "$2" ]; then tail -c +$(($2 + 1)) "$1" | head -c $((size - $2)) || exit; else size=$2; fi
}
while :; do
	running; last=$?
	copy stdout $out; out=$size
	copy stderr $err >&3; err=$size
	[ $last = 0 ] || exit 0
	sleep 0.2
done`

const statusScript = runningFunction + `
cd "$dir" 2>/dev/null || exit 0
if running; then echo running; else cat exit 2>/dev/null || :; fi`

// stopScript ends the supervisor's whole session, which also holds children in groups of their own.
const stopScript = runningFunction + `
umask 077
mkdir -p "$dir" && cd "$dir" || exit
ln -s stopped owner 2>/dev/null
rm -f command
running || exit 0
$sudo sh -c '
	session=$1
	signal() {
		found=1 name=$1
		for stat in /proc/[0-9]*/stat; do
			read -r line 2>/dev/null <"$stat" || continue
			set -- ${line##*) }
			[ "$4" = "$session" ] && [ "$1" != Z ] && kill -s $name "${line%% *}" 2>/dev/null && found=0
		done
		return $found
	}
	signal TERM && sleep 0.3
	for try in 1 2 3 4 5 6 7 8 9 10; do signal KILL || exit 0; sleep 0.2; done
	echo "it survives SIGKILL" >&2; exit 1
' sh "$(readlink owner)"`

// variables sets what the scripts need to know of a job.
func (h *Host) variables(job providers.Job, cmd providers.Command) string {
	boot, _ := job.Recall(startedIn)
	dir := `"$HOME"/.metalrun`
	if h.WorkDir != "" {
		dir = shell.Quote(h.WorkDir)
	}
	sudo := ""
	if cmd.Sudo {
		sudo = "$as_root"
	}
	return fmt.Sprintf("dir=%s/%s job_boot=%s sudo=%s max=%d\n", dir, shell.Quote(job.ID()), shell.Quote(boot), sudo, maxSpool)
}

// Run starts the job's command unless it has been started, and follows it to its end. Once it may have
// started, a lost connection is only a reason to connect again.
func (h *Host) Run(ctx context.Context, job providers.Job, cmd providers.Command) (code int, err error) {
	stdout := &counter{cmd.Stdout}
	stderr := &counter{cmd.Stderr}
	warned := false
	for {
		err = h.with(ctx, func(client *ssh.Client) error {
			if err := h.start(ctx, client, job, cmd); err != nil {
				return err
			}
			code, err = follow(client, h.variables(job, cmd), stdout, stderr)
			return err
		})
		_, started := job.Recall(startedIn)
		_, scriptFailed := errors.AsType[*ssh.ExitError](err)
		switch {
		case err == nil || errors.Is(err, providers.ErrOutcomeUnknown):
			if recordErr := job.Record(ctx, ended, ""); recordErr != nil {
				return code, recordErr
			}
			return code, err
		case !started || ctx.Err() != nil || (scriptFailed && !killed(err)):
			return 0, err
		case providers.IsPermanent(err):
			return 0, fmt.Errorf("%w: %w", providers.ErrOutcomeUnknown, err)
		case !warned:
			job.Logf("lost the connection, and will pick the command up again: %v", err)
			warned = true
		}
		if cause := loop.Pause(ctx, time.Second, nil); cause != nil {
			return 0, fmt.Errorf("%w: %w", cause, err)
		}
	}
}

// killed reports whether a script ended by a signal, as it does when the host shuts down.
func killed(err error) bool {
	exit, ok := errors.AsType[*ssh.ExitError](err)
	return ok && (exit.Signal() != "" || exit.ExitStatus() > 128)
}

func (h *Host) start(ctx context.Context, client *ssh.Client, job providers.Job, cmd providers.Command) error {
	if _, ok := job.Recall(startedIn); !ok {
		boot, err := output(client, `echo "$boot"`)
		if err != nil {
			return err
		}
		if err := job.Record(ctx, startedIn, boot); err != nil {
			return err
		}
	}
	// Once it is known to have started, a missing folder means that it was deleted, and not that it is new.
	if _, ok := job.Recall(confirmed); ok {
		return nil
	}
	script := h.variables(job, cmd) + "command=" + shell.Quote(cmd.Script) + startScript
	if _, err := output(client, script); err != nil {
		return err
	}
	return job.Record(ctx, confirmed, "")
}

func follow(client *ssh.Client, variables string, stdout, stderr *counter) (int, error) {
	for {
		script := fmt.Sprintf("%sout=%d err=%d%s", variables, stdout.Skip, stderr.Skip, followScript)
		if err := stream(client, script, stdout, stderr); err != nil {
			return 0, err
		}
		status, err := output(client, variables+statusScript)
		if err != nil {
			return 0, err
		}
		if code, err := strconv.Atoi(status); err == nil {
			return code, nil
		}
		if status != "running" {
			return 0, fmt.Errorf("%w: the host rebooted, or the command's record is gone; "+
				"look at the host before running it again", providers.ErrOutcomeUnknown)
		}
	}
}

// Stop ends the job's command and its children, and prevents a start that is still on its way.
func (h *Host) Stop(ctx context.Context, job providers.Job, cmd providers.Command) error {
	_, started := job.Recall(startedIn)
	_, over := job.Recall(ended)
	if over || !started {
		return nil
	}
	_, err := h.ask(ctx, h.variables(job, cmd)+stopScript)
	return err
}

// counter moves an output's offset as it is written, for the next connection to go on from.
type counter struct{ providers.Output }

func (c *counter) Write(data []byte) (int, error) {
	c.Skip += int64(len(data))
	return c.Output.Write(data)
}
