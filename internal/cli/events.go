package cli

import (
	"context"
	"fmt"
	"iter"
	"strconv"
	"strings"
	"time"

	"github.com/spf13/cobra"
	"google.golang.org/protobuf/proto"

	v1 "github.com/metalrun/metalrun/gen/metalrun/v1"
)

var eventView = view[*v1.Event]{"TIME TYPE RESOURCE ACTOR MESSAGE", func(e *v1.Event) []string {
	return []string{when(e.GetTs()), e.GetType(), e.GetResourceId(), e.GetActor(), e.GetMessage()}
}}

func (a *app) eventsCommand() *cobra.Command {
	var filter, machine string
	var since time.Duration
	var limit int
	var follow bool
	cmd := a.call("events", "Show who changed what, newest first", func(ctx context.Context, _ []string) error {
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
		events, err := lister[*v1.Event](a.listEvents).all(ctx, filter, limit)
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

// printStream prints one line for each message, until Ctrl-C.
func printStream[T proto.Message](ctx context.Context, a *app, v view[T], stream iter.Seq2[T, error]) error {
	for item, err := range stream {
		if err == nil && a.format == "table" {
			_, err = fmt.Fprintln(a.out, plain(strings.Join(v.row(item), "  ")))
		} else if err == nil {
			err = a.encode(item)
		}
		if err != nil && ctx.Err() == nil {
			return err
		}
	}
	return nil
}
