package cli

import (
	"cmp"
	"context"
	"fmt"
	"strings"

	"github.com/spf13/cobra"

	v1 "github.com/metalrun/metalrun/gen/metalrun/v1"
	"github.com/metalrun/metalrun/internal/control/lifecycle"
)

var imageView = view[*v1.Image]{"IMAGE URL CHECKSUM PHASE SIZE BOOTS NOTE", func(i *v1.Image) []string {
	status := i.GetStatus()
	contents := status.GetContents()
	var phase, size string
	if status != nil {
		phase = status.GetPhase().String()
	}
	if contents != nil {
		size = fmt.Sprintf("%.1fGiB", float64(contents.GetSizeBytes())/(1<<30))
	}
	boots := strings.Trim(strings.Join(contents.GetBootModes(), ",")+","+contents.GetArchitecture(), ",")
	note := status.GetMessage()
	if status.GetPhase() == v1.ImageStatus_PREPARING {
		note = lifecycle.DescribeProgress(status)
	}
	sum := cmp.Or(i.GetSha256(), i.GetSha256Url(), i.GetChecksum(), i.GetChecksumUrl())
	return []string{i.GetImageId(), i.GetUrl(), sum, phase, size, boots, note}
}}

func (a *app) imageCommand() *cobra.Command {
	return group("image", "Keep the OS images",
		a.addImageCommand(),
		getCommand(a, "IMAGE", "Show an image", a.getImage),
		listCommand(a, imageView, "image_id=debian-*", a.listImages),
		a.deleteCommand("IMAGE", forcePastPlans, a.deleteImage),
	)
}

func (a *app) deleteImage(ctx context.Context, id string, force bool) error {
	_, err := a.api.Images.DeleteImage(ctx, &v1.DeleteImageRequest{ImageId: id, Force: force})
	return err
}
