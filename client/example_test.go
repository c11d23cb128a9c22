package client_test

import (
	"context"
	"fmt"
	"log"
	"os"
	"time"

	"github.com/metalrun/metalrun/client"
	v1 "github.com/metalrun/metalrun/gen/metalrun/v1"
)

// Repave a machine, show its log, and report how the run ended. The API may restart at any point.
func Example() {
	ctx := context.Background()
	api, err := client.Dial(os.Getenv("METALRUN_URL"), os.Getenv("METALRUN_TOKEN"))
	if err != nil {
		log.Fatal(err)
	}
	defer api.Close()
	repave := &v1.Step{Name: "os", Kind: &v1.Step_Repave{Repave: &v1.RepaveImage{}}}
	plan := &v1.Plan{PlanId: "os-only", Steps: []*v1.Step{repave}}
	if _, err := api.Plans.CreatePlan(ctx, &v1.CreatePlanRequest{Plan: plan}); err != nil {
		log.Panic(err)
	}
	run, err := api.StartRun(ctx, &v1.StartRunRequest{
		RequestId: "ticket-4711",
		MachineId: "fake-1",
		Type:      "REPAVE",
		PlanId:    "os-only",
		Image:     "debian-12",
	})
	if err != nil {
		log.Panic(err)
	}
	for chunk, err := range api.Logs(ctx, run.GetRunId()) {
		if err != nil {
			log.Panic(err)
		}
		fmt.Printf("%s: %s", chunk.GetStep(), chunk.GetData())
	}
	run, err = api.Wait(ctx, run.GetRunId())
	if err != nil {
		log.Panic(err)
	}
	fmt.Println(run.GetPhase())
	// Output:
	// os: started
	// os: pretended to write image debian-12
	// SUCCEEDED
}

// Have every call outlast a restart of the API.
func ExampleRetryFor() {
	api, err := client.Dial(os.Getenv("METALRUN_URL"), os.Getenv("METALRUN_TOKEN"), client.RetryFor(time.Minute))
	if err != nil {
		log.Fatal(err)
	}
	defer api.Close()
	page, err := api.Machines.ListMachines(context.Background(), &v1.ListMachinesRequest{Filter: "labels.role=worker"})
	if err != nil {
		log.Panic(err)
	}
	for _, machine := range page.GetMachines() {
		fmt.Println(machine.GetMachineId())
	}
	// Output: fake-1
}

// Read the event log from its start. Keep an event's cursor to go on after it.
func ExampleClient_WatchEvents() {
	api, err := client.Dial(os.Getenv("METALRUN_URL"), os.Getenv("METALRUN_TOKEN"))
	if err != nil {
		log.Fatal(err)
	}
	defer api.Close()
	for event, err := range api.WatchEvents(context.Background(), "type=machine.registered", "0") {
		if err != nil {
			log.Panic(err)
		}
		fmt.Println(event.GetActor(), "registered", event.GetMachineId())
		break
	}
	// Output: admin registered fake-1
}
