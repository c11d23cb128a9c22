package installer

import (
	"context"
	"errors"
	"fmt"
	"regexp"
	"time"

	"google.golang.org/protobuf/proto"

	v1 "github.com/metalrun/metalrun/gen/metalrun/v1"
	"github.com/metalrun/metalrun/internal/boot/launch"
	"github.com/metalrun/metalrun/internal/process/loop"
)

// Launched is what holds for an installer that the old OS has started.
type Launched struct {
	UEFI bool
	// GiveUpAt is when it goes back to that OS, if it has no task by then.
	GiveUpAt time.Time
}

// past is what the installer remembers from one attempt to the next.
type past struct {
	// task is the latest, or nil.
	task        *v1.Task
	overwroteOS bool
}

// takeTask gives a task with no network that of the one before. It came from an OS that can no longer be asked.
func (p *past) takeTask(task *v1.Task) {
	if write := task.GetWriteImage(); write != nil && proto.Size(write.GetNetwork()) == 0 && p.overwroteOS {
		write.Network = p.task.GetWriteImage().GetNetwork()
	}
	p.task = task
}

var errNoTask = errors.New("the edge has given no task in time")

// limitWaitForTask returns the call that lifts the limit.
func (in *Installer) limitWaitForTask(stop context.CancelCauseFunc) (lift func() bool) {
	if in.Launched == nil || in.past.task != nil {
		return func() bool { return false }
	}
	return time.AfterFunc(time.Until(in.Launched.GiveUpAt), func() { stop(errNoTask) }).Stop
}

// ServeLaunched is Serve for an installer that the old OS has started. It first calls connect, to bring up the network.
func (in *Installer) ServeLaunched(ctx context.Context, handover launch.Handover, connect func(context.Context) error) error {
	in.Launched = &Launched{UEFI: handover.UEFI, GiveUpAt: time.Now().Add(handover.Patience)}
	connecting, cancel := context.WithDeadlineCause(ctx, in.Launched.GiveUpAt, errors.New("the network has not come up in time"))
	defer cancel()
	if err := connect(connecting); err != nil {
		return in.goBack(err)
	}
	return in.Serve(ctx)
}

// Serve is Run, and then does what must be done for a machine that no BMC is going to restart.
func (in *Installer) Serve(ctx context.Context) error {
	for {
		err := in.Run(ctx)
		if err == nil || ctx.Err() != nil {
			return err
		}
		unwanted := in.Launched != nil && in.past.task == nil
		if !unwanted && !in.past.task.GetWriteImage().GetNoBmc() {
			return err
		}
		if !in.past.overwroteOS {
			return in.goBack(err)
		}
		in.say("stopped: %v", err)
		in.say("the old OS is gone, and the machine has no BMC; waiting for another attempt")
		in.Token, err = in.awaitToken(ctx)
		if err != nil {
			return err
		}
	}
}

func (in *Installer) goBack(cause error) error {
	in.say("going back to the old OS, which is untouched: %v", cause)
	return in.Starter.Reboot()
}

var tokenArgument = regexp.MustCompile(`\bmetalrun\.token=(\w+)`)

// awaitToken reads the machine's boot script, as its firmware would, until that offers the installer again.
func (in *Installer) awaitToken(ctx context.Context) (string, error) {
	conn, err := in.dial()
	if err != nil {
		return "", fmt.Errorf("wait for another attempt: %w", err)
	}
	defer conn.Close()
	edge := v1.NewBootServiceClient(conn)
	for {
		asking, cancel := context.WithTimeout(ctx, 30*time.Second)
		script, _ := edge.GetBootScript(asking, &v1.GetBootScriptRequest{Mac: in.BootMAC.String()}) // the next round asks again
		cancel()
		if match := tokenArgument.FindSubmatch(script.GetData()); match != nil && string(match[1]) != in.Token {
			return string(match[1]), nil
		}
		if err := loop.Pause(ctx, 2*time.Second, nil); err != nil {
			return "", err
		}
	}
}
