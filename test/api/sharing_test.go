package api_test

import (
	"fmt"
	"slices"
	"testing"

	"github.com/jackc/pgx/v5"
	"golang.org/x/sync/errgroup"
	"google.golang.org/grpc/codes"
	"google.golang.org/grpc/status"

	"github.com/metalrun/metalrun/client"
	v1 "github.com/metalrun/metalrun/gen/metalrun/v1"
	"github.com/metalrun/metalrun/test/harness"
)

// Concurrent requests share transactions. None may see that: each gets its own outcome and its own event.
func TestConcurrentRequestsDoNotAffectEachOther(t *testing.T) {
	t.Parallel()
	s := harness.New(t)
	s.APIServer().Ready()
	s.Register(`{"machine_id": "owner", "spec": {"mac_addresses": ["02:00:00:00:00:01"]}}`)
	s.Register(`{"machine_id": "locked"}`)
	request := &v1.CreateTokenRequest{Token: &v1.Token{Name: "other", Role: "admin"}}
	token := harness.Must(s.Tokens.CreateToken(s.Ctx, request))(t)
	other := harness.Must(client.Dial(s.APIAddr, token.GetSecret()))(t)
	defer other.Close()
	s.Until("the token is known", func() bool {
		_, err := other.Tokens.GetCaller(s.Ctx, &v1.GetCallerRequest{})
		return err == nil
	})

	database := harness.Must(pgx.Connect(s.Ctx, s.Config.DatabaseURL))(t)
	defer database.Close(s.Ctx)
	harness.Must(database.Exec(s.Ctx, "BEGIN; SELECT FROM machines WHERE machine_id = 'locked' FOR UPDATE"))(t)
	var blocked, calls errgroup.Group
	blocked.Go(func() error {
		_, err := s.StartRun(s.Ctx, &v1.StartRunRequest{MachineId: "locked", Type: "REBOOT"})
		return err
	})
	for i := range 300 {
		calls.Go(func() error {
			api, actor := s.Client, "admin"
			if i%2 == 1 {
				api, actor = other, "token:other"
			}
			machine := &v1.Machine{MachineId: fmt.Sprint("m-", i)}
			wantRegister, wantStart := codes.OK, codes.OK
			if i%50 == 0 {
				machine.Spec = &v1.MachineSpec{MacAddresses: []string{"020000000001"}}
				wantRegister, wantStart = codes.AlreadyExists, codes.NotFound
			}
			_, registerErr := api.Machines.RegisterMachine(s.Ctx, &v1.RegisterMachineRequest{Machine: machine})
			run, startErr := api.StartRun(s.Ctx, &v1.StartRunRequest{MachineId: machine.GetMachineId(), Type: "REBOOT"})
			anothersRun := startErr == nil && run.GetMachineId() != machine.GetMachineId()
			if status.Code(registerErr) != wantRegister || status.Code(startErr) != wantStart || anothersRun {
				return fmt.Errorf("%v: %w; %w", machine, registerErr, startErr)
			}
			events, err := api.Events.ListEvents(s.Ctx, &v1.ListEventsRequest{Filter: "machine_id=" + machine.GetMachineId()})
			byAnother := slices.ContainsFunc(events.GetEvents(), func(e *v1.Event) bool { return e.GetActor() != actor })
			if (len(events.GetEvents()) > 0) != (startErr == nil) || byAnother {
				return fmt.Errorf("%s made %v", actor, events)
			}
			return err
		})
	}
	s.OK(calls.Wait())
	harness.Must(database.Exec(s.Ctx, "ROLLBACK"))(t)
	s.OK(blocked.Wait())
}

func TestValidateOnlyStartsNothing(t *testing.T) {
	t.Parallel()
	s := harness.New(t)
	s.APIServer().Ready()
	s.Register(`{"machine_id": "m"}`)
	req := &v1.StartRunRequest{RequestId: "r", MachineId: "m", Type: "RMA", ValidateOnly: true}
	trial := harness.Must(s.StartRun(s.Ctx, req))(t)
	events := harness.Must(s.Events.ListEvents(s.Ctx, &v1.ListEventsRequest{Filter: "machine_id=m"}))(t)
	if trial.GetRunId() != "" || trial.GetPlanId() != "default-rma-v1" || len(events.GetEvents()) != 1 {
		t.Fatal(trial, events)
	}
	req.ValidateOnly = false
	run := harness.Must(s.StartRun(s.Ctx, req))(t)
	req.ValidateOnly = true
	if replay := harness.Must(s.StartRun(s.Ctx, req))(t); replay.GetRunId() != run.GetRunId() {
		t.Fatal(replay)
	}
}
