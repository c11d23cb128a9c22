package cli

import (
	"context"
	"errors"
	"fmt"
	"maps"
	"slices"
	"strings"

	"github.com/spf13/cobra"
	"google.golang.org/protobuf/types/known/fieldmaskpb"

	v1 "github.com/metalrun/metalrun/gen/metalrun/v1"
	"github.com/metalrun/metalrun/internal/control/lifecycle"
	"github.com/metalrun/metalrun/providers"
)

var machineView = view[*v1.Machine]{"MACHINE STATE OS MACS LABELS ATTENTION POWER", func(m *v1.Machine) []string {
	var labels []string
	for _, key := range slices.Sorted(maps.Keys(m.GetLabels())) {
		labels = append(labels, key+"="+m.GetLabels()[key])
	}
	status := m.GetStatus()
	return []string{
		m.GetMachineId(),
		status.GetEffectiveState().String(),
		status.GetOs().GetImageId(),
		strings.Join(m.GetSpec().GetMacAddresses(), ","),
		strings.Join(labels, ","),
		strings.Join(attention(m), ","),
		powerText(status.GetPowerState(), status.GetSwitchedOff()),
	}
}}

// attention names a machine's conditions that call for a person.
func attention(machine *v1.Machine) []string {
	badIfTrue := []string{providers.NeedsIntervention, providers.Degraded, providers.IdentityConflict, providers.NotErased}
	var marks []string
	for _, c := range machine.GetStatus().GetConditions() {
		switch {
		case c.GetStatus() && slices.Contains(badIfTrue, c.GetType()):
			marks = append(marks, c.GetType()+":"+c.GetReason())
		case c.GetType() == providers.BMCReachable && lifecycle.SilenceMatters(machine.GetStatus(), c):
			marks = append(marks, "BMCUnreachable:"+c.GetReason())
		case c.GetType() == providers.Reachable && lifecycle.SilenceMatters(machine.GetStatus(), c):
			marks = append(marks, "SSHUnreachable:"+c.GetReason())
		}
	}
	return marks
}

func (a *app) machineCommand() *cobra.Command {
	return group("machine", "Keep the inventory",
		a.registerCommand(),
		a.updateCommand(),
		a.importCommand(),
		a.exportCommand(),
		a.inspectCommand(),
		getCommand(a, "MACHINE", "Show all of a machine", a.getMachine),
		listCommand(a, machineView, "labels.role=worker AND phase=READY", a.listMachines),
		a.apiCommand("set-phase MACHINE PHASE", "Set a machine to READY, MAINTENANCE or RETIRED", a.setPhase),
	)
}

func (a *app) setPhase(ctx context.Context, args []string) error {
	number := v1.MachineStatus_Phase_value[strings.ToUpper(args[1])]
	req := &v1.SetMachinePhaseRequest{MachineId: args[0], Phase: v1.MachineStatus_Phase(number)}
	machine, err := a.api.Machines.SetMachinePhase(ctx, req)
	if err != nil {
		return err
	}
	return machineView.print(a, machine)
}

// machineFlags are the flags that describe a machine.
type machineFlags struct {
	spec       v1.MachineSpec
	rootSerial string
	labels     []string
	// paths holds the field that each flag sets.
	paths map[string]string
}

func addMachineFlags(cmd *cobra.Command, f *machineFlags) {
	f.paths = map[string]string{"mac": "spec.mac_addresses", "root-disk-serial": "spec.root_disk"}
	text := func(value *string, name, field, help string) {
		cmd.Flags().StringVar(value, name, "", help)
		f.paths[name] = "spec." + field
	}
	text(&f.spec.BmcEndpoint, "bmc", "bmc_endpoint", "address of its BMC")
	text(&f.spec.BmcCredentialRef, "bmc-credential", "bmc_credential_ref", "credential for its BMC")
	text(&f.spec.SshEndpoint, "ssh", "ssh_endpoint", "address of its sshd")
	text(&f.spec.SshCredentialRef, "ssh-credential", "ssh_credential_ref", "credential for an OS that metalrun did not install")
	text(&f.spec.Ip, "ip", "ip", "address that DHCP reserves for it")
	text(&f.spec.Hostname, "hostname", "hostname", "its host name, if not its id")
	text(&f.spec.Serial, "serial", "serial", "its serial number, checked before power or disks are touched")
	text(&f.spec.Image, "image", "image", "image that a repave writes")
	text(&f.spec.TargetClusterRef, "cluster", "target_cluster_ref", "cluster that it belongs in")
	text(&f.spec.CustomerId, "customer", "customer_id", "the tenant that sees it")
	text(&f.spec.Location, "location", "location", "where it is")
	text(&f.spec.Provider, "provider", "provider", "its provider, such as fake")
	cmd.Flags().StringSliceVar(&f.spec.MacAddresses, "mac", nil, "MAC of a NIC; may be repeated")
	cmd.Flags().StringVar(&f.rootSerial, "root-disk-serial", "", "serial number of the disk that takes the OS")
	cmd.Flags().StringArrayVarP(&f.labels, "label", "l", nil, "KEY=VALUE; may be repeated. In an update, KEY- removes one")
}

// machine returns what the flags say, and the paths of what they set.
func (f *machineFlags) machine(cmd *cobra.Command, id string) (machine *v1.Machine, paths []string, err error) {
	machine = &v1.Machine{MachineId: id, Spec: &f.spec, Labels: map[string]string{}}
	if f.rootSerial != "" {
		f.spec.RootDisk = &v1.DiskHints{Serial: f.rootSerial}
	}
	for name, path := range f.paths {
		if cmd.Flags().Changed(name) {
			paths = append(paths, path)
		}
	}
	for _, label := range f.labels {
		key, value, hasValue := strings.Cut(label, "=")
		switch {
		case hasValue:
			machine.Labels[key] = value
		case strings.HasSuffix(label, "-"):
			// A path with no value removes the label.
			key = strings.TrimSuffix(label, "-")
		default:
			return nil, nil, fmt.Errorf("--label %s must be KEY=VALUE", label)
		}
		paths = append(paths, "labels."+key)
	}
	return machine, paths, nil
}

func (a *app) updateCommand() (cmd *cobra.Command) {
	var flags machineFlags
	cmd = a.apiCommand("update MACHINE", "Change only what the flags name", func(ctx context.Context, args []string) error {
		machine, paths, err := flags.machine(cmd, args[0])
		if err != nil {
			return err
		}
		if len(paths) == 0 {
			return errors.New("name something to change; see --help")
		}
		updated, err := a.updateMachine(ctx, machine, paths)
		if err != nil {
			return err
		}
		return machineView.print(a, updated)
	})
	cmd.Example = "  metalrun machine update m-1 --image debian-13 -l rack=r7 -l spare-"
	addMachineFlags(cmd, &flags)
	return cmd
}

func (a *app) updateMachine(ctx context.Context, machine *v1.Machine, paths []string) (*v1.Machine, error) {
	mask := &fieldmaskpb.FieldMask{Paths: paths}
	return a.api.Machines.UpdateMachine(ctx, &v1.UpdateMachineRequest{Machine: machine, UpdateMask: mask})
}
