package cli

import (
	"context"
	"strconv"
	"time"

	"github.com/spf13/cobra"

	v1 "github.com/metalrun/metalrun/gen/metalrun/v1"
)

var eventView = view[*v1.Event]{"TIME TYPE RESOURCE ACTOR MESSAGE", func(e *v1.Event) []string {
	return []string{formatTime(e.GetTs()), e.GetType(), e.GetResourceId(), e.GetActor(), e.GetMessage()}
}}

func (a *app) eventsCommand() *cobra.Command {
	var filter, machine string
	var since time.Duration
	var limit int
	var follow bool
	cmd := a.apiCommand("events", "Show who changed what, newest first", func(ctx context.Context, _ []string) error {
		if filter != "" {
			filter = "(" + filter + ")"
		}
		if machine != "" {
			filter += " machine_id=" + strconv.Quote(machine)
		}
		if since > 0 {
			filter += " ts>=" + time.Now().Add(-since).UTC().Format(time.RFC3339)
		}
		if follow {
			return printStream(ctx, a, eventView, a.api.WatchEvents(ctx, filter, ""))
		}
		events, err := listAll(ctx, a.listEvents, filter, limit)
		if err != nil {
			return err
		}
		return eventView.print(a, events...)
	})
	cmd.Example = "  metalrun events --machine m-1 --since 24h"
	cmd.Flags().StringVar(&filter, "filter", "", `which to show, such as "type=run.*"`)
	cmd.Flags().StringVar(&machine, "machine", "", "only those of this machine")
	cmd.Flags().DurationVar(&since, "since", 0, "only those this recent")
	cmd.Flags().IntVar(&limit, "limit", 1000, "the most to show; 0 for all")
	cmd.Flags().BoolVarP(&follow, "follow", "f", false, "show new ones as they happen")
	return cmd
}
