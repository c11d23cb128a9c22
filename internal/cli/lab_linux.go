package cli

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"io"
	"net"
	"os"
	"os/exec"
	"path/filepath"
	"strings"
	"time"

	"github.com/spf13/cobra"
	"google.golang.org/protobuf/proto"

	v1 "github.com/metalrun/metalrun/gen/metalrun/v1"
	"github.com/metalrun/metalrun/internal/control/server"
	"github.com/metalrun/metalrun/internal/lab"
	"github.com/metalrun/metalrun/internal/lab/dev"
	"github.com/metalrun/metalrun/internal/lab/netns"
	"github.com/metalrun/metalrun/providers/datacenter"
)

type labOptions struct {
	bootFiles, image string
	machines         int
	demo, fast, keep bool
}

func (a *app) labCommand() *cobra.Command {
	var o labOptions
	cmd := &cobra.Command{
		Use: "lab", Short: "Run metalrun with virtual machines, in a network namespace with no route out", Args: cobra.NoArgs,
		Example: "  metalrun lab --machines 1 --demo",
		RunE:    func(cmd *cobra.Command, _ []string) error { return a.lab(cmd.Context(), o) },
	}
	cmd.Flags().StringVar(&o.bootFiles, "boot-files", "",
		"folder with the installer and iPXE; by default the one that came with this program")
	cmd.Flags().StringVar(&o.image, "image", "", "OS image file to offer; by default a small one is built from this system's packages")
	cmd.Flags().IntVar(&o.machines, "machines", 2, "how many; they alternate between UEFI and BIOS")
	cmd.Flags().BoolVar(&o.demo, "demo", false, "repave the first machine, run a command on it, and exit")
	cmd.Flags().BoolVar(&o.fast, "fast", false, "end the demo with a second repave, by kexec")
	cmd.Flags().BoolVar(&o.keep, "keep", false, "stay up after the demo")

	return cmd
}

func (a *app) lab(ctx context.Context, o labOptions) error {
	if o.machines < 1 || o.machines > 200 {
		return errors.New("--machines must be from 1 to 200")
	}
	if o.fast && !o.demo {
		return errors.New("--fast needs --demo")
	}
	if o.image == "" {
		built, err := buildLabImage(ctx)
		if err != nil {
			return err
		}
		o.image = built
	}
	outside, err := enterLab()
	if err != nil {
		return err
	}
	defer outside.Close()
	network, err := lab.NewNetwork()
	if err != nil {
		return err
	}
	settings := dev.DefaultConfig()
	settings.DataDir, err = os.MkdirTemp("", "metalrun-lab")
	if err != nil {
		return err
	}
	defer os.RemoveAll(settings.DataDir)
	network.Serve(&settings.Edge)
	// An emulated first boot on a busy host can take longer than a server's.
	settings.Providers = map[string]server.ProviderConfig{"datacenter": {Datacenter: &datacenter.Config{KexecTimeout: 10 * time.Minute}}}
	bootFiles := cmp.Or(o.bootFiles, bundledFile("boot", "."))
	image, err := lab.Stage(filepath.Join(settings.DataDir, "files"), bootFiles, o.image)
	if err != nil {
		return err
	}

	if err := lab.WhyNotKVM(); err != nil {
		fmt.Fprintf(a.out, "KVM cannot be used here (%v), so VMs are emulated and slow.\n", err)
	}

	return dev.Run(ctx, settings, warningLogger(), func(ctx context.Context, running dev.Running) error {
		a.api = running.API
		go forward(outside, settings.APIAddr)
		if _, err := a.putCredential(ctx, lab.Credential); err != nil {
			return err
		}
		if _, err := a.putImage(ctx, image); err != nil {
			return err
		}
		url := "http://" + outside.Addr().String()
		return a.runLabMachines(ctx, o, network, settings.DataDir, url, running.TokenFile)
	})
}

// buildLabImage returns the path of the lab's own image. The first call is outside the namespace and may
// download. The one inside finds the image cached.
func buildLabImage(ctx context.Context) (string, error) {
	build := exec.CommandContext(ctx, bundledFile("lab-image", "../scripts"))
	build.Stderr = os.Stderr
	path, err := build.Output()
	if err != nil {
		return "", fmt.Errorf("could not build an image (docs/contributing.md lists the packages that it needs); "+
			"or give one with --image: %w", err)
	}
	return strings.TrimSpace(string(path)), nil
}

// runLabMachines makes the VMs, and keeps them until the demo is over or until Ctrl-C.
func (a *app) runLabMachines(ctx context.Context, o labOptions, network *lab.Network, dataDir, url, tokenFile string) error {
	demoCtx, endDemo := context.WithCancelCause(ctx)
	defer endDemo(nil)
	onDeath := func(err error) {
		if o.demo && demoCtx.Err() == nil {
			endDemo(err)
		} else {
			fmt.Fprintln(os.Stderr, "metalrun:", err)
		}
	}
	var machines []*lab.Machine
	for i := range o.machines {
		spec := lab.Spec{ID: fmt.Sprint("lab-", i+1), UEFI: i%2 == 0, Disks: 1, OnDeath: onDeath}
		machine, err := network.NewMachine(spec, dataDir)
		if err != nil {
			return err
		}
		defer machine.Close()
		machines = append(machines, machine)
		record := machine.Record()
		record.Spec.Image = lab.ImageID
		if _, err := a.putMachine(ctx, record); err != nil {
			return err
		}
		fmt.Fprintf(a.out, "Machine %s is a QEMU VM behind a Redfish BMC. Its console is in %s\n", machine.ID, machine.ConsolePath())
	}
	if o.demo {
		err := a.demo(demoCtx, machines[0], o.fast)
		if demoCtx.Err() != nil {
			err = context.Cause(demoCtx)
		}
		endDemo(nil)
		if !o.keep {
			return err
		}
		if err != nil {
			fmt.Fprintln(os.Stderr, "metalrun:", err)
		}
		fmt.Fprintln(a.out)
	}
	return a.stayUp(ctx, url, tokenFile, []string{"machine get lab-1", "repave lab-1", "events --machine lab-1"})
}

// bundledFile finds what came with this program: where an installation has it, or else in a checkout, seen from bin/.
func bundledFile(name, inCheckout string) string {
	program, _ := os.Executable()
	installed := filepath.Join(program, "../../share/metalrun", name)
	if _, err := os.Stat(installed); err == nil {
		return installed
	}
	return filepath.Join(program, "..", inCheckout, name)
}

// enterLab moves into the lab's namespace, and returns a loopback listener that stays outside. It is the
// way in for the CLI; nothing inside can use it to get out.
func enterLab() (net.Listener, error) {
	if netns.Inside() {
		if err := netns.Enter(); err != nil {
			return nil, err
		}
		inherited := os.NewFile(3, "listener")
		defer inherited.Close()
		return net.FileListener(inherited)
	}
	listener, err := net.ListenTCP("tcp", &net.TCPAddr{IP: net.IPv4(127, 0, 0, 1)})
	if err != nil {
		return nil, err
	}
	file, err := listener.File()
	if err != nil {
		return nil, err
	}
	// This starts the program again inside, with the listener as its file 3, and returns only if that fails.
	return nil, netns.Enter(file)
}

// forward joins each connection from outside the namespace to an address inside.
func forward(listener net.Listener, to string) {
	for {
		outside, err := listener.Accept()
		if err != nil {
			return
		}
		inside, err := net.Dial("tcp", to)
		if err != nil {
			outside.Close()
			continue
		}
		go copyAndClose(inside, outside)
		go copyAndClose(outside, inside)
	}
}

func copyAndClose(to, from net.Conn) {
	_, _ = io.Copy(to, from)
	to.Close()
}

// demo repaves a machine through the public API, and with fast once more.
func (a *app) demo(ctx context.Context, machine *lab.Machine, fast bool) error {
	const hello = `. /etc/os-release; echo "$(hostname) runs $PRETTY_NAME"; cat /etc/motd`
	plan := &v1.Plan{PlanId: "demo", Steps: []*v1.Step{
		{Name: "set-netboot", Kind: &v1.Step_Netboot{Netboot: &v1.SetNetboot{}}},
		{Name: "repave-os", Kind: &v1.Step_Repave{Repave: &v1.RepaveImage{}}},
		{Name: "reboot", Kind: &v1.Step_Reboot{Reboot: &v1.Reboot{}}},
		{Name: "hello", Kind: &v1.Step_Ssh{Ssh: &v1.SshCommand{Command: hello}}},
	}}
	if _, err := a.putPlan(ctx, plan); err != nil {
		return err
	}
	const userData = `#cloud-config
write_files:
- {path: /etc/motd, content: "{{.MachineID}} was repaved by metalrun\n"}
`
	if _, err := a.putProfile(ctx, &v1.BootProfile{ProfileId: "lab", Role: "lab", UserData: userData}); err != nil {
		return err
	}
	req := &v1.StartRunRequest{MachineId: machine.ID, Type: "REPAVE", PlanId: plan.GetPlanId()}
	if err := a.demoRepave(ctx, req); err != nil {
		return err
	}
	if !fast {
		return nil
	}
	bootsBefore := machine.FirmwareBoots()
	req.Fast = true
	if err := a.demoRepave(ctx, req); err != nil {
		return err
	}
	fmt.Fprintf(a.out, "\nfirmware boots: %d\n", machine.FirmwareBoots()-bootsBefore)
	return nil
}

func (a *app) demoRepave(ctx context.Context, req *v1.StartRunRequest) error {
	flags := "--plan " + req.GetPlanId()
	if req.GetFast() {
		flags += " --fast"
	}
	fmt.Fprintf(a.out, "\n$ metalrun repave %s %s --yes\n", req.GetMachineId(), flags)
	run, err := a.api.StartRun(ctx, proto.CloneOf(req))
	if err != nil {
		return err
	}
	return a.followRun(ctx, run.GetRunId())
}
