package api

import (
	"context"
	"errors"
	"io"
	"slices"
	"sync"
	"time"

	"google.golang.org/grpc"

	v1 "github.com/metalrun/metalrun/gen/metalrun/v1"
	"github.com/metalrun/metalrun/internal/control/auth"
	"github.com/metalrun/metalrun/internal/control/identity"
	"github.com/metalrun/metalrun/internal/control/store"
	"github.com/metalrun/metalrun/internal/fault"
	"github.com/metalrun/metalrun/internal/process/loop"
	"github.com/metalrun/metalrun/providers"
)

type consoleService struct {
	v1.UnimplementedConsoleServiceServer
	*API
}

type consoleStream = grpc.BidiStreamingServer[v1.AttachConsoleRequest, v1.ConsoleOutput]

func (s consoleService) CreateConsoleToken(ctx context.Context, req *v1.CreateConsoleTokenRequest) (*v1.ConsoleToken, error) {
	machine, err := s.Store.Machine(ctx, req.GetMachineId())
	if err != nil {
		return nil, err
	}
	if _, err := s.consoleOf(ctx, machine); err != nil {
		return nil, err
	}
	return s.Store.IssueConsoleToken(ctx, machine, auth.CallerOf(ctx).Key)
}

// consoleOf refuses a console that may be another machine's.
func (s consoleService) consoleOf(ctx context.Context, machine *v1.Machine) (providers.Console, error) {
	id := machine.GetMachineId()
	can, err := s.Site.Open(machine)
	if err != nil {
		return nil, err
	}
	if can.Console == nil || machine.GetStatus().GetPhase() == v1.MachineStatus_RETIRED {
		return nil, fault.FailedPrecondition.Errorf("machine %s has no console: it is retired, "+
			"or its provider lacks the Console capability for it; check spec.bmc_endpoint", id)
	}
	conflicts, err := s.Store.Facts().Conflicts(ctx, id)
	if err != nil {
		return nil, err
	}
	for _, conflict := range conflicts {
		if conflict.Field == identity.BMC {
			why := conflict.Describe(machine.GetSpec().GetCustomerId())
			return nil, fault.FailedPrecondition.Errorf("the console may not be that of machine %s: %s", id, why)
		}
	}
	return can.Console, nil
}

func (s consoleService) AttachConsole(stream consoleStream) (err error) {
	ctx, end := context.WithCancelCause(stream.Context())
	defer end(nil)
	// The console's token is this call's only credential, so a caller without one is not waited for.
	tokens := make(chan string, 1)
	keys := newKeystrokes()
	go keys.receive(stream, tokens)
	var token string
	select {
	case token = <-tokens:
	case <-time.After(10 * time.Second):
	case <-ctx.Done():
	}
	defer keys.Close()
	held, err := s.Store.OpenConsole(ctx, token)
	if err != nil {
		return err
	}
	defer func() {
		closing, cancel := context.WithTimeout(context.WithoutCancel(ctx), 5*time.Second)
		defer cancel()
		reason := "the holder left"
		if err != nil && !errors.Is(err, context.Canceled) {
			reason = err.Error()
		}
		_ = held.Close(closing, reason) // otherwise the hold lapses
	}()
	holder, err := s.Callers.Recall(ctx, held.CallerKey())
	if err != nil {
		return err
	}
	stopGuarding := s.Callers.Guard(holder, end)
	defer stopGuarding()
	console, err := s.consoleOf(ctx, held.Machine)
	if ctx.Err() != nil {
		return context.Cause(ctx)
	}
	if err != nil {
		return err
	}

	limit := time.AfterFunc(s.MaxConsole, func() {
		end(fault.FailedPrecondition.Errorf("the console has been open for its limit of %s", s.MaxConsole))
	})
	defer limit.Stop()
	var renewing sync.WaitGroup
	renewing.Go(func() { end(s.keepRenewing(ctx, held)) })
	screen := screen{ctx: ctx, stream: stream}
	sayAttached := func() { _, _ = screen.Write(nil) }
	err = console.Attach(ctx, keys, screen, sayAttached)
	if ctx.Err() != nil {
		err = context.Cause(ctx)
	} else if err != nil {
		err = fault.FailedPrecondition.Errorf("console: %v", err)
	}
	end(nil)
	renewing.Wait()
	return err
}

// keepRenewing renews the hold on a console, at once when the machine changes, and returns why it could not.
func (s consoleService) keepRenewing(ctx context.Context, held *store.Console) error {
	changed, stop := s.Feed.Signal(func(event store.Event) bool {
		return event.GetMachine().GetMachineId() == held.Machine.GetMachineId()
	})
	defer stop()
	for {
		bounded, cancel := context.WithTimeout(ctx, store.ConsoleHold/2)
		err := store.Persist(bounded, func() error { return held.Renew(bounded) })
		cancel()
		if err != nil {
			return err
		}
		if err := loop.Pause(ctx, store.ConsoleHold/3, changed); err != nil {
			return err
		}
	}
}

// keystrokes is what the holder types.
type keystrokes struct {
	*io.PipeReader
	typed *io.PipeWriter
}

func newKeystrokes() keystrokes {
	reader, writer := io.Pipe()
	return keystrokes{reader, writer}
}

// receive passes on the token of the first message, or "" if none comes, and then the keys of every message.
func (k keystrokes) receive(stream consoleStream, token chan<- string) {
	defer k.typed.Close()
	input, err := stream.Recv()
	token <- input.GetToken()
	for err == nil {
		if len(input.GetData()) > 0 {
			if _, err := k.typed.Write(input.GetData()); err != nil {
				return
			}
		}
		input, err = stream.Recv()
	}
}

// screen is where the machine's output goes, while the console is open.
type screen struct {
	ctx    context.Context
	stream consoleStream
}

// Write gives up with the console, so that a holder who stops reading cannot keep it.
func (s screen) Write(data []byte) (int, error) {
	if s.ctx.Err() != nil {
		return 0, context.Cause(s.ctx)
	}
	output := &v1.ConsoleOutput{Data: slices.Clone(data)}
	sent := make(chan error, 1)
	go func() { sent <- s.stream.Send(output) }()
	select {
	case err := <-sent:
		return len(data), err
	case <-s.ctx.Done():
		return 0, context.Cause(s.ctx)
	}
}
