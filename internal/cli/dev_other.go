//go:build !linux

package cli

import "github.com/spf13/cobra"

// localCommands is empty here, because the servers run on Linux alone.
func (a *app) localCommands() []*cobra.Command { return nil }
