package api

import (
	"context"
	"errors"
	"time"

	"google.golang.org/protobuf/types/known/emptypb"

	v1 "github.com/metalrun/metalrun/gen/metalrun/v1"
	"github.com/metalrun/metalrun/internal/control/lifecycle"
	"github.com/metalrun/metalrun/internal/control/providerhost"
	"github.com/metalrun/metalrun/internal/fault"
)

type imageService struct {
	v1.UnimplementedImageServiceServer
	*API
}

func (s imageService) PutImage(ctx context.Context, req *v1.PutImageRequest) (*v1.Image, error) {
	image := req.GetImage()
	if err := lifecycle.NormalizeImage(image); err != nil {
		return nil, fault.Within("image", err)
	}
	if err := s.Store.PutImage(ctx, image); err != nil {
		return nil, err
	}
	// Without its status, if it has been deleted already or the database has gone.
	if stored, err := s.Store.Image(ctx, image.GetImageId()); err == nil {
		image.Status = stored.GetStatus()
	}
	return image, nil
}

func (s imageService) GetImage(ctx context.Context, req *v1.GetImageRequest) (*v1.Image, error) {
	return s.Store.Image(ctx, req.GetImageId())
}

func (s imageService) ListImages(ctx context.Context, req *v1.ListImagesRequest) (*v1.ListImagesResponse, error) {
	images, next, err := list(ctx, req, s.Store.Images)
	return &v1.ListImagesResponse{Images: images, NextPageToken: next}, err
}

func (s imageService) DeleteImage(ctx context.Context, req *v1.DeleteImageRequest) (*emptypb.Empty, error) {
	if err := s.Store.DeleteImage(ctx, req.GetImageId(), req.GetForce()); err != nil {
		return nil, err
	}
	return &emptypb.Empty{}, nil
}

func (s imageService) UploadImagePart(ctx context.Context, req *v1.UploadImagePartRequest) (*emptypb.Empty, error) {
	if req.GetFileBytes() > lifecycle.MaxUploadBytes {
		return nil, fault.Invalid("file_bytes", "an upload may have up to %d GiB; compress the file, or put it on a web server",
			lifecycle.MaxUploadBytes>>30)
	}
	left := req.GetFileBytes() - int64(req.GetIndex())*lifecycle.UploadPartBytes
	if left <= 0 {
		return nil, fault.Invalid("index", "lies past the end of a file of %d bytes", req.GetFileBytes())
	}
	if want := min(left, lifecycle.UploadPartBytes); int64(len(req.GetData())) != want {
		return nil, fault.Invalid("data", "part %d must have %d bytes, and has %d", req.GetIndex(), want, len(req.GetData()))
	}
	if err := s.Store.PutImagePart(ctx, req); err != nil {
		return nil, err
	}
	return &emptypb.Empty{}, nil
}

// recheckPatience is how long a call waits for the edges to look at an image again.
const recheckPatience = 3 * time.Second

// withFreshImages makes a call that admits runs. A refusal over an image stands only once the edges have looked at
// that again, since its file may have been mended a moment ago.
func withFreshImages[T any](ctx context.Context, a *API, admit func() (T, error)) (T, error) {
	rechecked := map[string]bool{}
	for {
		result, err := admit()
		refusal, overImage := errors.AsType[providerhost.ImageRefusal](err)
		if !overImage || rechecked[refusal.ImageID] {
			return result, err
		}
		rechecked[refusal.ImageID] = true
		if _, err := a.Store.RecheckImage(ctx, refusal.ImageID, recheckPatience); err != nil {
			return result, err
		}
	}
}
