package main

import (
	"context"
	"encoding/json"
	"errors"
	"io"
	"time"

	"github.com/metalrun/metalrun/internal/boot/launch"
)

// system is what the orders act on.
type system interface {
	survey(ctx context.Context, order *launch.Survey) (*launch.Findings, error)
	load(ctx context.Context, order *launch.Load) error
	start(order *launch.Start) error
	unload() error
}

const (
	// The executor waits for the edges before it sends Load, and only for its database before Start.
	loadPatience  = 30 * time.Minute
	startPatience = time.Minute
)

var (
	errHungUp     = errors.New("the executor has hung up")
	errOutOfOrder = errors.New("the launcher does not know that order at this point")
)

// conversation is the launcher's side of one.
type conversation struct {
	orders  chan launch.Order
	replies *json.Encoder
}

// converse carries out the executor's orders, until the OS is stopping, one is refused, or no more come.
func converse(in io.Reader, out io.Writer, host system) error {
	ctx, hangUp := context.WithCancelCause(context.Background())
	defer hangUp(nil)
	c := conversation{orders: make(chan launch.Order), replies: json.NewEncoder(out)}
	go func() {
		c.readOrders(ctx, in)
		hangUp(errHungUp)
	}()

	err := c.follow(ctx, host)
	if err == nil || errors.Is(err, errHungUp) {
		return nil
	}
	return c.replies.Encode(launch.Reply{Refusal: err.Error()})
}

func (c conversation) readOrders(ctx context.Context, in io.Reader) {
	lines := json.NewDecoder(in)
	for {
		var order launch.Order
		if err := lines.Decode(&order); err != nil {
			return
		}
		select {
		case c.orders <- order:
		case <-ctx.Done():
			return
		}
	}
}

func (c conversation) follow(ctx context.Context, host system) error {
	order, err := c.answer(ctx, launch.Reply{}, startPatience)
	if err != nil {
		return err
	}
	if order.Survey == nil {
		return errOutOfOrder
	}
	findings, err := host.survey(ctx, order.Survey)
	if err != nil {
		return err
	}

	order, err = c.answer(ctx, launch.Reply{Findings: findings}, loadPatience)
	if err != nil {
		return err
	}
	if order.Load == nil || findings.Stopping {
		return errOutOfOrder
	}
	if err := host.load(ctx, order.Load); err != nil {
		return err
	}
	if err := c.startWhenTold(ctx, host); err != nil {
		unloadErr := host.unload()
		return errors.Join(err, unloadErr)
	}
	return c.replies.Encode(launch.Reply{})
}

func (c conversation) startWhenTold(ctx context.Context, host system) error {
	order, err := c.answer(ctx, launch.Reply{}, startPatience)
	if err != nil {
		return err
	}
	if order.Start == nil {
		return errOutOfOrder
	}
	return host.start(order.Start)
}

// answer sends a reply, and returns the next order.
func (c conversation) answer(ctx context.Context, reply launch.Reply, patience time.Duration) (launch.Order, error) {
	if err := c.replies.Encode(reply); err != nil {
		return launch.Order{}, errHungUp
	}
	select {
	case order := <-c.orders:
		return order, nil
	case <-ctx.Done():
		return launch.Order{}, context.Cause(ctx)
	case <-time.After(patience):
		return launch.Order{}, errors.New("the launcher has waited too long for its next order")
	}
}
