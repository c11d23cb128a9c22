package api

import (
	"context"
	"net/url"
	"strings"

	"google.golang.org/protobuf/types/known/emptypb"

	v1 "github.com/metalrun/metalrun/gen/metalrun/v1"
	"github.com/metalrun/metalrun/internal/fault"
)

type imageService struct {
	v1.UnimplementedImageServiceServer
	*API
}

func (s imageService) PutImage(ctx context.Context, req *v1.PutImageRequest) (*v1.Image, error) {
	image := req.GetImage()
	image.Sha256 = strings.ToLower(image.GetSha256())
	if err := checkURL("image.url", image.GetUrl()); err != nil {
		return nil, err
	}
	hasDigest := image.GetSha256() != ""
	hasDigestURL := image.GetSha256Url() != ""
	if hasDigest == hasDigestURL {
		return nil, fault.Invalid("image.sha256", "exactly one of sha256 and sha256_url is required")
	}
	if hasDigestURL {
		if err := checkURL("image.sha256_url", image.GetSha256Url()); err != nil {
			return nil, err
		}
	}
	if err := s.Store.PutImage(ctx, image); err != nil {
		return nil, err
	}
	return image, nil
}

func checkURL(field, text string) error {
	const wanted = "must be an http or https URL, or a path on the boot edge such as /files/debian.raw.zst"
	u, err := url.Parse(text)
	if err != nil {
		return fault.Invalid(field, wanted)
	}
	if u.User != nil {
		return fault.Invalid(field, "must not hold a login, because it is shown in replies and logs")
	}
	onWeb := (u.Scheme == "http" || u.Scheme == "https") && u.Hostname() != ""
	onEdge := strings.HasPrefix(text, "/") && u.Host == ""
	if !onWeb && !onEdge {
		return fault.Invalid(field, wanted)
	}
	return nil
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
