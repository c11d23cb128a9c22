// Package providertest has a Site and a Job in memory, for testing drivers with no database.
package providertest

import (
	"context"
	"crypto/rand"
	"fmt"
	"sync"

	v1 "github.com/metalrun/metalrun/gen/metalrun/v1"
	"github.com/metalrun/metalrun/providers"
)

// Site lends credentials and keeps pins.
type Site struct {
	providers.Site
	Credentials []*v1.Credential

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

// Pinned returns a peer's pin.
func (s *Site) Pinned(_ context.Context, peer string) (string, error) {
	pinned, _ := s.pins.Load(peer)
	identity, _ := pinned.(string)
	return identity, nil
}

// Trust pins at first use.
func (s *Site) Trust(_ context.Context, peer, identity string) error {
	if pinned, _ := s.pins.LoadOrStore(peer, identity); pinned != identity {
		return providers.ErrPinChanged
	}
	return nil
}

// Job keeps checkpoints. It has no edges and no installer.
type Job struct {
	providers.Job
	Checkpoints map[string]string

	id string
}

// NewJob returns a job with a new id.
func NewJob() *Job { return &Job{id: rand.Text(), Checkpoints: map[string]string{}} }

// ID names the job.
func (j *Job) ID() string { return j.id }

// Logf drops the line.
func (j *Job) Logf(string, ...any) {}

// Record saves a checkpoint.
func (j *Job) Record(ctx context.Context, name, value string) error {
	j.Checkpoints[name] = value
	return ctx.Err()
}

// Recall returns a checkpoint.
func (j *Job) Recall(name string) (string, bool) {
	value, ok := j.Checkpoints[name]
	return value, ok
}
