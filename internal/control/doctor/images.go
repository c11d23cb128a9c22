package doctor

import (
	"time"

	v1 "github.com/metalrun/metalrun/gen/metalrun/v1"
	"github.com/metalrun/metalrun/internal/control/lifecycle"
	"github.com/metalrun/metalrun/internal/control/store"
)

// checkImages only warns of one that is bad, since nothing may need it.
func (d *diagnosis) checkImages() error {
	count := 0
	err := store.Each(d.ctx, d.Store.Images, "", func(image *v1.Image) {
		count++
		if status := image.GetStatus(); status.GetPhase() == v1.ImageStatus_FAILED {
			d.note(v1.Check_WARNING, "image "+image.GetImageId(), status.GetMessage(), mendImage)
		}
	})
	if err != nil {
		return err
	}
	if count == 0 {
		d.note(v1.Check_WARNING, "images", "there is none to repave with", "metalrun image add")
	} else {
		d.ok("images", "%d registered", count)
	}
	return nil
}

const mendImage = "mend its file, or replace it with: metalrun image add"

// checkImageOf has the edges look at a machine's image, as they would for a run.
func (d *diagnosis) checkImageOf(machine *v1.Machine) {
	id := machine.GetSpec().GetImage()
	if id == "" {
		d.note(v1.Check_WARNING, "image", "it has none, so each repave must name one", "set spec.image")
		return
	}
	image, err := d.Store.RecheckImage(d.ctx, id, 15*time.Second)
	if err != nil {
		d.note(v1.Check_FAILED, "image", err.Error(), "metalrun image add "+id)
		return
	}
	status := image.GetStatus()
	if err := lifecycle.CheckFit(status.GetContents(), machine, lifecycle.BootMode(machine)); err != nil {
		d.note(v1.Check_FAILED, "image", id+" "+err.Error(), "set spec.image")
		return
	}
	switch {
	case status.GetPhase() == v1.ImageStatus_FAILED:
		d.note(v1.Check_FAILED, "image", id+" cannot be used: "+status.GetMessage(), mendImage)
	case status.GetPhase() == v1.ImageStatus_PREPARING:
		d.ok("image", "%s is being prepared, and a run would wait for it: %s", id, lifecycle.DescribeProgress(status))
	case status.GetPhase() == v1.ImageStatus_DIRECT:
		d.note(v1.Check_WARNING, "image", id+" is not prepared: "+status.GetMessage(), "check that the machine can reach its url")
	case status.GetMessage() != "":
		d.note(v1.Check_WARNING, "image", id+" is prepared, but "+status.GetMessage(), "check its url from each edge")
	default:
		d.ok("image", "%s is prepared", id)
	}
}
