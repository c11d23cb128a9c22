package api

import (
	"context"
	"regexp"
	"strings"

	v1 "github.com/metalrun/metalrun/gen/metalrun/v1"
	"github.com/metalrun/metalrun/internal/control/secrets"
	"github.com/metalrun/metalrun/internal/fault"
	"github.com/metalrun/metalrun/providers"
)

type pinService struct {
	v1.UnimplementedPinServiceServer
	*API
}

func (s pinService) ListPins(ctx context.Context, req *v1.ListPinsRequest) (*v1.ListPinsResponse, error) {
	pins, next, err := list(ctx, req, s.Store.Pins)
	return &v1.ListPinsResponse{Pins: pins, NextPageToken: next}, err
}

var certificateDigest = regexp.MustCompile(`^sha256:[0-9a-f]{64}$`)

func (s pinService) AcceptPin(ctx context.Context, req *v1.AcceptPinRequest) (*v1.Pin, error) {
	if strings.HasPrefix(req.GetPeer(), providers.BMCPeer("")) {
		digest := strings.ToLower(req.GetIdentity())
		if !certificateDigest.MatchString(digest) {
			return nil, fault.Invalid("identity", `must be "sha256:" and the certificate's digest in hex`)
		}
		return s.Store.AcceptPin(ctx, req.GetPeer(), digest)
	}
	key, err := secrets.CanonicalSSHKey(req.GetIdentity())
	if err != nil {
		return nil, fault.Invalid("identity", "%v", err)
	}
	return s.Store.AcceptPin(ctx, req.GetPeer(), key)
}
