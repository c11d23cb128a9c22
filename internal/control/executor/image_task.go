package executor

import (
	"cmp"
	"context"
	"strings"

	v1 "github.com/metalrun/metalrun/gen/metalrun/v1"
	"github.com/metalrun/metalrun/internal/control/store"
	"github.com/metalrun/metalrun/internal/image/checksum"
)

// holdToVersion makes a task, which may be nil, name the version of its image that the run has settled on.
func (j *job) holdToVersion(ctx context.Context, task *v1.WriteImageTask) error {
	if task == nil {
		return nil
	}
	held, err := j.heldImage(ctx, task.GetImage().GetImageId())
	if err != nil {
		return err
	}
	// A run that an executor of the first release began has settled on none.
	if held != nil {
		task.Image = held.Image
		task.PreparedVersion = held.Version()
		task.ExpectedChecksum = expectedChecksum(held)
	}
	spellForOlderInstallers(task.GetImage())
	task.Image.Status = nil
	return nil
}

// expectedChecksum lets an installer that downloads the image see from a list of either algorithm that it has moved.
func expectedChecksum(held *store.HeldImage) string {
	if sha512 := held.Image.GetStatus().GetContents().GetSha512(); sha512 != "" {
		return checksum.Sum{Algorithm: checksum.SHA512, Hex: sha512}.String()
	}
	return held.Checksum
}

// spellForOlderInstallers fills in sha256 or sha256_url, which are all that the first release's installer knows. It
// prefers the first, and later installers a list.
func spellForOlderInstallers(image *v1.Image) {
	image.Sha256Url = cmp.Or(image.GetSha256Url(), image.GetChecksumUrl())
	if sum, err := checksum.Parse(image.GetChecksum()); err == nil && sum.Algorithm == checksum.SHA256 {
		image.Sha256 = sum.Hex
	}
	// One that it can read is left to it: held to a version that has moved, it would find out only after the wipe.
	readsList := image.GetSha256Url() != "" && image.GetChecksumUrl() == "" && !strings.Contains(image.GetSha256Url(), "512")
	if !readsList {
		image.Sha256 = cmp.Or(image.GetSha256(), image.GetStatus().GetContents().GetVersion())
	}
}
