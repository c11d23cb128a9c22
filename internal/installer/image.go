package installer

import (
	"context"
	"errors"
	"fmt"

	v1 "github.com/metalrun/metalrun/gen/metalrun/v1"
	"github.com/metalrun/metalrun/internal/boot/diskhint"
	"github.com/metalrun/metalrun/internal/fault"
	"github.com/metalrun/metalrun/internal/installer/disk"
	"github.com/metalrun/metalrun/internal/installer/fetch"
)

// writeImage puts an OS on the root disk. All that can be checked is checked before the first write, and
// the partition table goes on last, so a disk is either as it was, unbootable, or whole.
func (s *session) writeImage(ctx context.Context, whole *v1.Task, outcome *v1.Outcome) error {
	task := whole.GetWriteImage()
	hardware := outcome.GetHardware()
	untouched := func(err error) error { return fmt.Errorf("%w; nothing was written", err) }
	root, err := diskhint.Choose(hardware.GetDisks(), whole.GetRootDisk())
	if err != nil {
		return untouched(fault.Permanent(fmt.Errorf("spec.root_disk: %w", err)))
	}
	target, err := s.openToWrite(root)
	if err != nil {
		return untouched(err)
	}
	defer target.Close()
	if err := s.checkPorts(task.GetNetwork(), hardware); err != nil {
		return untouched(err)
	}
	cidata, err := s.makeSeed(ctx, whole, target.Sector)
	if err != nil {
		return untouched(err)
	}
	hostKey := cidata.HostKey // so that the volume is freed once it is planned
	image, err := s.openImage(ctx, task, hardware, target)
	if err != nil {
		return untouched(err)
	}
	defer image.Close()
	write, err := disk.Plan(target, image.Head(), image.Needs(), cidata.Volume)
	if err != nil {
		return untouched(err)
	}
	if err := checkBoot(image.Boot(), hardware.GetBootMode()); err != nil {
		return untouched(err)
	}

	s.logf("writing image %s to %s", task.GetImage().GetImageId(), diskhint.Describe(root))
	if err := s.report(ctx, &v1.ReportRequest{OverwritingOs: true}); err != nil {
		return err
	}
	if err := write.Clear(); err != nil {
		return fmt.Errorf("clear the partition tables: %w; %s may still have its old ones, and none of the image was written",
			err, root.GetName())
	}
	image.Overflow(fetch.Scratch{File: target.File, End: write.Room()})
	unbootable := func(err error) error {
		return fmt.Errorf("%w; %s is left with no partition table, and will not boot", err, root.GetName())
	}
	if err := write.Copy(ctx, image, s.progress("wrote", max(write.Size(), image.Size()))); err != nil {
		return unbootable(err)
	}
	if err := image.Verify(); err != nil {
		return unbootable(err)
	}

	s.logf("the checksum matches; writing the partition table")
	if err := s.report(ctx, &v1.ReportRequest{}); err != nil {
		return err
	}
	if err := write.Commit(); err != nil {
		// A part of the table may be on the disk.
		wipeErr := disk.WipeSignatures(target)
		return errors.Join(err, wipeErr)
	}
	s.warnOfRivals(root, hardware.GetDisks())
	if hardware.GetBootMode() == "uefi" {
		s.addBootEntry(root)
	}
	s.saveClock()
	if downloaded, ok := image.(*fetch.Image); ok {
		outcome.ImageChecksum = downloaded.Checksum.String()
	}
	outcome.SshHostKey = hostKey
	outcome.Summary = fmt.Sprintf("wrote image %s to %s", task.GetImage().GetImageId(), diskhint.Describe(root))
	return nil
}
