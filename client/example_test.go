package client_test

import (
	"context"
	"fmt"
	"log"
	"os"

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
	run, err := api.StartRun(ctx, &v1.StartRunRequest{RequestId: "ticket-4711", MachineId: "m-1", Type: "REPAVE", Image: "debian-12"})
	if err != nil {
		log.Fatal(err)
	}
	for chunk, err := range api.Logs(ctx, run.GetRunId()) {
		if err != nil {
			log.Fatal(err)
		}
		os.Stdout.Write(chunk.GetData())
	}
	if run, err = api.Wait(ctx, run.GetRunId()); err != nil {
		log.Fatal(err)
	}
	fmt.Println(run.GetPhase())
}
