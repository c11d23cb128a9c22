//go:build !linux

package cli

import "github.com/spf13/cobra"

// serverCommands is empty here, because the servers run on Linux alone.
func (a *app) serverCommands() []*cobra.Command { return nil }
