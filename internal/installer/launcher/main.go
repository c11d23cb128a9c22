// Command launcher starts the installer from a running OS, by kexec. The executor puts it on the host over SSH, runs
// it as root with $SSH_CONNECTION as its argument, and gives it orders on standard input.
package main

import (
	"fmt"
	"os"
	"os/signal"
	"path/filepath"
	"syscall"

	"github.com/metalrun/metalrun/internal/installer/kexec"
)

func main() {
	if filepath.Base(os.Args[0]) == kexecProgram {
		fmt.Fprintln(os.Stderr, "metalrun:", kexec.Start())
		os.Exit(1)
	}
	if len(os.Args) != 2 {
		fmt.Fprintln(os.Stderr, "launcher: this program is for metalrun's executor to run")
		os.Exit(2)
	}
	// With the executor gone, it must live to unload the kernel.
	signal.Ignore(syscall.SIGHUP, syscall.SIGPIPE)
	if err := converse(os.Stdin, os.Stdout, &runningOS{connection: os.Args[1]}); err != nil {
		fmt.Fprintln(os.Stderr, "launcher:", err)
		os.Exit(1)
	}
}
