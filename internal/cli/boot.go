package cli

import (
	"cmp"
	"context"
	"fmt"
	"io"
	"strings"

	"github.com/spf13/cobra"

	v1 "github.com/metalrun/metalrun/gen/metalrun/v1"
)

var edgeView = view[*v1.Edge]{"EDGE LIVE REVISION LAG MACHINES LAST-SEEN LAST-ERROR", func(e *v1.Edge) []string {
	return []string{
		e.GetEdgeId(), fmt.Sprint(e.GetLive()), fmt.Sprint(e.GetRevision()), fmt.Sprintf("%.1fs", e.GetLagSeconds()),
		fmt.Sprint(e.GetMachineCount()), formatTime(e.GetLastSeen()), e.GetLastError(),
	}
}}

var unknownMacView = view[*v1.UnknownMac]{"MAC IP EDGE FIRST-SEEN LAST-SEEN", func(u *v1.UnknownMac) []string {
	return []string{u.GetMac(), u.GetIp(), u.GetEdgeId(), formatTime(u.GetFirstSeen()), formatTime(u.GetLastSeen())}
}}

func (a *app) edgeCommand() *cobra.Command {
	return group("edge", "See the boot edges",
		listCommand(a, edgeView, "live=false", a.listEdges),
		a.apiCommand("sync", "Have every edge copy the boot tables afresh", a.syncEdges),
	)
}

func (a *app) syncEdges(ctx context.Context, _ []string) error {
	reply, err := a.api.Edges.SyncEdges(ctx, &v1.SyncEdgesRequest{})
	if err != nil {
		return err
	}
	return a.printWhole(reply)
}

func (a *app) bootCommand() *cobra.Command {
	unknown := listCommand(a, unknownMacView, "edge_id=edge-1", a.listUnknownMacs)
	unknown.Use = "unknown"
	unknown.Short = "List MACs that netbooted and belong to no machine; register one to adopt it"
	return group("boot", "See what machines get from the edges",
		unknown,
		a.apiCommand("explain MAC", "Show what a MAC would get, and why", a.explainBoot),
	)
}

func (a *app) explainBoot(ctx context.Context, args []string) error {
	e, err := a.api.Edges.ExplainBoot(ctx, &v1.ExplainBootRequest{Mac: args[0]})
	if err != nil {
		return err
	}
	if a.format != "table" {
		return a.printWhole(e)
	}
	machine := cmp.Or(e.GetMachineId(), "unknown")
	text := fmt.Sprintf("%s (machine %s) boots: %s %s\n", e.GetMac(), machine, e.GetTarget(), e.GetProfileId())
	text += "  - " + strings.Join(e.GetReasons(), "\n  - ") + "\n"
	files := []struct{ name, content string }{
		{"iPXE script", e.GetScript()},
		{"meta-data", e.GetMetaData()},
		{"user-data", e.GetUserData()},
		{"vendor-data", e.GetVendorData()},
		{"network-config", e.GetNetworkConfig()},
	}
	for _, file := range files {
		if file.content != "" {
			text += "\n--- " + file.name + "\n" + strings.TrimSuffix(file.content, "\n") + "\n"
		}
	}
	_, err = io.WriteString(a.out, stripControls(text))
	warn(e.GetWarnings()...)
	return err
}
