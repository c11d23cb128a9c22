package store

import (
	"context"
	"strings"

	"github.com/jackc/pgx/v5"
	"google.golang.org/protobuf/types/known/timestamppb"

	"github.com/metalrun/metalrun/gen/db"
	v1 "github.com/metalrun/metalrun/gen/metalrun/v1"
	"github.com/metalrun/metalrun/internal/control/filter"
	"github.com/metalrun/metalrun/providers"
)

var pins = table[*v1.Pin]{
	noun:    "pin",
	from:    "pins",
	key:     "peer",
	columns: "identity, offered, pinned_at",
	fields:  withFields(textFields("peer", "identity", "offered"), filter.Schema{"pinned_at": timeField("pinned_at")}),
	scan: func(row pgx.Row, key *string) (*v1.Pin, error) {
		var pin db.Pin
		if err := row.Scan(&pin.Peer, &pin.Identity, &pin.Offered, &pin.PinnedAt); err != nil {
			return nil, err
		}
		*key = pin.Peer
		return pinOf(pin), nil
	},
}

func pinOf(row db.Pin) *v1.Pin {
	return &v1.Pin{Peer: row.Peer, Identity: row.Identity, Offered: row.Offered, PinnedAt: timestamppb.New(row.PinnedAt)}
}

// Pin returns the pin of a peer.
func (s *Store) Pin(ctx context.Context, peer string) (*v1.Pin, error) {
	return pins.get(ctx, s.pool, peer)
}

// Pins returns a page of pins.
func (s *Store) Pins(ctx context.Context, query Query) (Page[*v1.Pin], error) {
	return pins.list(ctx, s.pool, query)
}

// OfferPin pins an identity if the peer has none, and otherwise notes one that differs. It returns the pin.
func (s *Store) OfferPin(ctx context.Context, peer, identity string) (*v1.Pin, error) {
	// Most offers are no news, and need no write. If this read fails, the write decides.
	pin, err := s.Pin(ctx, peer)
	if err == nil && (pin.GetIdentity() == identity || pin.GetOffered() == identity) {
		return pin, nil
	}
	err = s.inTx(ctx, func(t *tx) error {
		row, err := t.OfferPin(ctx, peer, identity)
		if err != nil {
			return err
		}
		pin = pinOf(row)
		if pin.GetIdentity() == identity {
			t.emitPin("pin.taken", pin)
		} else {
			t.emitPin("pin.refused", pin)
		}
		return nil
	})
	return pin, err
}

// AcceptPin replaces the identity that a peer must show.
func (s *Store) AcceptPin(ctx context.Context, peer, identity string) (pin *v1.Pin, err error) {
	err = s.inTx(ctx, func(t *tx) error {
		t.deferErr(t.SetPin(ctx, peer, identity))
		pin, err = pins.get(ctx, t, peer)
		if err != nil {
			return err
		}
		t.emitPin("pin.accepted", pin)
		return nil
	})
	return pin, err
}

// pinNewOS trusts the host key of an OS just installed. Without one, it pins anew at first use.
func (t *tx) pinNewOS(ctx context.Context, machineID, hostKey string) {
	peer := providers.SSHPeer(machineID)
	if hostKey == "" {
		t.deferErr(t.DeletePin(ctx, peer))
		return
	}
	t.deferErr(t.SetPin(ctx, peer, hostKey))
	t.emitPin("pin.taken", &v1.Pin{Peer: peer, Identity: hostKey})
}

func (t *tx) emitPin(eventType string, pin *v1.Pin) {
	event := &v1.Event{Type: eventType, ResourceId: pin.GetPeer(), Snapshot: &v1.Event_Pin{Pin: pin}}
	if id, ok := strings.CutPrefix(pin.GetPeer(), providers.SSHPeer("")); ok {
		event.MachineId = id
	}
	t.emit(event)
}
