package cli

import (
	"context"
	"errors"
	"fmt"
	"slices"
	"strings"

	"github.com/spf13/cobra"
	"google.golang.org/grpc/codes"
	"google.golang.org/grpc/status"
	"google.golang.org/protobuf/reflect/protoreflect"

	v1 "github.com/metalrun/metalrun/gen/metalrun/v1"
)

func (a *app) registerCommand() (cmd *cobra.Command) {
	var flags machineFlags
	var file string
	var replace bool
	cmd = a.apiCommand("register [MACHINE]", "Add a machine, or change a known one", func(ctx context.Context, args []string) error {
		machine, paths, err := flags.machine(cmd, args[0])
		if err != nil {
			return err
		}
		if file != "" {
			if len(paths) > 0 || args[0] != "" {
				return errors.New("give the machine in a file or on the command line, and not both")
			}
			if err := a.readResource(file, machine); err != nil {
				return err
			}
		}
		registered, err := a.register(ctx, machine, paths, replace || file != "")
		if err != nil {
			return err
		}
		return machineView.print(a, registered)
	})
	cmd.Long = "Add a machine. Of a known one, flags change only what they name; a file, or --replace, replaces its spec and labels."
	cmd.Example = "  metalrun machine register m-1 --bmc 192.0.2.10 --bmc-credential rack-7 --mac aa:bb:cc:dd:ee:ff \\\n" +
		"    --ip 192.0.2.110 --ssh 192.0.2.110 --image debian-12 -l role=worker\n" +
		"  metalrun machine register -f m-1.yaml"
	addMachineFlags(cmd, &flags)
	cmd.Flags().StringVarP(&file, "file", "f", "", "YAML or JSON file with the machine; - for standard input")
	cmd.Flags().BoolVar(&replace, "replace", false, "clear whatever the flags do not name")
	return cmd
}

// register stores a machine. Unless it is to replace a known one, only the paths change.
func (a *app) register(ctx context.Context, machine *v1.Machine, paths []string, replace bool) (*v1.Machine, error) {
	id := machine.GetMachineId()
	if id == "" {
		return a.putMachine(ctx, machine)
	}
	stored, err := a.getMachine(ctx, id)
	if err != nil && status.Code(err) != codes.NotFound {
		return nil, err
	}
	left := leftOut(stored, machine)
	if !replace {
		// A flag may have emptied a field on purpose.
		left = slices.DeleteFunc(left, func(path string) bool { return slices.Contains(paths, path) })
	}
	if len(left) == 0 {
		return a.putMachine(ctx, machine)
	}
	if replace {
		registered, err := a.putMachine(ctx, machine)
		if err != nil {
			return nil, err
		}
		warn(fmt.Sprintf("machine %s was known, and has lost its %s", id, strings.Join(left, ", ")))
		return registered, nil
	}
	warn(fmt.Sprintf("machine %s is known, and keeps its %s; --replace would clear that", id, strings.Join(left, ", ")))
	if len(paths) == 0 {
		return stored, nil
	}
	return a.updateMachine(ctx, machine, paths)
}

// leftOut returns the paths that a stored machine has, and a new state of it lacks.
func leftOut(stored, wanted *v1.Machine) []string {
	var paths []string
	stored.GetSpec().ProtoReflect().Range(func(field protoreflect.FieldDescriptor, _ protoreflect.Value) bool {
		if !wanted.GetSpec().ProtoReflect().Has(field) {
			paths = append(paths, "spec."+field.TextName())
		}
		return true
	})
	for key := range stored.GetLabels() {
		if _, kept := wanted.GetLabels()[key]; !kept {
			paths = append(paths, "labels."+key)
		}
	}
	slices.Sort(paths)
	return paths
}
