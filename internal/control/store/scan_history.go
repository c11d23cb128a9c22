package store

import (
	"context"
)

// ScannedMachines returns the ids of the machines that a scan has stored a finding for.
func (s *Store) ScannedMachines(ctx context.Context, scanID string) (map[string]bool, error) {
	if err := s.Relay(ctx); err != nil {
		return nil, err
	}
	ids := map[string]bool{}
	err := s.eachDiscoveryEvent(ctx, scanID, func(event Event) {
		if id := event.GetFinding().GetMachineId(); id != "" {
			ids[id] = true
		}
	})
	return ids, err
}

func (s *Store) eachDiscoveryEvent(ctx context.Context, id string, visit func(Event)) error {
	var after int64
	for {
		history, err := s.History(ctx, "discovery", id, after)
		if err != nil {
			return err
		}
		for _, event := range history {
			visit(event)
			after = event.Seq
		}
		if !MayHaveMore(history) {
			return nil
		}
	}
}
