package fake

import (
	"context"
	"crypto/rand"
	"fmt"
	"io"
	"sync"
	"time"

	v1 "github.com/metalrun/metalrun/gen/metalrun/v1"
	"github.com/metalrun/metalrun/providers"
)

// machine is a simulated machine. Its state lasts for one Open: each finds it freshly booted, or off if its status says so.
type machine struct {
	spec *v1.MachineSpec
	// silent means that its OS does not answer a probe.
	silent bool

	mu     sync.Mutex
	off    bool
	bootID string
}

func newMachine(m *v1.Machine) *machine {
	status := m.GetStatus()
	returned := status.GetPhase() == v1.MachineStatus_RMA && status.GetRma().GetPoweredOff()
	return &machine{spec: m.GetSpec(), silent: status.GetSwitchedOff(), off: status.GetSwitchedOff() || returned, bootID: rand.Text()}
}

func (m *machine) IsOn(context.Context) (bool, error) {
	m.mu.Lock()
	defer m.mu.Unlock()
	return !m.off, nil
}

func (m *machine) PowerOff(context.Context) error {
	m.mu.Lock()
	defer m.mu.Unlock()
	m.off = true
	return nil
}

func (m *machine) PowerOn(context.Context) error {
	m.mu.Lock()
	defer m.mu.Unlock()
	if m.off {
		m.off = false
		m.bootID = rand.Text()
	}
	return nil
}

func (m *machine) Reboot(context.Context) error {
	m.mu.Lock()
	defer m.mu.Unlock()
	m.bootID = rand.Text()
	return nil
}

func (m *machine) BootID(context.Context) (string, error) {
	m.mu.Lock()
	defer m.mu.Unlock()
	return m.bootID, nil
}

func (m *machine) Install(_ context.Context, job providers.Job, req providers.Installation) (*providers.Installed, error) {
	return &providers.Installed{Summary: "pretended to write image " + req.ImageID, InstanceID: job.ID()}, nil
}

func (m *machine) InstallFast(ctx context.Context, job providers.FastJob, req providers.FastInstallation) (*providers.Installed, error) {
	installed, err := m.Install(ctx, job, req.Installation)
	if err != nil {
		return nil, err
	}
	installed.Summary += "; the installer was started by kexec"
	if req.StartOS {
		installed.FirstBoot = &v1.FirstBoot{ByKexec: true}
	}
	return installed, nil
}

func (*machine) CheckFast(context.Context, providers.FastJob, providers.FastInstallation) error {
	return nil
}
func (*machine) KexecTimeout() time.Duration { return time.Minute }

func (m *machine) Inspect(context.Context) (*v1.Hardware, error) {
	hardware := &v1.Hardware{
		Manufacturer: "metalrun", Model: "fake", Serial: m.spec.GetSerial(), MemoryBytes: 64 << 30, BootMode: "uefi",
		Cpus:  []*v1.Cpu{{Model: "fake", Cores: 16, Threads: 32}},
		Disks: []*v1.Disk{{Name: "fake0", Model: "fake", SizeBytes: 1 << 40, SectorBytes: 512}},
	}
	for i, mac := range m.spec.GetMacAddresses() {
		hardware.Nics = append(hardware.Nics, &v1.Nic{Name: fmt.Sprint("eth", i), MacAddress: mac})
	}
	return hardware, nil
}

func (m *machine) InspectInBand(ctx context.Context, _ providers.Job, _ providers.NetbootMode) (*v1.Hardware, error) {
	return m.Inspect(ctx)
}

func (*machine) Erase(context.Context, providers.Job, *v1.Erase, providers.NetbootMode) (string, error) {
	return "pretended to erase disks", nil
}

func (*machine) Run(_ context.Context, _ providers.Job, cmd providers.Command) (int, error) {
	output := "fake: pretended to run: " + cmd.Script + "\n"
	skip := min(cmd.Stdout.Skip, int64(len(output)))
	_, err := cmd.Stdout.Write([]byte(output[skip:]))
	return 0, err
}

func (m *machine) Probe(ctx context.Context) []*v1.Condition { return m.Observe(ctx).Conditions }

func (m *machine) Observe(context.Context) providers.Observation {
	m.mu.Lock()
	defer m.mu.Unlock()
	return providers.Observation{Power: providers.PowerState(!m.off), Conditions: []*v1.Condition{
		{Type: providers.Reachable, Status: !m.silent, Reason: "Simulated"},
		{Type: providers.BMCReachable, Status: true, Reason: "Simulated"},
		{Type: providers.Degraded, Reason: "Simulated"},
	}}
}

func (*machine) BootFromNetwork(context.Context, providers.Job, providers.NetbootMode) error {
	return nil
}
func (*machine) BootFromDisk(context.Context) error                           { return nil }
func (*machine) Stop(context.Context, providers.Job, providers.Command) error { return nil }
func (*machine) Flush(context.Context) error                                  { return nil }
func (*machine) AwaitCloudInit(context.Context, providers.Job) error          { return nil }

func (*machine) Apply(context.Context, providers.Job, time.Duration) (string, error) { return "", nil }

func (*machine) Drain(context.Context, providers.Job, string, *v1.DrainConsent) (bool, error) {
	return true, nil
}

func (*machine) Verify(_ context.Context, _ providers.Job, _ string, uncordon bool) (bool, error) {
	return uncordon, nil
}

func (*machine) Join(context.Context, providers.Job, providers.Joining) error { return nil }
func (*machine) StopJoin(context.Context, providers.Job, string) error        { return nil }
func (*machine) Leave(context.Context, providers.Job, string) error           { return nil }

// Attach is a console that repeats what is typed.
func (*machine) Attach(ctx context.Context, in io.Reader, out io.Writer, opened func()) error {
	opened()
	copied := make(chan error, 1)
	go func() {
		_, err := io.Copy(out, in)
		copied <- err
	}()
	select {
	case err := <-copied:
		return err
	case <-ctx.Done():
		return context.Cause(ctx)
	}
}
