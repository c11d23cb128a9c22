package cli

import (
	"cmp"
	"context"
	"fmt"
	"maps"
	"slices"
	"strings"

	"github.com/spf13/cobra"

	"github.com/metalrun/metalrun/client"
	v1 "github.com/metalrun/metalrun/gen/metalrun/v1"
)

var scanView = view[*v1.Scan]{"SCAN PHASE PROBED FOUND RANGES CREATED", func(s *v1.Scan) []string {
	var found []string
	for _, outcome := range slices.Sorted(maps.Keys(s.GetCounts())) {
		found = append(found, fmt.Sprint(s.GetCounts()[outcome], " ", strings.ToLower(outcome)))
	}
	return []string{
		s.GetScanId(), s.GetPhase().String(), fmt.Sprint(s.GetProbed(), "/", s.GetTotal()), strings.Join(found, ", "),
		strings.Join(s.GetRequest().GetRanges(), ","), formatTime(s.GetCreatedAt()),
	}
}}

func (a *app) scanCommand() *cobra.Command {
	follow := func(ctx context.Context, args []string) error { return a.followScan(ctx, args[0]) }
	return group("scan", "Discover machines by their BMCs",
		a.startScanCommand(),
		a.apiCommand("get SCAN", "Show a scan", a.showScan),
		listCommand(a, scanView, "phase=RUNNING", a.listScans),
		a.apiCommand("cancel SCAN", "End a scan", a.cancelScan),
		a.apiCommand("follow SCAN", "Show all that a scan finds, until it ends", follow),
	)
}

func (a *app) showScan(ctx context.Context, args []string) error {
	scan, err := a.api.Scans.GetScan(ctx, &v1.GetScanRequest{ScanId: args[0]})
	if err != nil {
		return err
	}
	return scanView.print(a, scan)
}

func (a *app) cancelScan(ctx context.Context, args []string) error {
	scan, err := a.api.Scans.CancelScan(ctx, &v1.CancelScanRequest{ScanId: args[0]})
	if err != nil {
		return err
	}
	return scanView.print(a, scan)
}

func (a *app) startScanCommand() *cobra.Command {
	req := &v1.StartScanRequest{}
	var follow bool
	start := func(ctx context.Context, args []string) error {
		req.RequestId = cmp.Or(req.GetRequestId(), client.NewRequestID())
		req.Ranges = strings.Split(args[0], ",")
		scan, err := a.api.Scans.StartScan(ctx, req)
		if err != nil {
			return err
		}
		if follow {
			return a.followScan(ctx, scan.GetScanId())
		}
		return scanView.print(a, scan)
	}
	cmd := a.apiCommand("start RANGES", "Register the machines of the BMCs in some ranges, separated by commas", start)
	cmd.Example = "  metalrun scan start 192.0.2.0/25 --credential rack-7 --role worker --machine-ips 192.0.2.128/25 --follow"
	flags := cmd.Flags()
	flags.StringSliceVar(&req.CredentialRefs, "credential", nil, "credential to try; may be given three times")
	flags.StringVar(&req.Role, "role", "", "role of new machines")
	flags.StringToStringVarP(&req.Labels, "label", "l", nil, "KEY=VALUE for new machines; may be repeated")
	flags.StringVar(&req.MachineIps, "machine-ips", "", "range from which new machines get their address")
	flags.StringVar(&req.Provider, "provider", "", "provider of new machines, if not datacenter")
	flags.Int32Var(&req.Port, "port", 0, "port of the BMCs, if not the usual one")
	flags.Int32Var(&req.Rate, "rate", 20, "addresses to ask each second")
	flags.BoolVar(&req.PlainHttp, "plain-http", false, "ask without TLS")
	flags.BoolVar(&req.AcceptNewCertificates, "accept-new-certificates", false,
		"trust BMCs whose certificate has changed, as a replaced blade's has")
	flags.BoolVar(&req.AllowLegacyTls, "allow-legacy-tls", false, "log in to BMCs that have only old TLS, and give them ?tls=legacy")
	flags.StringVar(&req.RequestId, "request-id", "", "idempotency key; by default a new one")
	flags.BoolVarP(&follow, "follow", "f", false, "show what it finds; Ctrl-C only detaches")
	return cmd
}

func (a *app) followScan(ctx context.Context, id string) error {
	for event, err := range a.api.WatchScan(ctx, id) {
		if ctx.Err() != nil {
			return fmt.Errorf("%w; the scan goes on. To stop it: metalrun scan cancel %s", errDetached, id)
		}
		if err != nil {
			return err
		}
		if err := a.printScanEvent(event); err != nil {
			return err
		}
	}
	return nil
}

// printScanEvent prints each finding, and at the end the scan.
func (a *app) printScanEvent(event *v1.ScanEvent) error {
	if a.format != "table" {
		return a.printWhole(event)
	}
	if f := event.GetFinding(); f != nil {
		line := fmt.Sprintf("%-11s %s  %s  %s", f.GetOutcome(), f.GetBmcEndpoint(), f.GetMachineId(), f.GetMessage())
		_, err := fmt.Fprintln(a.out, stripControls(line))
		return err
	}
	if scan := event.GetSnapshot(); scan.GetFinishedAt() != nil {
		return scanView.print(a, scan)
	}
	return nil
}
