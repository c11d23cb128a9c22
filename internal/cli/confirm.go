package cli

import (
	"bufio"
	"cmp"
	"context"
	"errors"
	"fmt"
	"os"
	"slices"
	"strings"

	v1 "github.com/metalrun/metalrun/gen/metalrun/v1"
	"github.com/metalrun/metalrun/internal/control/lifecycle"
)

// erasures says what steps would destroy on a machine, or if that is nil, on each of many.
func erasures(steps []*v1.Step, machine *v1.Machine, image string) (lost []string) {
	for _, step := range steps {
		erase := cmp.Or(step.GetErase(), step.GetRma().GetErase())
		mode := " (" + cmp.Or(erase.GetMode(), "metadata") + " erase)"
		switch {
		case step.GetRepave() != nil:
			image := cmp.Or(step.GetRepave().GetImage(), image, machine.GetSpec().GetImage(), "of its spec")
			lost = append(lost, describeRootDisk(machine)+", overwritten with the image "+image)
		case erase.GetAllDisks():
			lost = append(lost, "every disk"+mode)
		}
		for _, hints := range erase.GetDisks() {
			lost = append(lost, fmt.Sprintf("the disk that matches {%v}%s", hints, mode))
		}
	}
	return lost
}

func describeRootDisk(machine *v1.Machine) string {
	if hints := machine.GetSpec().GetRootDisk(); hints != nil {
		return fmt.Sprintf("the root disk, which matches {%v}", hints)
	}
	if disks := machine.GetStatus().GetHardware().GetDisks(); len(disks) == 1 {
		disk := disks[0]
		return fmt.Sprintf("the root disk, %s of %d GB with serial %q", disk.GetModel(), disk.GetSizeBytes()/1e9, disk.GetSerial())
	}
	return "the root disk"
}

// confirm asks before anything is lost. The warnings have been shown, and it repeats the gravest.
func (a *app) confirm(ctx context.Context, where string, lost, warnings []string) error {
	if len(lost) == 0 {
		return nil
	}
	question := fmt.Sprintf("On %s, this erases:\n  - %s\n", where, strings.Join(lost, "\n  - "))
	if slices.ContainsFunc(warnings, func(warning string) bool { return strings.HasSuffix(warning, lifecycle.NoWayBack) }) {
		question += "A machine with no BMC has no way back if this fails.\n"
	}
	question += "Go on? [y/N] "
	fmt.Fprint(os.Stderr, stripControls(question))
	answers := make(chan string, 1)
	go func() {
		answer, _ := bufio.NewReader(a.in).ReadString('\n')
		answers <- strings.ToLower(strings.TrimSpace(answer))
	}()
	select {
	case answer := <-answers:
		if answer == "y" || answer == "yes" {
			return nil
		}
	case <-ctx.Done():
	}
	return errors.New("nothing was started; --yes skips the question")
}
