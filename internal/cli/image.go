package cli

import (
	"context"

	"github.com/spf13/cobra"

	v1 "github.com/metalrun/metalrun/gen/metalrun/v1"
)

var imageView = view[*v1.Image]{"IMAGE URL CHECKSUM", func(i *v1.Image) []string {
	return []string{i.GetImageId(), i.GetUrl(), i.GetSha256() + i.GetSha256Url()}
}}

func (a *app) imageCommand() *cobra.Command {
	return group("image", "Keep the OS images",
		a.addImageCommand(),
		getCommand(a, "IMAGE", "Show an image", a.getImage),
		listCommand(a, imageView, "image_id=debian-*", a.listImages),
		a.deleteCommand("IMAGE", forcePastPlans, a.deleteImage),
	)
}

func (a *app) addImageCommand() *cobra.Command {
	image := &v1.Image{}
	cmd := a.apiCommand("add IMAGE", "Store an image, or replace it", func(ctx context.Context, args []string) error {
		image.ImageId = args[0]
		stored, err := a.putImage(ctx, image)
		if err != nil {
			return err
		}
		return imageView.print(a, stored)
	})
	cmd.Example = "  metalrun image add debian-12 --url /files/debian-12.raw.zst --sha256-url /files/SHA256SUMS"
	cmd.Flags().StringVar(&image.Url, "url", "", "URL of the image, or its path on the boot edge")
	cmd.Flags().StringVar(&image.Sha256, "sha256", "", "checksum of the file")
	cmd.Flags().StringVar(&image.Sha256Url, "sha256-url", "", "URL of a checksum file that lists it")
	return cmd
}

func (a *app) deleteImage(ctx context.Context, id string, force bool) error {
	_, err := a.api.Images.DeleteImage(ctx, &v1.DeleteImageRequest{ImageId: id, Force: force})
	return err
}
