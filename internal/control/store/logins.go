package store

import (
	"context"
	"slices"
	"time"

	"github.com/metalrun/metalrun/gen/db"
	v1 "github.com/metalrun/metalrun/gen/metalrun/v1"
)

// LoginState is how a scan's or a probe's login to a BMC went. It is the type of the event that records it.
type LoginState string

// The states. A login stays LoginTried if its answer never came, and LoginUnsent takes that back.
const (
	LoginTried    LoginState = "discovery.login_tried"
	LoginAccepted LoginState = "discovery.login_accepted"
	LoginRefused  LoginState = "discovery.login_refused"
	LoginUnsent   LoginState = "discovery.login_unsent"
)

// LockoutAt is the fewest failures in a row at which BMCs lock an account.
const LockoutAt = 3

// LoginTarget is a BMC. Another certificate at the same address is another BMC, with accounts of its own.
type LoginTarget struct {
	Address string
	// Certificate is a digest, or "" for whichever BMC is there.
	Certificate string
}

// NoteLogin records a login, so that later scans, probes and other executors know of it.
func (s *Store) NoteLogin(ctx context.Context, bmc LoginTarget, credential *v1.Credential, state LoginState) error {
	id := credential.GetCredentialId()
	// The public key is the BMC's.
	noted := &v1.Credential{CredentialId: id, Username: credential.GetUsername(), PublicKey: bmc.Certificate}
	return s.inTx(ctx, func(t *tx) error {
		t.emit(&v1.Event{
			Type:       string(state),
			ResourceId: bmc.Address,
			Message:    "credential " + id,
			Snapshot:   &v1.Event_Credential{Credential: noted},
		})
		return nil
	})
}

// Logins is what is known of the logins at one BMC.
type Logins struct {
	// Recent and Older say how the last login with each credential went. They leave out a credential that has
	// been saved again, which may have another password.
	Recent, Older map[string]LoginState
	// Failures has, by user, the times of the recent logins that the BMC may have counted towards a lockout.
	Failures map[string][]time.Time
}

// Logins takes for recent those since some time. It sees only the events that have been relayed.
func (s *Store) Logins(ctx context.Context, bmc LoginTarget, since time.Time) (Logins, error) {
	rows, err := s.q.LoginEvents(ctx, bmc.Address)
	if err != nil {
		return Logins{}, err
	}
	logins := Logins{Recent: map[string]LoginState{}, Older: map[string]LoginState{}, Failures: map[string][]time.Time{}}
	last := map[string]Event{}
	for _, row := range slices.Backward(rows) {
		event, err := eventOf(db.ReadEventsRow(row))
		if err != nil {
			return Logins{}, err
		}
		certificate := event.GetCredential().GetPublicKey()
		if certificate != "" && bmc.Certificate != "" && certificate != bmc.Certificate {
			continue
		}
		id := event.GetCredential().GetCredentialId()
		if row.Ts.After(since) {
			logins.count(event, last[id])
		}
		last[id] = event
	}

	for id, login := range last {
		changes, err := s.History(ctx, "credential", id, login.Seq)
		if err != nil {
			return Logins{}, err
		}
		if len(changes) > 0 {
			continue
		}
		if login.GetTs().AsTime().After(since) {
			logins.Recent[id] = LoginState(login.GetType())
		} else {
			logins.Older[id] = LoginState(login.GetType())
		}
	}
	return logins, nil
}

// answerWithin is the longest that the answer to a login is waited for.
const answerWithin = 10 * time.Minute

// count takes an event, and the one before it of the same credential, if any.
func (l Logins) count(event, before Event) {
	user := event.GetCredential().GetUsername()
	at := event.GetTs().AsTime()
	failures := l.Failures[user]
	answersTry := LoginState(before.GetType()) == LoginTried && at.Sub(before.GetTs().AsTime()) < answerWithin
	withoutLast := failures[:max(len(failures)-1, 0)]

	switch state := LoginState(event.GetType()); {
	case state == LoginAccepted:
		delete(l.Failures, user)
	case state == LoginUnsent:
		l.Failures[user] = withoutLast
	case state == LoginRefused && answersTry:
		l.Failures[user] = append(withoutLast, at)
	default:
		l.Failures[user] = append(failures, at)
	}
}
