package api

import (
	"context"

	"google.golang.org/protobuf/types/known/emptypb"

	v1 "github.com/metalrun/metalrun/gen/metalrun/v1"
	"github.com/metalrun/metalrun/internal/control/secrets"
	"github.com/metalrun/metalrun/internal/fault"
	"github.com/metalrun/metalrun/providers"
)

type credentialService struct {
	v1.UnimplementedCredentialServiceServer
	*API
}

func (s credentialService) PutCredential(ctx context.Context, req *v1.PutCredentialRequest) (*v1.Credential, error) {
	credential := req.GetCredential()
	credential.PublicKey = ""
	switch {
	case credential.GetCredentialId() == providers.OwnCredential:
		return nil, errOwnCredential
	case credential.GetPrivateKey() != "":
		publicKey, err := secrets.SSHPublicKey(credential.GetPrivateKey())
		if err != nil {
			return nil, fault.Invalid("credential.private_key", "%v", err)
		}
		credential.PublicKey = publicKey
	case credential.GetPassword() == "" && !credential.GetSshAgent():
		return nil, fault.Invalid("credential.password", "one of password, private_key and ssh_agent is required")
	}
	return s.Store.PutCredential(ctx, credential)
}

var errOwnCredential = fault.FailedPrecondition.Errorf(
	"the credential %s opens each OS that metalrun installs, and cannot be changed", providers.OwnCredential)

func (s credentialService) GetCredential(ctx context.Context, req *v1.GetCredentialRequest) (*v1.Credential, error) {
	return s.Store.Credential(ctx, req.GetCredentialId())
}

func (s credentialService) ListCredentials(ctx context.Context, req *v1.ListCredentialsRequest) (*v1.ListCredentialsResponse, error) {
	credentials, next, err := list(ctx, req, s.Store.Credentials)
	return &v1.ListCredentialsResponse{Credentials: credentials, NextPageToken: next}, err
}

func (s credentialService) DeleteCredential(ctx context.Context, req *v1.DeleteCredentialRequest) (*emptypb.Empty, error) {
	if req.GetCredentialId() == providers.OwnCredential {
		return nil, errOwnCredential
	}
	if err := s.Store.DeleteCredential(ctx, req.GetCredentialId()); err != nil {
		return nil, err
	}
	return &emptypb.Empty{}, nil
}
