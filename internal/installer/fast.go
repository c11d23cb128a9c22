package installer

import (
	"context"
	"errors"
	"fmt"
	"time"

	v1 "github.com/metalrun/metalrun/gen/metalrun/v1"
	"github.com/metalrun/metalrun/internal/boot/diskhint"
	"github.com/metalrun/metalrun/internal/process/loop"
)

// Starter leaves the installer for an OS. Kexec and Reboot return only if they fail.
type Starter interface {
	// Load gives the kernel the one that a disk would boot, and says which that is.
	Load(root *v1.Disk, uefi bool) (string, error)
	// Kexec starts that.
	Kexec() error
	// Reboot goes through the firmware.
	Reboot() error
}

// loadOS makes ready to start the OS that has been written. What stands in the way is no failure of the task.
func (s *session) loadOS(task *v1.Task, hardware *v1.Hardware) *v1.FirstBoot {
	loaded, err := s.tryLoadOS(task, hardware)
	if err != nil {
		s.logf("the new OS cannot be started by kexec: %v", err)
		return &v1.FirstBoot{Obstacle: errorText(err)}
	}
	s.logf("loaded %s", loaded)
	return &v1.FirstBoot{ByKexec: true}
}

func (s *session) tryLoadOS(task *v1.Task, hardware *v1.Hardware) (loaded string, err error) {
	// This parses an image's files, and the kernel panics if init ends.
	defer func() {
		if cause := recover(); cause != nil {
			err = fmt.Errorf("its boot loader could not be read: %v", cause)
		}
	}()
	root, err := diskhint.Choose(hardware.GetDisks(), task.GetRootDisk())
	if err != nil {
		return "", err
	}
	return s.Starter.Load(root, hardware.GetBootMode() == "uefi")
}

var errRunOver = errors.New("the run has ended, so the new OS is not started")

// startOS does that if the task asks for it, once the control plane has recorded the OS. Otherwise its host key could be lost.
func (s *session) startOS(ctx context.Context, task *v1.WriteImageTask, firstBoot *v1.FirstBoot) error {
	if !firstBoot.GetByKexec() && !task.GetNoBmc() {
		return nil
	}
	verdict, err := s.awaitVerdict(ctx)
	if err != nil {
		return err
	}
	obstacle := errRunOver
	switch {
	case verdict == v1.ReportResponse_START && firstBoot.GetByKexec():
		s.say("starting the new OS by kexec")
		obstacle = s.Starter.Kexec()
	case verdict == v1.ReportResponse_START:
		obstacle = errors.New(firstBoot.GetObstacle())
	}
	if !task.GetNoBmc() {
		return obstacle
	}
	// Nothing else could get the machine out of the installer.
	s.say("rebooting into the new OS: %v", obstacle)
	return s.Starter.Reboot()
}

func (s *session) awaitVerdict(ctx context.Context) (v1.ReportResponse_Verdict, error) {
	for pause := 50 * time.Millisecond; ; pause = min(2*pause, time.Second) {
		var reply *v1.ReportResponse
		err := s.callUntilAnswered(ctx, func(ctx context.Context) (err error) {
			reply, err = s.api.Report(ctx, &v1.ReportRequest{Sequence: 1, AsksToStart: true})
			return err
		})
		if err != nil {
			return 0, err
		}
		// An apiserver that is being upgraded may not know the question.
		if verdict := reply.GetVerdict(); verdict == v1.ReportResponse_START || verdict == v1.ReportResponse_RUN_OVER {
			return verdict, nil
		}
		if err := loop.Pause(ctx, pause, nil); err != nil {
			return 0, err
		}
	}
}

// say writes to the console alone.
func (in *Installer) say(format string, args ...any) {
	fmt.Fprintf(in.Console, "metalrun: "+format+"\n", args...)
}
