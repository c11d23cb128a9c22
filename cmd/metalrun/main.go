// Command metalrun is the command-line client. It also runs a whole site for development, and the VM lab.
package main

import (
	"os"

	"github.com/metalrun/metalrun/internal/cli"
)

func main() { os.Exit(cli.Main()) }
