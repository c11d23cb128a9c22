package main

import (
	"bytes"
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"os"
	"os/exec"
	"slices"
	"strings"
	"time"

	"golang.org/x/sys/unix"

	"github.com/metalrun/metalrun/internal/boot/launch"
	"github.com/metalrun/metalrun/internal/installer/kexec"
)

// lockPath is locked by the launcher whose kernel is loaded. Once the OS is stopping, it holds that job's id.
const lockPath = "/run/metalrun-launcher.lock"

// runningOS is the host that the launcher runs on.
type runningOS struct {
	// connection is as in $SSH_CONNECTION.
	connection string

	jobID   string
	edge    launch.Edge
	network launch.Network
	lock    *os.File
}

func (o *runningOS) survey(ctx context.Context, order *launch.Survey) (*launch.Findings, error) {
	o.jobID = order.JobID
	findings := &launch.Findings{BootID: read("/proc/sys/kernel/random/boot_id")}
	if o.isStopping() {
		findings.Stopping = true
		return findings, nil
	}
	state, err := readNetworkState()
	if err != nil {
		return nil, fmt.Errorf("read the host's network: %w", err)
	}
	if err := checkIdentity(order, state); err != nil {
		return nil, fmt.Errorf("the host at ssh_endpoint is not this machine: %w", err)
	}
	if err := checkSystemd(); err != nil {
		return nil, err
	}
	if err := kexec.Check(); err != nil {
		return nil, err
	}
	edge, addr, err := findEdge(ctx, order.Edges)
	if err != nil {
		return nil, err
	}
	if err := checkMemory(read("/proc/meminfo"), edge); err != nil {
		return nil, err
	}
	o.network, err = state.describe(addr.Addr(), o.connection, readResolvers())
	if err != nil {
		return nil, err
	}
	o.edge = edge
	findings.EdgeID = edge.ID
	findings.EdgeAddr = addr.String()
	findings.Network = o.network
	// The way to the edge is described first, and from the bottom up.
	findings.PortMAC = o.network.Links[0].OwnMAC
	return findings, nil
}

func (o *runningOS) isStopping() bool { return o.jobID != "" && read(lockPath) == o.jobID }

// checkIdentity is the installer's check, made while the OS can still be left alone.
func checkIdentity(order *launch.Survey, state *networkState) error {
	isWanted := func(addr string) bool { return slices.Contains(order.MACs, addr) }
	if !slices.ContainsFunc(state.portMACs(), isWanted) {
		return errors.New("it has none of spec.mac_addresses")
	}
	const dmi = "/sys/class/dmi/id/"
	serials := []string{read(dmi + "product_serial"), read(dmi + "chassis_serial"), read(dmi + "board_serial")}
	return launch.CheckSerial(serials, order.Serial)
}

// checkMemory keeps the load from making the kernel kill something. While it lasts, there are three copies.
func checkMemory(meminfo string, edge launch.Edge) error {
	needed := 3 * (edge.Kernel.Size + edge.Initrd.Size)
	for line := range strings.Lines(meminfo) {
		var kib int64
		if _, err := fmt.Sscanf(line, "MemAvailable: %d", &kib); err == nil && kib<<10 < needed {
			return fmt.Errorf("the host has %d MiB of memory to spare, and loading the installer takes %d", kib>>10, needed>>20)
		}
	}
	return nil
}

func (o *runningOS) load(ctx context.Context, order *launch.Load) error {
	kernel, err := download(ctx, o.edge, o.edge.Kernel)
	if err != nil {
		return err
	}
	defer kernel.Close()
	initrd, err := download(ctx, o.edge, o.edge.Initrd)
	if err != nil {
		return err
	}
	defer initrd.Close()
	handover, err := json.Marshal(launch.Handover{Network: o.network, UEFI: exists("/sys/firmware/efi"), Patience: order.Patience})
	if err != nil {
		return err
	}
	if err := addToInitrd(initrd, launch.HandoverFile, handover); err != nil {
		return err
	}
	if err := o.takeLock(ctx); err != nil {
		return err
	}
	if o.isStopping() {
		return errors.New("the OS is stopping already")
	}
	return kexec.Load(kernel, initrd, order.Cmdline)
}

// takeLock waits for the launcher of an executor that has died, which is about to unload its kernel. It holds the
// lock until the process ends.
func (o *runningOS) takeLock(ctx context.Context) (err error) {
	o.lock, err = os.OpenFile(lockPath, os.O_RDWR|os.O_CREATE, 0o600)
	if err != nil {
		return err
	}
	for {
		err := unix.Flock(int(o.lock.Fd()), unix.LOCK_EX|unix.LOCK_NB)
		if !errors.Is(err, unix.EWOULDBLOCK) {
			return err
		}
		select {
		case <-time.After(200 * time.Millisecond):
		case <-ctx.Done():
			return context.Cause(ctx)
		}
	}
}

func (o *runningOS) start(order *launch.Start) error {
	if err := standInForKexecTools(); err != nil {
		return fmt.Errorf("prepare dracut's shutdown: %w", err)
	}
	if err := os.WriteFile(lockPath, []byte(o.jobID), 0o600); err != nil {
		return err
	}
	args := []string{"kexec"}
	if order.Force {
		args = append(args, "--force")
	}
	output, err := exec.Command("systemctl", args...).CombinedOutput()
	exit, ran := errors.AsType[*exec.ExitError](err)
	if err == nil || (ran && !exit.Exited()) {
		return nil // the shutdown may have killed it
	}
	if state, _ := exec.Command("systemctl", "is-system-running").Output(); strings.TrimSpace(string(state)) == "stopping" {
		return nil // or have taken its bus away
	}
	return fmt.Errorf("systemctl kexec: %w: %s", err, bytes.TrimSpace(output))
}

func (o *runningOS) unload() error {
	clearErr := os.Truncate(lockPath, 0)
	unloadErr := kexec.Unload()
	removeErr := removeStandIn()
	return errors.Join(clearErr, unloadErr, removeErr)
}

// read returns the trimmed text of a small file, or "".
func read(path string) string {
	data, _ := os.ReadFile(path)
	return strings.Trim(string(data), " \t\n\x00")
}

func exists(path string) bool {
	_, err := os.Stat(path)
	return err == nil
}
