package installer

import (
	"context"
	"errors"
	"fmt"
	"strings"

	v1 "github.com/metalrun/metalrun/gen/metalrun/v1"
	"github.com/metalrun/metalrun/internal/boot/diskhint"
	"github.com/metalrun/metalrun/internal/fault"
	"github.com/metalrun/metalrun/internal/installer/disk"
)

// erase wipes the disks that the task names, after it has found every one of them.
func (s *session) erase(ctx context.Context, task *v1.Task, outcome *v1.Outcome) error {
	present := outcome.GetHardware().GetDisks()
	chosen, err := disksToErase(task.GetErase(), present)
	if err != nil {
		return fault.Permanent(err)
	}
	// Where the root disk is not known for certain, any of these may hold the OS.
	root, _ := diskhint.Choose(present, task.GetRootDisk())

	full := strings.EqualFold(task.GetErase().GetMode(), "full")
	for _, one := range chosen {
		s.logf("erasing %s", diskhint.Describe(one))
		mayHoldOS := root == nil || root == one
		if err := s.report(ctx, &v1.ReportRequest{OverwritingOs: mayHoldOS}); err != nil {
			return err
		}
		target, err := s.openToWrite(one)
		if err != nil {
			return err
		}
		wipeErr := s.wipe(ctx, target, full)
		if err := errors.Join(wipeErr, target.Close()); err != nil {
			return err
		}
	}
	if full {
		outcome.Summary = fmt.Sprintf("wrote zeros over %.3500s", diskhint.Describe(chosen...))
	} else {
		outcome.Summary = fmt.Sprintf("cleared the partition tables and signatures of %.3500s", diskhint.Describe(chosen...))
	}
	return nil
}

func disksToErase(task *v1.Erase, present []*v1.Disk) ([]*v1.Disk, error) {
	var chosen []*v1.Disk
	if task.GetAllDisks() {
		chosen = present
	}
	for i, hints := range task.GetDisks() {
		one, err := diskhint.Choose(present, hints)
		if err != nil {
			return nil, fmt.Errorf("erase.disks[%d]: %w; nothing was erased", i, err)
		}
		chosen = append(chosen, one)
	}
	if len(chosen) == 0 {
		return nil, errors.New("the machine has no disk that the installer can see; nothing was erased")
	}
	return chosen, nil
}

func (s *session) wipe(ctx context.Context, target disk.Disk, full bool) error {
	if err := disk.WipeSignatures(target); err != nil {
		return err
	}
	if !full {
		return nil
	}
	return disk.WipeAll(ctx, target, s.progress("zeroed", target.Size))
}
