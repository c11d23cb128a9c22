// Package version says which build this is.
package version

import "runtime/debug"

// stamp is set by the Makefile.
var stamp string

// String returns the stamp, or else what the Go tool recorded of the module.
func String() string {
	if stamp != "" {
		return stamp
	}
	info, ok := debug.ReadBuildInfo()
	if !ok {
		return ""
	}
	return info.Main.Version
}
