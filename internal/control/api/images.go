package api

import (
	"cmp"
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
	err := checkURL("image.url", image.GetUrl())
	if (image.GetSha256() == "") == (image.GetSha256Url() == "") {
		err = cmp.Or(err, fault.Invalid("image.sha256", "exactly one of sha256 and sha256_url is required"))
	} else if image.GetSha256Url() != "" {
		err = cmp.Or(err, checkURL("image.sha256_url", image.GetSha256Url()))
	}
	if err != nil {
		return nil, err
	}
	return image, s.Store.PutImage(ctx, image)
}

func checkURL(field, text string) error {
	u, err := url.Parse(text)
	switch {
	case err == nil && u.User != nil:
		return fault.Invalid(field, "must not hold a login, because it is shown in replies and logs")
	case err == nil && (u.Scheme == "http" || u.Scheme == "https") && u.Hostname() != "":
		return nil
	case err == nil && strings.HasPrefix(text, "/") && u.Host == "":
		return nil
	}
	return fault.Invalid(field, "must be an http or https URL, or a path on the boot edge such as /files/debian.raw.zst")
}

func (s imageService) GetImage(ctx context.Context, req *v1.GetImageRequest) (*v1.Image, error) {
	return s.Store.Image(ctx, req.GetImageId())
}

func (s imageService) ListImages(ctx context.Context, req *v1.ListImagesRequest) (*v1.ListImagesResponse, error) {
	images, next, err := list(ctx, req, s.Store.Images)
	return &v1.ListImagesResponse{Images: images, NextPageToken: next}, err
}

func (s imageService) DeleteImage(ctx context.Context, req *v1.DeleteImageRequest) (*emptypb.Empty, error) {
	return &emptypb.Empty{}, s.Store.DeleteImage(ctx, req.GetImageId(), req.GetForce())
}
