package kea

import (
	"context"

	v1 "github.com/metalrun/metalrun/gen/metalrun/v1"
)

// Syncer syncs again and again. With Persist it also makes up for a config file that an earlier sync failed to write,
// which comparing with Kea's memory cannot show.
type Syncer struct {
	Config Config
	// written starts as false, since the executor that synced before may have failed.
	written bool
}

// Sync is Config.Sync.
func (s *Syncer) Sync(ctx context.Context, entries []*v1.BootEntry) (Result, error) {
	wasWritten := s.written
	s.written = false
	result, err := s.Config.Sync(ctx, entries)
	if err != nil {
		return result, err
	}
	if s.Config.Persist && !wasWritten && !result.Changed() {
		if err := s.Config.call(ctx, "config-write", nil, nil); err != nil {
			return result, err
		}
	}
	s.written = true
	return result, nil
}
