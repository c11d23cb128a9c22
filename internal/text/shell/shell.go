// Package shell keeps text as text in the scripts that metalrun writes.
package shell

import "strings"

// Quote makes text one word of a POSIX shell script.
func Quote(text string) string { return "'" + strings.ReplaceAll(text, "'", `'\''`) + "'" }
