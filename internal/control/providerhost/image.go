package providerhost

import (
	"context"
	"fmt"

	v1 "github.com/metalrun/metalrun/gen/metalrun/v1"
	"github.com/metalrun/metalrun/internal/control/lifecycle"
	"github.com/metalrun/metalrun/internal/control/steps"
	"github.com/metalrun/metalrun/internal/control/store"
)

// ImageRefusal is a refusal that rests on what the edges last saw of an image, which may have changed since.
type ImageRefusal struct {
	error
	ImageID string
}

func (r ImageRefusal) Unwrap() error { return r.error }

// checkImage refuses a step whose image is known to be bad, or not to fit the machine.
func checkImage(ctx context.Context, step steps.Step, facts store.Facts) error {
	id := step.Uses().Image
	// A rollout may hold another version than the latest. Its runs check that one before they drain.
	if id == "" || !step.Can.UsesProfiles || step.Run.GetRolloutId() != "" {
		return nil
	}
	status, err := facts.ImageStatus(ctx, id)
	if err != nil {
		return err
	}
	refuse := func(why string) error {
		return ImageRefusal{error: step.Refuse("image " + id + " " + why), ImageID: id}
	}
	if status.GetPhase() == v1.ImageStatus_FAILED {
		return refuse("cannot be used: " + status.GetMessage())
	}
	if err := lifecycle.CheckFit(status.GetContents(), step.Machine, lifecycle.BootMode(step.Machine)); err != nil {
		return refuse(err.Error())
	}
	if status.GetPhase() == v1.ImageStatus_DIRECT && status.GetContents() == nil {
		const format = "image %s is unchecked, so a wrong checksum would show only once the old OS is gone: %s"
		addWarnings(step.Run, []string{fmt.Sprintf(format, id, status.GetMessage())})
	}
	return nil
}
