package installer

import (
	"context"
	"errors"
	"fmt"
	"strings"

	v1 "github.com/metalrun/metalrun/gen/metalrun/v1"
	"github.com/metalrun/metalrun/internal/fault"
	"github.com/metalrun/metalrun/internal/installer/disk"
)

// erase wipes the disks that the task names, after it has found every one of them.
func (s *session) erase(ctx context.Context, whole *v1.Task, outcome *v1.Outcome) error {
	task, present := whole.GetErase(), outcome.GetHardware().GetDisks()
	var chosen []*v1.Disk
	if task.GetAllDisks() {
		chosen = present
	}
	for i, hints := range task.GetDisks() {
		one, err := disk.Choose(present, hints)
		if err != nil {
			return fault.Permanent(fmt.Errorf("erase.disks[%d]: %w; nothing was erased", i, err))
		}
		chosen = append(chosen, one)
	}
	if len(chosen) == 0 {
		return fault.Permanent(errors.New("the machine has no disk that the installer can see; nothing was erased"))
	}
	// Where the root disk is not known for certain, any of these may hold the OS.
	root, _ := disk.Choose(present, whole.GetRootDisk())

	full := strings.EqualFold(task.GetMode(), "full")
	for _, one := range chosen {
		s.logf("erasing %s", disk.Describe(one))
		if err := s.report(ctx, &v1.ReportRequest{OverwritingOs: root == nil || root == one}); err != nil {
			return err
		}
		target, err := s.open(one)
		if err != nil {
			return err
		}
		if err = disk.WipeSignatures(target); err == nil && full {
			err = disk.WipeAll(ctx, target, s.progress("zeroed", target.Size))
		}
		if err := errors.Join(err, target.Close()); err != nil {
			return err
		}
	}
	outcome.Summary = fmt.Sprintf("cleared the partition tables and signatures of %.3500s", disk.Describe(chosen...))
	if full {
		outcome.Summary = fmt.Sprintf("wrote zeros over %.3500s", disk.Describe(chosen...))
	}
	return nil
}
