// Package installer does one task on the machine that it runs on, for one live attempt of a run. It
// takes typed tasks only, and has no shell.
package installer

import (
	"context"
	"crypto/tls"
	"errors"
	"fmt"
	"io"
	"os"
	"slices"
	"strings"
	"time"

	"google.golang.org/grpc/codes"
	"google.golang.org/grpc/status"

	v1 "github.com/metalrun/metalrun/gen/metalrun/v1"
	"github.com/metalrun/metalrun/internal/boot/launch"
	"github.com/metalrun/metalrun/internal/fault"
	"github.com/metalrun/metalrun/internal/installer/disk"
	"github.com/metalrun/metalrun/internal/installer/uefi"
	"github.com/metalrun/metalrun/internal/network/mac"
)

// Machine is the hardware that the installer works on.
type Machine interface {
	Hardware(ctx context.Context) (*v1.Hardware, error)
	Serials() []string
	OpenDisk(name string) (*os.File, error)
	UEFIVariables() (uefi.Variables, error)
	// UndrivenNICs lists the cards whose ports are missing from Hardware.
	UndrivenNICs() []string
	// SetClock sets the kernel's clock, and SaveClock the board's from that.
	SetClock(time.Time) error
	SaveClock() error
}

// Installer is what the boot script told the installer, and where it runs.
type Installer struct {
	// Edge is host:port, and Pin the SHA-256 of the public key of the authority that signs edges.
	Edge, Token, Pin string
	BootMAC          mac.Addr
	Machine          Machine
	Console          io.Writer
	// Starter is for fast repaves.
	Starter Starter
	// Launched is set if the old OS has started the installer.
	Launched *Launched

	past past
	// certificate is from the latest enrolment.
	certificate tls.Certificate
}

// Run enrols, does the task and reports how it went. It stops as soon as the attempt is over.
func (in *Installer) Run(lasting context.Context) error {
	ctx, stop := context.WithCancelCause(lasting)
	defer stop(nil)
	gotTask := in.limitWaitForTask(stop)
	defer gotTask()
	conn, edgeTime, err := in.enroll(ctx)
	if err != nil {
		return err
	}
	defer conn.Close()
	s := &session{
		Installer: in,
		conn:      conn,
		api:       v1.NewInstallerServiceClient(conn),
		boot:      v1.NewBootServiceClient(conn),
		stop:      stop,
	}
	s.setClock(edgeTime)
	task, err := s.watchTask(ctx)
	if err != nil {
		return err
	}
	gotTask()
	in.past.takeTask(task)
	go s.keepReporting(ctx)

	outcome := &v1.Outcome{Launched: in.Launched != nil}
	taskErr := s.doTask(ctx, task, outcome)
	if ctx.Err() != nil {
		return context.Cause(ctx)
	}
	if taskErr != nil {
		outcome.Error = errorText(taskErr)
		outcome.Permanent = fault.IsPermanent(taskErr)
	}
	reportErr := s.report(ctx, &v1.ReportRequest{Outcome: outcome})
	if taskErr != nil {
		return taskErr
	}
	// The outcome ends the attempt, and that news may overtake the reply.
	isOver := status.Code(reportErr) == codes.FailedPrecondition || status.Code(context.Cause(ctx)) == codes.FailedPrecondition
	if reportErr != nil && !isOver {
		return reportErr
	}
	stop(nil)
	return s.startOS(lasting, task.GetWriteImage(), outcome.GetFirstBoot())
}

// errorText is an error as an outcome can carry it: bounded, valid UTF-8, and with no NUL.
func errorText(err error) string {
	text := strings.ReplaceAll(err.Error(), "\x00", "")
	text = fmt.Sprintf("%.4000s", text)
	return strings.ToValidUTF8(text, "")
}

func (s *session) doTask(ctx context.Context, task *v1.Task, outcome *v1.Outcome) error {
	hardware, err := s.Machine.Hardware(ctx)
	if err != nil {
		return err
	}
	if s.Launched != nil && s.Launched.UEFI {
		hardware.BootMode = "uefi"
	}
	outcome.Hardware = hardware
	if err := checkIdentity(task, hardware, s.Machine.Serials()); err != nil {
		return fault.Permanent(err)
	}
	s.logf("this is machine %s, booted by %s", task.GetMachineId(), strings.ToUpper(hardware.GetBootMode()))
	switch task.GetKind().(type) {
	case *v1.Task_Inspect:
		return nil
	case *v1.Task_WriteImage:
		if err := s.writeImage(ctx, task, outcome); err != nil {
			return err
		}
		if task.GetWriteImage().GetStartOs() {
			outcome.FirstBoot = s.loadOS(task, hardware)
		}
		return nil
	case *v1.Task_Erase:
		return s.erase(ctx, task, outcome)
	}
	return fault.Permanent(errors.New("this installer does not know the task; update the edge's installer files"))
}

func checkIdentity(task *v1.Task, hardware *v1.Hardware, serials []string) error {
	hasWantedMAC := func(nic *v1.Nic) bool { return slices.Contains(task.GetMacAddresses(), nic.GetMacAddress()) }
	if !slices.ContainsFunc(hardware.GetNics(), hasWantedMAC) {
		return fmt.Errorf("this is not machine %s: it has none of the MACs %v; nothing was written",
			task.GetMachineId(), task.GetMacAddresses())
	}

	if err := launch.CheckSerial(serials, task.GetSerial()); err != nil {
		return fmt.Errorf("this is not machine %s: %w; check spec.serial and spec.mac_addresses; nothing was written", task.GetMachineId(), err)
	}
	return nil
}

func (s *session) openToWrite(chosen *v1.Disk) (disk.Disk, error) {
	file, err := s.Machine.OpenDisk(chosen.GetName())
	if err != nil {
		return disk.Disk{}, err
	}
	return disk.Disk{File: file, Size: int64(chosen.GetSizeBytes()), Sector: int64(chosen.GetSectorBytes())}, nil
}
