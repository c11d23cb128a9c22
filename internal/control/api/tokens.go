package api

import (
	"cmp"
	"context"
	"crypto/rand"
	"strings"
	"time"

	"google.golang.org/protobuf/types/known/timestamppb"

	v1 "github.com/metalrun/metalrun/gen/metalrun/v1"
	"github.com/metalrun/metalrun/internal/control/auth"
	"github.com/metalrun/metalrun/internal/fault"
)

type tokenService struct {
	v1.UnimplementedTokenServiceServer
	*API
}

const defaultTokenLife = 90 * 24 * time.Hour

func (s tokenService) CreateToken(ctx context.Context, req *v1.CreateTokenRequest) (*v1.Token, error) {
	asked := req.GetToken()
	token := &v1.Token{
		Name:       asked.GetName(),
		Role:       strings.ToLower(asked.GetRole()),
		CustomerId: asked.GetCustomerId(),
		ExpiresAt:  cmp.Or(asked.GetExpiresAt(), timestamppb.New(time.Now().Add(defaultTokenLife))),
	}
	if !token.GetExpiresAt().IsValid() || token.GetExpiresAt().AsTime().Before(time.Now()) {
		return nil, fault.Invalid("token.expires_at", "must be in the future")
	}
	if auth.Role(token.GetRole()) == auth.Edge && token.GetCustomerId() != "" {
		return nil, fault.Invalid("token.customer_id", "an edge serves every machine, and cannot be a tenant's")
	}
	secret := auth.TokenPrefix + rand.Text() + rand.Text()
	if err := s.Store.CreateToken(ctx, token, secret); err != nil {
		return nil, err
	}
	_ = s.Callers.Load(ctx) // its event does the same a moment later
	token.Secret = secret
	return token, nil
}

func (s tokenService) ListTokens(ctx context.Context, req *v1.ListTokensRequest) (*v1.ListTokensResponse, error) {
	tokens, next, err := list(ctx, req, s.Store.Tokens)
	return &v1.ListTokensResponse{Tokens: tokens, NextPageToken: next}, err
}

func (s tokenService) RevokeToken(ctx context.Context, req *v1.RevokeTokenRequest) (*v1.Token, error) {
	token, err := s.Store.RevokeToken(ctx, req.GetTokenId())
	if err != nil {
		return nil, err
	}
	s.Callers.Revoke(auth.TokenKey(token.GetTokenId()))
	return token, nil
}

func (s tokenService) RevokeJwt(ctx context.Context, req *v1.RevokeJwtRequest) (*v1.RevokeJwtResponse, error) {
	if req.GetExpiresAt() != nil && !req.GetExpiresAt().IsValid() {
		return nil, fault.Invalid("expires_at", "is not a time")
	}
	if err := s.Store.RevokeJWT(ctx, req.GetJwtId(), req.GetExpiresAt()); err != nil {
		return nil, err
	}
	s.Callers.Revoke(auth.JWTKey(req.GetJwtId()))
	return &v1.RevokeJwtResponse{}, nil
}

func (s tokenService) GetCaller(ctx context.Context, _ *v1.GetCallerRequest) (*v1.Caller, error) {
	caller := auth.CallerOf(ctx)
	reply := &v1.Caller{Name: caller.Name, Role: string(caller.Role), CustomerId: caller.Tenant}
	if !caller.Expires.IsZero() {
		reply.ExpiresAt = timestamppb.New(caller.Expires)
	}
	return reply, nil
}
