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
		strings.Join(s.GetRequest().GetRanges(), ","), when(s.GetCreatedAt()),
	}
}}

func (a *app) scanCommand() *cobra.Command {
	return group("scan", "Discover machines by their BMCs",
		a.startScanCommand(),
		a.call("get SCAN", "Show a scan", func(ctx context.Context, args []string) error {
			return scanView.result(a)(a.api.Scans.GetScan(ctx, &v1.GetScanRequest{ScanId: args[0]}))
		}),
		listCommand(a, scanView, "phase=RUNNING", a.listScans),
		a.call("cancel SCAN", "End a scan", func(ctx context.Context, args []string) error {
			return scanView.result(a)(a.api.Scans.CancelScan(ctx, &v1.CancelScanRequest{ScanId: args[0]}))
		}),
		a.call("follow SCAN", "Show all that a scan finds, until it ends", func(ctx context.Context, args []string) error {
			return a.followScan(ctx, args[0])
		}))
}

func (a *app) startScanCommand() *cobra.Command {
	req, follow := &v1.StartScanRequest{}, false
	cmd := a.call("start RANGES", "Register the machines of the BMCs in some ranges, separated by commas", func(ctx context.Context, args []string) error {
		req.RequestId, req.Ranges = cmp.Or(req.GetRequestId(), client.NewRequestID()), strings.Split(args[0], ",")
		scan, err := a.api.Scans.StartScan(ctx, req)
		if err == nil && follow {
			return a.followScan(ctx, scan.GetScanId())
		}
		return scanView.result(a)(scan, err)
	})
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
	flags.BoolVar(&req.AcceptNewCertificates, "accept-new-certificates", false, "trust BMCs whose certificate has changed, as a replaced blade's has")
	flags.BoolVar(&req.AllowLegacyTls, "allow-legacy-tls", false, "log in to BMCs that have only old TLS, and give them ?tls=legacy")
	flags.StringVar(&req.RequestId, "request-id", "", "idempotency key; by default a new one")
	flags.BoolVarP(&follow, "follow", "f", false, "show what it finds; Ctrl-C only detaches")
	return cmd
}

func (a *app) followScan(ctx context.Context, id string) error {
	for event, err := range a.api.WatchScan(ctx, id) {
		switch f := event.GetFinding(); {
		case ctx.Err() != nil:
			return fmt.Errorf("%w; the scan goes on. To stop it: metalrun scan cancel %s", errDetached, id)
		case err == nil && a.format != "table":
			err = a.encode(event)
		case f != nil:
			_, err = fmt.Fprintln(a.out, plain(fmt.Sprintf("%-11s %s  %s  %s", f.GetOutcome(), f.GetBmcEndpoint(), f.GetMachineId(), f.GetMessage())))
		case event.GetSnapshot().GetFinishedAt() != nil:
			err = scanView.print(a, event.GetSnapshot())
		}
		if err != nil {
			return err
		}
	}
	return nil
}
