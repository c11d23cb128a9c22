package store

import (
	"context"
	"time"

	v1 "github.com/metalrun/metalrun/gen/metalrun/v1"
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

// LoginState is how a scan's login to a BMC went. It is the type of the event that records it.
type LoginState string

// The states. A login stays LoginTried if its answer never came.
const (
	LoginTried    LoginState = "discovery.login_tried"
	LoginAccepted LoginState = "discovery.login_accepted"
	LoginRefused  LoginState = "discovery.login_refused"
)

// NoteScanLogin records a login, so that later scans and other executors know of it.
func (s *Store) NoteScanLogin(ctx context.Context, bmc, credentialID string, state LoginState) error {
	return s.inTx(ctx, func(t *tx) error {
		t.emit(&v1.Event{
			Type:       string(state),
			ResourceId: bmc,
			Message:    "credential " + credentialID,
			Snapshot:   &v1.Event_Credential{Credential: &v1.Credential{CredentialId: credentialID}},
		})
		return nil
	})
}

// ScanLogins returns how the last login with each credential went at a BMC, since some time. It leaves out
// a credential that has been saved again, which may have another password.
func (s *Store) ScanLogins(ctx context.Context, bmc string, since time.Time) (map[string]LoginState, error) {
	if err := s.Relay(ctx); err != nil {
		return nil, err
	}
	last := map[string]Event{}
	err := s.eachDiscoveryEvent(ctx, bmc, func(event Event) {
		if event.GetTs().AsTime().After(since) {
			last[event.GetCredential().GetCredentialId()] = event
		}
	})
	if err != nil {
		return nil, err
	}
	states := map[string]LoginState{}
	for id, login := range last {
		changes, err := s.History(ctx, "credential", id, login.Seq)
		if err != nil {
			return nil, err
		}
		if len(changes) == 0 {
			states[id] = LoginState(login.GetType())
		}
	}
	return states, nil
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
