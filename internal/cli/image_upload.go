package cli

import (
	"context"
	"crypto/sha256"
	"crypto/sha512"
	"encoding/hex"
	"fmt"
	"io"
	"os"

	"golang.org/x/sync/errgroup"
	"google.golang.org/grpc/codes"
	"google.golang.org/grpc/status"

	v1 "github.com/metalrun/metalrun/gen/metalrun/v1"
	"github.com/metalrun/metalrun/internal/control/lifecycle"
	"github.com/metalrun/metalrun/internal/image/checksum"
)

// upload stores the image with its file, which is sent only if the site does not have it yet.
func (a *imageAdder) upload(ctx context.Context) (*v1.Image, error) {
	file, err := os.Open(a.file)
	if err != nil {
		return nil, fmt.Errorf("--file: %w", err)
	}
	defer file.Close()
	info, err := file.Stat()
	if err != nil {
		return nil, fmt.Errorf("--file: %w", err)
	}
	if !info.Mode().IsRegular() || info.Size() == 0 {
		return nil, fmt.Errorf("--file: %s is empty, or is no plain file", a.file)
	}
	digest, err := a.hash(ctx, file, info.Size())
	if err != nil {
		return nil, err
	}

	a.image.Url = lifecycle.UploadScheme + digest
	stored, err := a.putImage(ctx, &a.image)
	if status.Code(err) != codes.FailedPrecondition {
		return stored, err
	}
	if err := a.sendParts(ctx, file, digest, info.Size()); err != nil {
		return nil, err
	}
	return a.putImage(ctx, &a.image)
}

// hash returns a file's SHA-256. It refuses a file that lacks the checksum given for it, which spares the upload.
func (a *imageAdder) hash(ctx context.Context, file *os.File, size int64) (string, error) {
	given := a.image.GetChecksum() + a.image.GetSha256()
	want, err := checksum.Parse(given)
	if given != "" && err != nil {
		return "", fmt.Errorf("the checksum: %w", err)
	}
	own := sha256.New()
	compared, both := own, io.Writer(own)
	if want.Algorithm == checksum.SHA512 {
		compared = sha512.New()
		both = io.MultiWriter(own, compared)
	}

	progress := newMeter()
	defer progress.clearPanel()
	const stride = 32 << 20
	for done := int64(0); done < size; done += stride {
		if ctx.Err() != nil {
			return "", context.Cause(ctx)
		}
		progress.show(done, size, fmt.Sprintf("reading, at %d of %d MiB", done>>20, size>>20))
		if _, err := io.CopyN(both, file, min(stride, size-done)); err != nil {
			return "", fmt.Errorf("read %s: %w", a.file, err)
		}
	}
	if got := hex.EncodeToString(compared.Sum(nil)); given != "" && got != want.Hex {
		return "", fmt.Errorf("checksum mismatch: %s has the %s %s, and not %s; nothing was stored", a.file, want.Algorithm, got, want.Hex)
	}
	return hex.EncodeToString(own.Sum(nil)), nil
}

func (a *imageAdder) sendParts(ctx context.Context, file *os.File, digest string, size int64) error {
	progress := newMeter()
	defer progress.clearPanel()
	group, sending := errgroup.WithContext(ctx)
	group.SetLimit(4)
	for index := range lifecycle.UploadParts(size) {
		if sending.Err() != nil {
			break
		}
		offset := index * lifecycle.UploadPartBytes
		progress.show(offset, size, fmt.Sprintf("uploading, at %d of %d MiB", offset>>20, size>>20))
		group.Go(func() error {
			data := make([]byte, min(lifecycle.UploadPartBytes, size-offset))
			if _, err := file.ReadAt(data, offset); err != nil {
				return fmt.Errorf("read %s: %w", a.file, err)
			}
			part := &v1.UploadImagePartRequest{Sha256: digest, FileBytes: size, Index: int32(index), Data: data}
			_, err := a.api.Images.UploadImagePart(sending, part)
			return err
		})
	}
	if err := group.Wait(); err != nil {
		return err
	}
	return context.Cause(ctx)
}
