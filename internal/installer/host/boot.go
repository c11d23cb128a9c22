// Package host brings up the in-memory system that the installer is the init of, and says what hardware it has.
package host

import (
	"cmp"
	"fmt"
	"os"
	"strconv"
	"strings"

	"golang.org/x/sys/unix"
)

// Boot mounts the kernel's file systems and returns the arguments of its command line.
func Boot() (map[string]string, error) {
	for _, m := range [][2]string{{"proc", "/proc"}, {"sysfs", "/sys"}, {"devtmpfs", "/dev"}, {"tmpfs", "/tmp"}} {
		if err := cmp.Or(os.MkdirAll(m[1], 0o755), unix.Mount(m[0], m[1], m[0], 0, "")); err != nil {
			return nil, fmt.Errorf("mount %s: %w", m[1], err)
		}
	}
	args := map[string]string{}
	for arg := range strings.FieldsSeq(read("/proc/cmdline")) {
		name, value, _ := strings.Cut(arg, "=")
		args[name] = value
	}
	return args, nil
}

// read returns the trimmed text of the first of some small files that has any.
func read(paths ...string) string {
	for _, path := range paths {
		data, _ := os.ReadFile(path)
		if text := strings.Trim(strings.ToValidUTF8(string(data), ""), " \t\n\x00"); text != "" {
			return strings.ReplaceAll(text, "\x00", "")
		}
	}
	return ""
}

func readNumber(path string) int64 {
	n, _ := strconv.ParseInt(read(path), 10, 64)
	return n
}
