// Command installer is the init of the in-memory system that writes a machine's disk. The kernel also
// runs it as /sbin/modprobe, when a driver asks for another.
package main

import (
	"context"
	"fmt"
	"io"
	"os"
	"path/filepath"
	"time"

	"github.com/metalrun/metalrun/internal/installer"
	"github.com/metalrun/metalrun/internal/installer/host"
	"github.com/metalrun/metalrun/internal/network/mac"
)

const modules = "/lib/modules"

func main() {
	if filepath.Base(os.Args[0]) == "modprobe" {
		host.NewDrivers(modules).Load(os.Args[len(os.Args)-1])
		return
	}
	if os.Getpid() != 1 {
		fmt.Fprintln(os.Stderr, "installer: this program erases disks, and runs only as the init of metalrun's netboot image")
		os.Exit(2)
	}
	args, err := host.Boot()
	if err != nil {
		halt(os.Stdout, err)
	}
	console := host.OpenConsoles()
	err = run(context.Background(), args, console)
	halt(console, err)
}

// halt says how the installer ended, and never returns.
func halt(console io.Writer, err error) {
	if err != nil {
		fmt.Fprintln(console, "metalrun: stopped:", err)
	} else {
		fmt.Fprintln(console, "metalrun: done")
	}
	// The kernel panics if init ends. The next step cuts the power.
	for {
		time.Sleep(time.Hour)
	}
}

func run(ctx context.Context, args map[string]string, console io.Writer) error {
	bootMAC, err := mac.Parse(args["BOOTIF"])
	if err != nil {
		return fmt.Errorf("BOOTIF on the kernel's command line: %w", err)
	}
	logf := func(format string, args ...any) { fmt.Fprintf(console, "metalrun: "+format+"\n", args...) }
	logf("the installer is loading drivers and bringing up %s", bootMAC)
	drivers := host.NewDrivers(modules)
	agent := &installer.Installer{
		Edge:    args["metalrun.edge"],
		Token:   args["metalrun.token"],
		Pin:     args["metalrun.pin"],
		BootMAC: bootMAC,
		Machine: host.Machine{Drivers: drivers},
		Starter: host.Starter{Drivers: drivers},
		Console: console,
	}
	handover, err := host.ReadHandover()
	if err != nil {
		return err
	}
	if handover != nil {
		return agent.ServeLaunched(ctx, *handover, func(ctx context.Context) error {
			return host.Rebuild(ctx, handover.Network, drivers, logf)
		})
	}

	static := host.Static{
		Address: args["metalrun.ip"],
		Gateway: args["metalrun.gateway"],
		VLAN:    args["metalrun.vlan"],
		DNS:     args["metalrun.dns"],
	}
	if err := host.Connect(ctx, bootMAC, static, drivers, logf); err != nil {
		return err
	}
	return agent.Serve(ctx)
}
