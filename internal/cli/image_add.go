package cli

import (
	"context"
	"errors"
	"fmt"
	"os"
	"time"

	"github.com/spf13/cobra"

	v1 "github.com/metalrun/metalrun/gen/metalrun/v1"
	"github.com/metalrun/metalrun/internal/control/lifecycle"
	"github.com/metalrun/metalrun/internal/process/loop"
)

// imageAdder is the command "image add".
type imageAdder struct {
	*app
	image        v1.Image
	file, caFile string
	detach       bool
}

func (a *app) addImageCommand() *cobra.Command {
	adder := &imageAdder{app: a}
	cmd := a.apiCommand("add IMAGE", "Store an image, or replace it, and follow its preparation", adder.add)
	cmd.Example = "  metalrun image add debian-13 --file debian-13-generic-amd64.qcow2\n" +
		"  metalrun image add debian-12 --url /files/debian-12.raw.zst --checksum-url /files/SHA512SUMS"
	image := &adder.image
	flags := cmd.Flags()
	flags.StringVar(&adder.file, "file", "", "file on this computer to upload, in place of a URL")
	flags.StringVar(&image.Url, "url", "", "http, https or oci URL of the image, or its path on the boot edge")
	flags.StringVar(&image.Checksum, "checksum", "", "SHA-256 or SHA-512 of the file")
	flags.StringVar(&image.ChecksumUrl, "checksum-url", "", "URL of a checksum file that lists it")
	flags.StringVar(&image.Sha256, "sha256", "", "as --checksum, for a SHA-256")
	flags.StringVar(&image.Sha256Url, "sha256-url", "", "as --checksum-url")
	flags.StringVar(&image.CredentialRef, "credential", "", "credential that the edges log in to its server with")
	flags.StringVar(&adder.caFile, "ca-file", "", "authority of its server's certificate, if that is a private one")
	flags.StringVar(&image.ProxyUrl, "proxy", "", "URL of a proxy to fetch it through")
	flags.BoolVarP(&adder.detach, "detach", "d", false, "return once it is stored")
	cmd.MarkFlagsOneRequired("file", "url")
	for _, ofDownloads := range []string{"url", "checksum-url", "sha256-url", "credential", "ca-file", "proxy"} {
		cmd.MarkFlagsMutuallyExclusive("file", ofDownloads)
	}
	return cmd
}

func (a *imageAdder) add(ctx context.Context, args []string) error {
	a.image.ImageId = args[0]
	if a.caFile != "" {
		pem, err := a.readText(a.caFile)
		if err != nil {
			return fmt.Errorf("--ca-file: %w", err)
		}
		a.image.CaPem = string(pem)
	}
	image, err := a.store(ctx)
	if err != nil {
		return err
	}
	if !a.detach {
		image, err = a.follow(ctx, image)
		if err != nil {
			return err
		}
	}
	if err := imageView.print(a.app, image); err != nil {
		return err
	}
	return a.judge(image.GetStatus())
}

func (a *imageAdder) store(ctx context.Context) (*v1.Image, error) {
	if a.file != "" {
		return a.upload(ctx)
	}
	return a.putImage(ctx, &a.image)
}

// follow shows an image's preparation until that ends, or no edge is there to do it.
func (a *imageAdder) follow(ctx context.Context, image *v1.Image) (*v1.Image, error) {
	progress := newMeter()
	defer progress.clearPanel()
	for pause := 50 * time.Millisecond; ; pause = min(2*pause, 500*time.Millisecond) {
		status := image.GetStatus()
		if status.GetPhase() != v1.ImageStatus_PREPARING || lifecycle.HasNoEdge(status) {
			return image, nil
		}
		progress.show(int64(status.GetDoneBytes()), int64(status.GetTotalBytes()), lifecycle.DescribeProgress(status))
		if err := loop.Pause(ctx, pause, nil); err != nil {
			return nil, errors.New("the image is stored, and the edges go on preparing it; see: metalrun image list")
		}
		var err error
		image, err = a.getImage(ctx, image.GetImageId())
		if err != nil {
			return nil, err
		}
	}
}

// judge fails for an image that is bad. One whose file is not there yet may be added first, and its file copied later.
func (a *imageAdder) judge(status *v1.ImageStatus) error {
	if status.GetPhase() != v1.ImageStatus_FAILED {
		return nil
	}
	if !status.GetMissing() {
		return fmt.Errorf("the image is stored, and cannot be used: %s", status.GetMessage())
	}
	warn("the image cannot be used yet, and each run will look again: " + status.GetMessage())
	if _, err := os.Stat(a.image.GetUrl()); err == nil {
		warn("--url is a path on the boot edge; to upload the file of that name on this computer, use --file")
	}
	return nil
}

// meter is a progress bar on a terminal, and elsewhere a line now and then.
type meter struct {
	*screen
	lastLine time.Time
}

func newMeter() *meter { return &meter{screen: newScreen(os.Stderr), lastLine: time.Now()} }

func (m *meter) show(done, total int64, text string) {
	if m.terminal == nil && time.Since(m.lastLine) < 5*time.Second {
		return
	}
	m.lastLine = time.Now()
	if total == 0 {
		done = 0 // the bar stays empty while the size is unknown
	}
	m.status(done, total, text)
}
