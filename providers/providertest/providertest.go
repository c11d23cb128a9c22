// Package providertest tests providers and drivers with no database. It has a Site and a Job in memory,
// and the suite that every provider must pass.
package providertest

import (
	"context"
	"fmt"
	"sync"

	v1 "github.com/metalrun/metalrun/gen/metalrun/v1"
	"github.com/metalrun/metalrun/providers"
)

// Site lends credentials and keeps pins.
type Site struct {
	Credentials []*v1.Credential
	Clusters    []*v1.Cluster

	pins sync.Map
}

// Credential returns one of Credentials.
func (s *Site) Credential(_ context.Context, id string) (*v1.Credential, error) {
	for _, credential := range s.Credentials {
		if credential.GetCredentialId() == id {
			return credential, nil
		}
	}
	return nil, providers.Permanent(fmt.Errorf("there is no credential %q", id))
}

// Cluster returns one of Clusters.
func (s *Site) Cluster(_ context.Context, id string) (*v1.Cluster, error) {
	for _, cluster := range s.Clusters {
		if cluster.GetClusterId() == id {
			return cluster, nil
		}
	}
	return nil, providers.Permanent(fmt.Errorf("there is no cluster %q", id))
}

// Image makes up an image for any id.
func (s *Site) Image(_ context.Context, id string) (*v1.Image, error) {
	return &v1.Image{ImageId: id, Url: "/files/" + id}, nil
}

// Pinned returns a peer's pin.
func (s *Site) Pinned(_ context.Context, peer string) (string, error) {
	pinned, _ := s.pins.Load(peer)
	identity, _ := pinned.(string)
	return identity, nil
}

// Trust pins at first use.
func (s *Site) Trust(_ context.Context, peer, identity string) error {
	pinned, _ := s.pins.LoadOrStore(peer, identity)
	if pinned != identity {
		return providers.ErrPinChanged
	}
	return nil
}
