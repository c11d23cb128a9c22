package store

import (
	"bytes"
	"context"
	"crypto/rand"
	"errors"
	"time"

	"github.com/jackc/pgx/v5"
	"google.golang.org/protobuf/types/known/timestamppb"

	"github.com/metalrun/metalrun/gen/db"
	v1 "github.com/metalrun/metalrun/gen/metalrun/v1"
	"github.com/metalrun/metalrun/internal/control/lifecycle"
	"github.com/metalrun/metalrun/internal/fault"
)

// ConsoleTokenLife is how long a console's token may wait to be used.
const ConsoleTokenLife = 5 * time.Minute

// ConsoleHold is how long a hold on a console lasts unless it is renewed.
const ConsoleHold = 15 * time.Second

// IssueConsoleToken returns a token that opens a machine's console once, for the holder of a bearer token.
func (s *Store) IssueConsoleToken(ctx context.Context, machine *v1.Machine, callerKey string) (*v1.ConsoleToken, error) {
	id := machine.GetMachineId()
	customer := machine.GetSpec().GetCustomerId()
	token := &v1.ConsoleToken{Token: rand.Text()}
	err := s.inTx(ctx, func(t *tx) error {
		expires, err := t.InsertConsoleToken(ctx, db.InsertConsoleTokenParams{
			TokenHash:  hashToken(token.GetToken()),
			MachineID:  id,
			CustomerID: customer,
			Actor:      actorOf(ctx),
			CallerKey:  callerKey,
			Seconds:    ConsoleTokenLife.Seconds(),
		})
		if err != nil {
			return err
		}
		token.ExpiresAt = timestamppb.New(expires)
		t.emit(&v1.Event{Type: "console.token_issued", ResourceId: id, MachineId: id, CustomerId: customer})
		return nil
	})
	return token, err
}

// Console is the hold on one machine's console.
type Console struct {
	Machine *v1.Machine // as it was when the console opened

	store *Store
	token db.ConsoleToken
}

// OpenConsole spends a token on its machine's console. A token is not spent while another holds that.
func (s *Store) OpenConsole(ctx context.Context, token string) (*Console, error) {
	c := &Console{store: s}
	err := s.inTx(ctx, func(t *tx) (err error) {
		c.token, err = t.SpendConsoleToken(ctx, hashToken(token))
		if errors.Is(err, pgx.ErrNoRows) {
			return fault.Unauthenticated.Errorf("the console's token is unknown, spent or expired; ask for a new one")
		}
		if err != nil {
			return err
		}
		c.emit(t, "console.opened", "")
		c.Machine, err = c.acquire(ctx, t)
		return err
	})
	return c, err
}

// CallerKey names the bearer token that asked for the console.
func (c *Console) CallerKey() string { return c.token.CallerKey }

// Renew extends the hold, or says why it has ended.
func (c *Console) Renew(ctx context.Context) error {
	return c.store.inTx(ctx, func(t *tx) error {
		_, err := c.acquire(ctx, t)
		return err
	})
}

// acquire takes the console or extends the hold on it, and returns its machine.
func (c *Console) acquire(ctx context.Context, t *tx) (*v1.Machine, error) {
	id := c.token.MachineID
	machine, err := machines.get(ctx, t, id)
	switch {
	case err != nil:
		return nil, err
	case !inUse(machine):
		return nil, fault.FailedPrecondition.Errorf("machine %s has been retired", id)
	case machine.GetSpec().GetCustomerId() != c.token.CustomerID:
		return nil, fault.FailedPrecondition.Errorf("machine %s has changed customer", id)
	}
	holder, err := t.HoldConsole(ctx, db.HoldConsoleParams{
		MachineID: id,
		TokenHash: c.token.TokenHash,
		Actor:     c.token.Actor,
		Seconds:   ConsoleHold.Seconds(),
	})
	if err != nil {
		return nil, err
	}
	if !bytes.Equal(holder.TokenHash, c.token.TokenHash) {
		return nil, fault.FailedPrecondition.Errorf("the console of machine %s is held by %s", id, holder.Actor)
	}
	return machine, nil
}

// Close ends the hold, and records why.
func (c *Console) Close(ctx context.Context, reason string) error {
	return c.store.inTx(ctx, func(t *tx) error {
		c.emit(t, "console.closed", reason)
		return t.ReleaseConsole(ctx, c.token.MachineID, c.token.TokenHash)
	})
}

// emit records an event in the name of whoever asked for the token.
func (c *Console) emit(t *tx, eventType, message string) {
	t.actor = c.token.Actor
	t.emit(&v1.Event{
		Type:       eventType,
		ResourceId: c.token.MachineID,
		MachineId:  c.token.MachineID,
		CustomerId: c.token.CustomerID,
		Message:    lifecycle.Printable(message),
	})
}
