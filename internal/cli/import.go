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
	cmd := a.call("import FILE", "Register the machines of a spreadsheet, in CSV or xlsx", func(ctx context.Context, args []string) error {
		data, err := a.readBytes(args[0])
		if err != nil {
			return err
		}
		fleet, err := lister[*v1.Machine](a.listMachines).all(ctx, "", 0)
		if err != nil {
			return err
		}
		out := newScreen(os.Stderr)
		options.Defaults = &v1.Machine{Spec: spec, Labels: labels}
		options.Note = func(text string) { out.line("%s: %s", args[0], text) }
		result, err := sheet.Import(data, fleet, options)
		if err != nil {
			return fmt.Errorf("%s: nothing was imported:\n%w", args[0], err)
		}
		if !dryRun {
			if err := a.registerAll(ctx, result, out); err != nil {
				return err
			}
		}
		if a.format != "table" {
			return machineView.print(a, result.Changed...)
		}
		_, err = fmt.Fprintf(a.out, "%d created, %d updated, %d unchanged%s\n", result.New, len(result.Changed)-result.New, result.Unchanged, map[bool]string{true: " (dry run)"}[dryRun])
		return err
	})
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

// registerAll sends batches, each of which is stored whole or not at all.
func (a *app) registerAll(ctx context.Context, result sheet.Result, out *screen) error {
	const usualCount, mostBytes = 2000, 8 << 20
	defer out.show()
	all := result.Changed
	for done, count := 0, max(usualCount, result.Moving); done < len(all); count = usualCount {
		end := done
		for size := 0; end < min(done+count, len(all)) && size < mostBytes; end++ {
			size += proto.Size(all[end])
		}
		if _, err := a.api.Machines.BatchRegisterMachines(ctx, &v1.BatchRegisterMachinesRequest{Machines: all[done:end]}); err != nil {
			return fmt.Errorf("%s\n%d of %d changes were stored; importing again is safe", explainError(err), done, len(all))
		}
		if done = end; len(all) > usualCount {
			out.status(int64(done), int64(len(all)), fmt.Sprintf("%d of %d machines stored", done, len(all)))
		}
	}
	return nil
}

func (a *app) exportCommand() *cobra.Command {
	var filter string
	cmd := a.call("export [FILE]", "Write machines as a spreadsheet that import reads", func(ctx context.Context, args []string) error {
		fleet, err := lister[*v1.Machine](a.listMachines).all(ctx, filter, 0)
		if err != nil {
			return err
		}
		path, write := args[0], sheet.CSV
		if strings.EqualFold(filepath.Ext(path), ".xlsx") {
			write = sheet.XLSX
		}
		data, err := write(fleet)
		if err != nil {
			return err
		} else if path != "" && path != "-" {
			return os.WriteFile(path, data, 0o666)
		}
		_, err = a.out.Write(data)
		return err
	})
	cmd.Example = "  metalrun machine export > fleet.csv\n  metalrun machine export rack-7.xlsx --filter labels.rack=r7"
	cmd.Flags().StringVar(&filter, "filter", "", "which machines")
	return cmd
}
