package cli

import (
	"context"
	"fmt"
	"os"
	"path/filepath"
	"strings"

	"github.com/spf13/cobra"
	"google.golang.org/protobuf/proto"

	v1 "github.com/metalrun/metalrun/gen/metalrun/v1"
	"github.com/metalrun/metalrun/internal/cli/sheet"
)

func (a *app) importCommand() *cobra.Command {
	var options sheet.Options
	var dryRun bool
	var labels map[string]string
	spec := &v1.MachineSpec{}
	run := func(ctx context.Context, args []string) error {
		options.Defaults = &v1.Machine{Spec: spec, Labels: labels}
		return a.importSheet(ctx, args[0], options, dryRun)
	}
	cmd := a.apiCommand("import FILE", "Register the machines of a spreadsheet, in CSV or xlsx", run)
	cmd.Long = "Register the machines of a spreadsheet, in CSV or xlsx. Columns are field names, their usual\n" +
		"aliases, and label.KEY. A known machine keeps what the sheet leaves empty. If any row is at\n" +
		"fault, nothing is imported. With -o json or yaml, the machines that change are printed."
	cmd.Example = "  metalrun machine import delivery.xlsx --bmc-credential rack-7 -l role=worker --dry-run"
	flags := cmd.Flags()
	flags.BoolVar(&dryRun, "dry-run", false, "check and count, and store nothing")
	flags.StringVar(&options.Sheet, "sheet", "", "the sheet to read, where several list machines")
	flags.StringVar(&spec.BmcCredentialRef, "bmc-credential", "", "credential for the BMCs, where a row gives none")
	flags.StringVar(&spec.Image, "image", "", "image, where a row gives none")
	flags.StringVar(&spec.TargetClusterRef, "cluster", "", "cluster, where a row gives none")
	flags.StringVar(&spec.Provider, "provider", "", "provider, where a row gives none")
	flags.StringToStringVarP(&labels, "label", "l", nil, "KEY=VALUE, where a row gives none; may be repeated")
	return cmd
}

func (a *app) importSheet(ctx context.Context, path string, options sheet.Options, dryRun bool) error {
	data, err := a.readBytes(path)
	if err != nil {
		return err
	}
	fleet, err := listAll(ctx, a.listMachines, "", 0)
	if err != nil {
		return err
	}
	out := newScreen(os.Stderr)
	options.Note = func(text string) { out.line("%s: %s", path, text) }
	result, err := sheet.Import(data, fleet, options)
	if err != nil {
		return fmt.Errorf("%s: nothing was imported:\n%w", path, err)
	}
	if !dryRun {
		if err := a.registerAll(ctx, result, out); err != nil {
			return err
		}
	}
	if a.format != "table" {
		return machineView.print(a, result.Changed...)
	}
	updated := len(result.Changed) - result.New
	summary := fmt.Sprintf("%d created, %d updated, %d unchanged", result.New, updated, result.Unchanged)
	if dryRun {
		summary += " (dry run)"
	}
	_, err = fmt.Fprintln(a.out, summary)
	return err
}

// registerAll sends batches, each of which is stored whole or not at all.
func (a *app) registerAll(ctx context.Context, result sheet.Result, out *screen) error {
	const usualCount = 2000
	defer out.clearPanel()
	total := len(result.Changed)
	done := 0
	// The machines that give up a MAC come first, and belong in one batch.
	count := max(usualCount, result.Moving)
	for done < total {
		batch := firstBatch(result.Changed[done:], count)
		_, err := a.api.Machines.BatchRegisterMachines(ctx, &v1.BatchRegisterMachinesRequest{Machines: batch})
		if err != nil {
			return fmt.Errorf("%s\n%d of %d changes were stored; importing again is safe", explainError(err), done, total)
		}
		done += len(batch)
		count = usualCount
		if total > usualCount {
			out.status(int64(done), int64(total), fmt.Sprintf("%d of %d machines stored", done, total))
		}
	}
	return nil
}

// firstBatch returns the first count machines, or fewer if they are large.
func firstBatch(machines []*v1.Machine, count int) []*v1.Machine {
	const mostBytes = 8 << 20
	size := 0
	for i, machine := range machines {
		if i == count || size >= mostBytes {
			return machines[:i]
		}
		size += proto.Size(machine)
	}
	return machines
}

func (a *app) exportCommand() *cobra.Command {
	var filter string
	run := func(ctx context.Context, args []string) error { return a.exportSheet(ctx, args[0], filter) }
	cmd := a.apiCommand("export [FILE]", "Write machines as a spreadsheet that import reads", run)
	cmd.Example = "  metalrun machine export > fleet.csv\n  metalrun machine export rack-7.xlsx --filter labels.rack=r7"
	cmd.Flags().StringVar(&filter, "filter", "", "which machines")
	return cmd
}

func (a *app) exportSheet(ctx context.Context, path, filter string) error {
	fleet, err := listAll(ctx, a.listMachines, filter, 0)
	if err != nil {
		return err
	}
	encode := sheet.CSV
	if strings.EqualFold(filepath.Ext(path), ".xlsx") {
		encode = sheet.XLSX
	}
	data, err := encode(fleet)
	if err != nil {
		return err
	}
	if path != "" && path != "-" {
		return os.WriteFile(path, data, 0o666)
	}
	_, err = a.out.Write(data)
	return err
}
